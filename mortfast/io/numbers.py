"""Numbers as people write them: decimal commas, thousands separators, marks for missing."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Annotated, Literal

from mortfast.core.errors import DataError
from mortfast.io.vocabulary import is_missing

_GAPS = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}
_DIGITS_IN_A_GROUP = 3
_MANY_WHOLE = 0.1  # For each marked number. Fractions would seldom come out whole so often.
DecimalMark = Annotated[
    Literal["point", "comma", ".", ","] | None, "The decimal mark, where the numbers leave it open."
]


@dataclass
class DecimalEvidence:
    """What the cells of one column show of their decimal mark.

    Attributes:
        certain: The marks that must be decimal, as in `12,5` or `1.234,5`.
        doubtful: How many cells have a mark that could be either, as in `1,234`.
        whole: How many cells are whole numbers above 0, with no mark.
        has_plain_thousands: Whether any of those is 1000 or more.
    """

    certain: set[str] = field(default_factory=set)
    doubtful: Counter[str] = field(default_factory=Counter)
    whole: int = 0
    has_plain_thousands: bool = False

    @classmethod
    def of_cells(cls, cells: Iterable[object]) -> "DecimalEvidence":
        evidence = cls()
        for cell, times in Counter(cells).items():
            evidence.add_cell(cell, times)
        return evidence

    def add_cell(self, cell: object, times: int) -> None:
        if isinstance(cell, float) and cell.is_integer():  # It was read as a number already.
            cell = str(int(cell))
        if not isinstance(cell, str) or cell == "0":
            return
        if cell.isdigit():
            self.whole += times
            self.has_plain_thousands |= len(cell) > _DIGITS_IN_A_GROUP
            return
        marks = [character for character in cell if character in _OTHER]
        if not marks or not any(character.isdigit() for character in cell):
            return
        if marks[0] != marks[-1]:
            self.certain.add(marks[-1])
        elif len(marks) > 1:
            self.certain.add(_OTHER[marks[0]])
        elif _GROUPED[marks[0]].fullmatch(cell):
            self.doubtful[marks[0]] += times
        else:
            self.certain.add(marks[0])

    def add(self, other: "DecimalEvidence") -> None:
        """Take in the evidence of other rows of the same column."""
        self.certain |= other.certain
        self.doubtful += other.doubtful
        self.whole += other.whole
        self.has_plain_thousands |= other.has_plain_thousands


def proved_decimal_mark(columns: Collection[DecimalEvidence], delimiter: str) -> str | None:
    """The mark, if the cells leave no doubt of it."""
    certain = {mark for column in columns for mark in column.certain}
    if certain == {","}:
        return ","
    if certain:
        return "."
    if delimiter == "," and any(column.doubtful["."] for column in columns):
        return "."
    return None


def decimal_mark_of(columns: Collection[DecimalEvidence], delimiter: str, name: str) -> str | None:
    """The mark that some columns show, or that the delimiter implies.

    It is None if they have no mark at all. Where they leave it open, they are refused.
    """
    proved = proved_decimal_mark(columns, delimiter)
    doubtful = {mark for column in columns for mark in column.doubtful}
    if proved or not doubtful:
        return proved
    if delimiter == ",":
        return "."
    mark = min(doubtful)
    for column in columns:
        marked = column.doubtful[mark]
        if marked and column.has_plain_thousands:  # 1234 beside 1,234: thousands are not marked.
            return mark
        if marked > 1 and column.whole > _MANY_WHOLE * marked:  # 987 beside 1,234: no fractions.
            return _OTHER[mark]
    if mark == "." and delimiter != ";":
        return mark
    raise DataError(
        f"In {name}, numbers such as 1{mark}234 could be thousands or fractions. "
        "Say which mark is the decimal one with --decimal point or --decimal comma."
    )


def parse_decimal(decimal: str | None) -> str | None:
    return {"point": ".", "comma": ","}.get(decimal, decimal) if decimal else None


def parse_number(text: str, decimal_mark: str) -> float | None:
    """The number, or None if the text is none."""
    whole, mark, fraction = _GAPS.sub("", text).replace("−", "-").partition(decimal_mark)
    separator = _OTHER[decimal_mark]
    if _GROUPED[separator].fullmatch(whole):
        whole = whole.replace(separator, "")
    plain = f"{whole}.{fraction}" if mark else whole
    if separator in whole or not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", plain):
        return None
    return float(plain)


def number_in(cell: object, decimal_mark: str) -> float | None:
    """Like `parse_number`, with NaN for a missing value."""
    if isinstance(cell, int | float):
        return float(cell)
    text = str(cell).strip()
    if text.lower() == "inf":
        return math.inf
    return math.nan if is_missing(text) else parse_number(text, decimal_mark)
