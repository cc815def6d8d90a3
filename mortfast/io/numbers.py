"""Numbers as people write them: decimal commas, thousands separators, marks for missing."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Annotated, Literal

from mortfast.core.errors import DataError
from mortfast.io.vocabulary import is_missing

_GAPS = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}
DecimalMark = Annotated[
    Literal["point", "comma", ".", ","] | None, "The decimal mark, where the numbers leave it open."
]


def _decimal_evidence(texts: Iterable[str]) -> tuple[set[str], set[str]]:
    """The marks that must be decimal, and those seen only as in `1,234`, which could be either."""
    certain, doubtful = set(), set()
    for text in texts:
        marks = [character for character in text if character in _OTHER]
        if not marks or not any(character.isdigit() for character in text):
            continue
        if len(marks) > 1:
            certain.add(marks[-1] if marks[0] != marks[-1] else _OTHER[marks[0]])
        elif _GROUPED[marks[0]].fullmatch(text):
            doubtful.add(marks[0])
        else:
            certain.add(marks[0])
    return certain, doubtful


def decimal_mark_of(samples: Sequence[Sequence[str]], delimiter: str, name: str) -> str | None:
    """The mark that samples of some columns prove, or that the delimiter implies.

    It is None if they show no mark at all, and it is never guessed.
    """
    certain, doubtful = _decimal_evidence(cell for cells in samples for cell in cells)
    if certain or delimiter == ",":
        return "," if certain == {","} else "."
    if not doubtful:
        return None
    mark = min(doubtful)
    for cells in samples:
        marked = sum(mark in cell for cell in cells)
        whole = [len(cell) for cell in cells if cell.isdigit() and cell != "0"]
        if marked and whole and max(whole) > 3:  # 1234 beside 1,234: thousands are not marked.
            return mark
        if marked > 1 and len(whole) > marked / 10:  # 987 beside 1,234: fractions are not shown.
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
