"""How a table writes its numbers, its ages and its sexes.

Each convention is guessed once, from all the rows of an input, however they lie in blocks and
files. Rows that are read apart leave `Clues`, which are pooled to check them against the whole.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mortfast.core.arrays import Array
from mortfast.core.errors import DataError
from mortfast.io.numbers import DecimalEvidence, decimal_mark_of, proved_decimal_mark
from mortfast.io.raw import RawTable
from mortfast.io.vocabulary import meaning_of_m
from mortfast.table.ages import spans_of
from mortfast.table.cells import decimal_evidence, distinct_cells

DECIMAL_MARK = "the decimal mark"
AGE_GROUPS = "the ends of the age groups"
SEX_CODES = "the codes for sex"
REMEDIES = {
    DECIMAL_MARK: "State it with --decimal.",
    AGE_GROUPS: "Write them like 80-84 and 85+.",
    SEX_CODES: "State them with --sexes.",
}


@dataclass(frozen=True)
class Clues:
    """What some rows show: of the decimal mark in each measure, and their distinct labels."""

    delimiter: str
    decimals: Mapping[str, DecimalEvidence]
    ages: frozenset[str]
    sexes: frozenset[str]

    @classmethod
    def of(cls, raw: RawTable, measures: Iterable[str]) -> "Clues":
        decimals = decimal_evidence(raw, measures)
        return cls(
            raw.delimiter, decimals, _written_labels(raw, "age"), _written_labels(raw, "sex")
        )

    @classmethod
    def pooled(cls, parts: Sequence["Clues"]) -> "Clues":
        decimals: dict[str, DecimalEvidence] = defaultdict(DecimalEvidence)
        for part in parts:
            for name, evidence in part.decimals.items():
                decimals[name].add(evidence)
        ages = frozenset().union(*(part.ages for part in parts))
        sexes = frozenset().union(*(part.sexes for part in parts))
        return cls(parts[0].delimiter, decimals, ages, sexes)

    def decimal_mark(self) -> str | None:
        """None if no number has a mark, or if it could be either."""
        try:
            return decimal_mark_of(self.decimals.values(), self.delimiter, "")
        except DataError:
            return None

    def has_doubtful_mark(self) -> bool:
        has_marks = any(column.doubtful for column in self.decimals.values())
        return has_marks and self.decimal_mark() is None

    def proved(self) -> set[str]:
        """The conventions that these rows settle, whatever other rows may show."""
        proved = set()
        if proved_decimal_mark(self.decimals.values(), self.delimiter):
            proved.add(DECIMAL_MARK)
        if _is_unbroken_run(_spans(self.ages, among=self.ages)):
            proved.add(AGE_GROUPS)
        if meaning_of_m(self.sexes):
            proved.add(SEX_CODES)
        return proved

    def differences_from(self, whole: "Clues") -> set[str]:
        """The conventions by which these rows read one way alone, and another way in the whole."""
        differences = set()
        if self.decimal_mark() not in (None, whole.decimal_mark()):
            differences.add(DECIMAL_MARK)
        if self.ages != whole.ages:
            alone = _spans(self.ages, among=self.ages)
            in_whole = _spans(self.ages, among=whole.ages)
            if not np.array_equal(alone, in_whole, equal_nan=True):
                differences.add(AGE_GROUPS)
        if meaning_of_m(self.sexes) not in (None, meaning_of_m(whole.sexes)):
            differences.add(SEX_CODES)
        return differences


def are_written_alike(files: Sequence[Clues]) -> bool:
    """False if a file proves a convention that the files together would overrule."""
    whole = Clues.pooled(files)
    for file in files:
        differences = file.differences_from(whole)
        if differences and differences & file.proved():
            return False
    return True


def _written_labels(raw: RawTable, name: str) -> frozenset[str]:
    """A column that holds numbers leaves nothing to guess."""
    if name not in raw.frame or raw.column(name).dtype.kind in "iufb":
        return frozenset()
    _, cells = distinct_cells(raw.column(name))
    return frozenset(map(str, cells))


def _spans(labels: frozenset[str], among: frozenset[str]) -> Array:
    """The age and the width of each label, as they are read in the company of `among`."""
    company = list(among)
    span_of = dict(zip(company, spans_of(company), strict=True))
    spans = [span_of[label] or (np.nan, np.nan) for label in sorted(labels)]
    return np.array(spans, float).reshape(-1, 2)


def _is_unbroken_run(spans: Array) -> bool:
    """Whether there are several age groups, and each ends where the next begins."""
    stated = spans[~np.isnan(spans[:, 0])]
    groups = sorted((age, 1 if np.isnan(width) else width) for age, width in stated)
    if len(groups) < 2:
        return False
    return all(age + width == next_age for (age, width), (next_age, _) in pairwise(groups))
