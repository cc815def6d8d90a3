"""What a user asks of `count`, checked and in the form that the counting needs."""

import datetime
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from mortfast.core.errors import UsageError, choose
from mortfast.core.ranges import Ranges
from mortfast.records.repeats import Updates
from mortfast.records.sexes import NameTable

ObservedSpec = str | int | Iterable[int]

_MONTH = r"\s*(\d{4})(?:-(\d\d?))?\s*"
_OBSERVED = re.compile(rf"{_MONTH}(?:[-–:]{_MONTH})?")


@dataclass(frozen=True)
class Request:
    """It travels to other processes, so it holds nothing but data."""

    by: tuple[str, ...]  # Among sex, state and region.
    columns: Mapping[str, str]
    cohorts: Ranges | None
    min_age: int
    excluded_states: frozenset[str]
    weighted: bool
    decimal_mark: str | None
    names: NameTable | None
    dedupe: str | None
    strict: bool
    mapped: bool
    this_month: int
    updates: Updates | None = None

    @property
    def needs_state(self) -> bool:
        return "state" in self.by or bool(self.excluded_states)


def this_month() -> int:
    today = datetime.date.today()
    return 12 * today.year + today.month - 1


def parse_observed(spec: ObservedSpec) -> tuple[int, int]:
    """The first and last month of `1986-2015`, `1973-01:2011-11`, or a run of years."""
    if not isinstance(spec, str | int):
        years = list(spec) or [0]
        spec = f"{min(years)}-{max(years)}"
    match = _OBSERVED.fullmatch(str(spec))
    if match:
        first_month = int(match[2] or 1)
        last_month = int((match[4] if match[3] else match[2]) or 12)
        first = 12 * int(match[1]) + first_month - 1
        last = 12 * int(match[3] or match[1]) + last_month - 1
        if first <= last and 1 <= first_month <= 12 and 1 <= last_month <= 12:
            return first, last
    raise UsageError(
        f"--observed cannot be {spec!r}. Give the first and last year or month in which deaths "
        "were recorded, such as 1986-2015 or 1973-01:2011-11."
    )


def parse_min_age(min_age: float | None) -> int:
    if min_age is not None and (min_age != int(min_age) or not 0 <= min_age <= 130):
        raise UsageError(f"--min-age must be a whole number from 0 to 130, not {min_age}.")
    return int(min_age or 0)


def parse_dedupe(dedupe: str | bool | None) -> str | None:
    if not dedupe:
        return None
    key = choose("--dedupe", "record" if dedupe is True else dedupe, ("ssn", "id", "record"))
    return "id" if key == "ssn" else key
