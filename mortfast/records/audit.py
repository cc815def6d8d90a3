"""The account of every record: counted, filtered or rejected, and why."""

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mortfast.core.arguments import PathLike
from mortfast.core.errors import DataError, plural
from mortfast.io.output import replacing
from mortfast.kernels.scan import codes
from mortfast.records.tally import EXAMPLE_LINES, Tally

_FORMAT_VERSION = 1
_DATES = "The date format or the columns may be wrong: see --date-format, --column and --format."
_LAYOUT = "The file may not be in this layout: see --format."
_SHORT_YEARS = "Two-digit years cannot tell a centenarian from a child: export four-digit years."

# Each verdict's name in the audit and, for a rejection, the likely cause when it is common.
_REASONS = {
    codes.OTHER_COHORT: ("other_cohort", ""),
    codes.BELOW_MIN_AGE: ("below_min_age", ""),
    codes.EXCLUDED_STATE: ("excluded_state", ""),
    codes.BLANK_WEIGHT: ("blank_weight", ""),
    codes.DUPLICATE: ("duplicate", ""),
    codes.DELETION_NOTICE: ("deletion_notice", ""),
    codes.DELETED_BY_UPDATE: ("deleted_by_update", ""),
    codes.REPLACED_BY_UPDATE: ("replaced_by_update", ""),
    codes.UNKNOWN_BIRTH_YEAR: ("unknown_birth_year", _DATES),
    codes.UNKNOWN_BIRTH_MONTH: ("unknown_birth_month", _DATES),
    codes.TWO_DIGIT_BIRTH_YEAR: ("two_digit_birth_year", _SHORT_YEARS),
    codes.UNREADABLE_BIRTH_DATE: ("unreadable_birth_date", _DATES),
    codes.UNKNOWN_DEATH_YEAR: ("unknown_death_year", _DATES),
    codes.UNKNOWN_DEATH_MONTH: ("unknown_death_month", _DATES),
    codes.TWO_DIGIT_DEATH_YEAR: ("two_digit_death_year", _SHORT_YEARS),
    codes.UNREADABLE_DEATH_DATE: ("unreadable_death_date", _DATES),
    codes.DEATH_BEFORE_BIRTH: (
        "death_before_birth",
        "Birth and death may be swapped: see --column.",
    ),
    codes.AGE_OVER_130: ("age_over_130", "The century of birth may be wrong."),
    codes.DEATH_IN_FUTURE: ("death_in_future", "The year of death may stand for 'still alive'."),
    codes.LINE_TOO_SHORT: ("line_too_short", _LAYOUT),
    codes.LINE_TOO_LONG: ("line_too_long", _LAYOUT),
    codes.WRONG_FIELD_COUNT: ("wrong_field_count", "A field may hold an unquoted delimiter."),
    codes.UNCLOSED_QUOTE: ("unclosed_quote", "A field may start with a stray quote."),
    codes.INVALID_WEIGHT: ("invalid_weight", "Weights must be numbers of 0 or more."),
}


@dataclass(frozen=True)
class Audit:
    """`read` equals `counted` plus all of `filtered` and `rejected`, which map reasons to numbers.

    `lines` gives each reason's first few places, as a file and a line (or a row of a table).
    """

    read: int
    counted: int
    filtered: Mapping[str, int]
    rejected: Mapping[str, int]
    lines: Mapping[str, tuple[tuple[str, int], ...]]

    def save(self, path: PathLike) -> None:
        """Write the audit as JSON."""
        lines = {
            reason: [{"file": file, "line": line} for file, line in places]
            for reason, places in self.lines.items()
        }
        content = {"format": _FORMAT_VERSION, **vars(self), "lines": lines}
        with replacing(path) as file:
            file.write(json.dumps(content, indent=2).encode() + b"\n")

    def __str__(self) -> str:
        parts = [f"Read {plural(self.read, 'record')}: {self.counted:,} counted"]
        for word, reasons in (("filtered", self.filtered), ("rejected", self.rejected)):
            if reasons:
                detail = ", ".join(f"{n:,} {r.replace('_', ' ')}" for r, n in reasons.items())
                parts.append(f"{sum(reasons.values()):,} {word} ({detail})")
        return "; ".join(parts) + "."


@dataclass
class FileAccount:
    """One file's verdicts, as its pieces come in, in order."""

    name: str
    unit: str  # What a place in it is called: "line" or "row".
    lines: int = 0
    read: int = 0
    flagged: int = 0
    totals: Counter[int] = field(default_factory=Counter)
    examples: dict[int, list[int]] = field(default_factory=dict)

    def add(self, tally: Tally) -> None:
        for verdict in (1 + np.flatnonzero(tally.totals[1:])).tolist():
            total = int(tally.totals[verdict])
            self.totals[verdict] += total
            lines = self.lines + tally.examples[verdict, :total]
            self.examples[verdict] = (self.examples.get(verdict, []) + lines.tolist())[
                :EXAMPLE_LINES
            ]
        self.lines += tally.cursor.lines
        self.flagged += tally.cursor.flagged
        self.read += tally.read

    @property
    def _rejections(self) -> list[int]:
        return [verdict for verdict in self.totals if verdict >= codes.FIRST_REJECTION]

    @property
    def rejected(self) -> int:
        return sum(self.totals[verdict] for verdict in self._rejections)

    def require_no_rejection(self) -> None:
        if self._rejections:
            first = min(self._rejections, key=lambda verdict: self.examples[verdict][0])
            raise DataError(
                f"{self.name}, {self.unit} {self.examples[first][0]}: the record is rejected "
                f"({_REASONS[first][0].replace('_', ' ')}). Mend it, or leave out --strict to "
                "skip such records and have them listed in the audit."
            )

    def describe_rejections(self) -> str:
        commonest = max(self._rejections, key=self.totals.__getitem__)
        reason, cause = _REASONS[commonest]
        return (
            f"{self.name}: {self.rejected:,} of {plural(self.read, 'record')} are rejected, most "
            f"often for {reason.replace('_', ' ')} (first at {self.unit} "
            f"{self.examples[commonest][0]}). {cause}"
        )


def audit_of(accounts: list[FileAccount]) -> Audit:
    totals = sum((account.totals for account in accounts), Counter[int]())
    found = {verdict: _REASONS[verdict][0] for verdict in sorted(totals)}
    read = sum(account.read for account in accounts)
    return Audit(
        read=read,
        counted=read - totals.total(),
        filtered={r: totals[v] for v, r in found.items() if v < codes.FIRST_REJECTION},
        rejected={r: totals[v] for v, r in found.items() if v >= codes.FIRST_REJECTION},
        lines={
            reason: tuple(
                (account.name, line)
                for account in accounts
                for line in account.examples.get(verdict, [])
            )[:EXAMPLE_LINES]
            for verdict, reason in found.items()
        },
    )
