"""Cells to values: measures, ages and labels."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array, frozen
from mortfast.core.errors import DataError
from mortfast.tables.grouping import encode
from mortfast.tables.numbers import decimal_evidence, parse_number
from mortfast.tables.reading import RawTable
from mortfast.tables.vocabulary import is_missing, sex_of, squash

_SAMPLE = 2000
_YEARS = r"\s*(?:years?|yrs?|y|år|ans?|jahre?)?\s*"
_AGE = r"(-?\d+(?:[.,]\d+)?(?:e-?\d+)?)"
_SINGLE = re.compile(rf"(?:age\s*)?{_AGE}{_YEARS}")
_GROUP = re.compile(rf"(\d+)\s*(?:[-–—]|to)\s*(\d+){_YEARS}")
_OPEN = re.compile(
    rf"(?:>=|≥)\s*{_AGE}{_YEARS}|"
    rf"{_AGE}{_YEARS}(?:\+|-|plus|(?:and|or|&) (?:over|older|above|more)){_YEARS}"
)
_UNDER = re.compile(rf"(?:<|under|less than)\s*(\d+){_YEARS}")
_NO_AGE = ("total", "tot", "totalt", "all", "allages", "notstated", "ns", "unknown", "unk")


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "iufb"


def settle_decimal_mark(raw: RawTable, names: Iterable[str]) -> str:
    """The mark that the cells prove, or that the delimiter implies. It is never guessed."""
    samples = {
        name: [cell for cell in column.iloc[:: len(column) // _SAMPLE + 1] if isinstance(cell, str)]
        for name in names
        if not _is_numeric(column := raw.frame[name])
    }
    certain, doubtful = decimal_evidence(cell for cells in samples.values() for cell in cells)
    if certain or not doubtful or raw.delimiter == ",":
        return "," if certain == {","} else "."
    mark = min(doubtful)
    for cells in samples.values():
        marked = sum(mark in cell for cell in cells)
        whole = [len(cell) for cell in cells if cell.isdigit() and cell != "0"]
        if marked and whole and max(whole) > 3:  # 1234 beside 1,234: thousands are not marked.
            return mark
        if marked > 1 and len(whole) > marked / 10:  # 987 beside 1,234: fractions are not shown.
            return "." if mark == "," else ","
    if mark == "." and raw.delimiter != ";":
        return mark
    raise DataError(
        f"In {raw.name}, numbers such as 1{mark}234 could be thousands or fractions. "
        "Say which mark is the decimal one with --decimal point or --decimal comma."
    )


def parse_numbers(raw: RawTable, name: str, decimal_mark: str) -> Array:
    column = raw.frame[name]
    if _is_numeric(column):
        is_plain = isinstance(column.dtype, np.dtype)
        return frozen(column.to_numpy() if is_plain else column.to_numpy(float, na_value=np.nan))
    which, cells = pd.factorize(column)
    try:
        if decimal_mark != ".":
            raise ValueError
        values = np.array([cell if cell != "" else "nan" for cell in cells], object).astype(float)
    except (ValueError, TypeError):
        parsed = [_number(cell, decimal_mark) for cell in cells]
        if None in parsed:
            raise DataError(
                f"{raw.place(int(np.argmax(which == parsed.index(None))))}: {name} is not a "
                f"number with the decimal mark '{decimal_mark}'. Mend the cell, or leave it empty "
                "if it is missing."
            ) from None
        values = np.array(parsed, float)
    return np.append(values, np.nan)[which]


def _number(cell: Any, decimal_mark: str) -> float | None:
    if isinstance(cell, int | float):
        return float(cell)
    text = str(cell).strip()
    if text.lower() == "inf":
        return np.inf
    return np.nan if is_missing(text) else parse_number(text, decimal_mark)


def parse_ages(raw: RawTable) -> tuple[Array, Array | None]:
    """Each row's age, and its width where the label gives one. A total has no age."""
    column = raw.frame["age"]
    if _is_numeric(column):
        return parse_numbers(raw, "age", "."), None
    which, cells = pd.factorize(column, use_na_sentinel=False)
    parsed = [_age(str(cell).strip().lower()) for cell in cells]
    if None in parsed:
        raise DataError(
            f"{raw.place(int(np.argmax(which == parsed.index(None))))}: the age cannot be read. "
            "Write it like 80, 80-84 or 100+. A spreadsheet may have turned 1-4 into a date."
        )
    ages, widths = np.array(parsed, float).T
    return ages[which], None if np.isnan(widths).all() else widths[which]


def _age(text: str) -> tuple[float, float] | None:
    if match := _SINGLE.fullmatch(text):
        return float(match[1].replace(",", ".")), np.nan
    if match := _GROUP.fullmatch(text):
        return float(match[1]), float(match[2]) - float(match[1]) + 1
    if match := _OPEN.fullmatch(text):
        return float((match[1] or match[2]).replace(",", ".")), np.inf
    if match := _UNDER.fullmatch(text):
        return 0.0, float(match[1])
    return (np.nan, np.nan) if squash(text) in _NO_AGE else None


def parse_labels(name: str, column: pd.Series) -> pd.Categorical:
    """Labels as they came, but for sexes, which get one spelling, and years, which are numbers."""
    labels = encode(column)
    texts = list(labels.categories) if name in ("sex", "year", "cohort") else []
    values: list[Any] = []
    if name == "sex" and not {"0", "1"} >= {str(text).removesuffix(".0") for text in texts} > {"1"}:
        values = [sex_of(text) or text for text in texts]
    elif name != "sex" and texts and labels.categories.dtype.kind not in "iu":
        years = [re.fullmatch(r"(\d)[,.\s]?(\d{3})(?:[.,]0+)?\+?", str(text)) for text in texts]
        if any(years) and all(y or is_missing(t) for y, t in zip(years, texts, strict=True)):
            values = [int(year[1] + year[2]) if year else None for year in years]
    if not values:
        return labels
    merged = encode(pd.Series(values, dtype="Int64" if None in values else None))
    return pd.Categorical.from_codes(merged.codes[labels.codes], dtype=merged.dtype, validate=False)
