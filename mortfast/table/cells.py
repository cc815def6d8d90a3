"""Cells to values: measures, ages and labels."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array, frozen
from mortfast.core.errors import DataError
from mortfast.io.columns import Label
from mortfast.io.numbers import decimal_mark_of, number_in
from mortfast.io.raw import RawTable
from mortfast.io.vocabulary import is_missing, sex_of, squash
from mortfast.table.codes import recode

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
    columns = [raw.frame[name] for name in names if not _is_numeric(raw.frame[name])]
    samples = [
        [cell for cell in column.iloc[:: len(column) // _SAMPLE + 1] if isinstance(cell, str)]
        for column in columns
    ]
    return raw.decimal_mark or decimal_mark_of(samples, raw.delimiter, raw.name) or "."


def _distinct(column: pd.Series) -> tuple[Array, Sequence[Any]]:
    """Each row's position among the distinct cells, of which the last is a missing one."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.codes, [*column.dtype.categories.tolist(), ""]
    which, cells = pd.factorize(column)
    return which, [*cells.tolist(), ""]


def _parsed(
    raw: RawTable, name: str, parse: Callable[[Any], Any], problem: str
) -> tuple[Array, list[Any]]:
    """Parse each distinct cell once. None is an error if a row has that cell."""
    which, cells = _distinct(raw.frame[name])
    parsed = list(map(parse, cells))
    unread = np.array([value is None for value in parsed])
    if (unread[:-1].any() or which.min(initial=0) < 0) and (rows := unread[which]).any():
        raise DataError(f"{raw.place(int(np.argmax(rows)))}: {problem}")
    return which, parsed


def parse_numbers(raw: RawTable, name: str, decimal_mark: str) -> Array:
    column = raw.frame[name]
    if _is_numeric(column):
        if column.dtype == np.float64:
            return frozen(column.to_numpy())
        return column.to_numpy(float, na_value=np.nan, copy=True)
    which, numbers = _parsed(
        raw,
        name,
        lambda cell: number_in(cell, decimal_mark),
        f"{name} is not a number with the decimal mark '{decimal_mark}'. Mend the cell, or leave "
        "it empty if it is missing.",
    )
    return np.array(numbers, float).take(which)


def parse_ages(raw: RawTable) -> tuple[Array, Array | None]:
    """Each row's age, and its width where the label gives one. A total has no age."""
    column = raw.frame["age"]
    if _is_numeric(column):
        return parse_numbers(raw, "age", "."), None
    which, parsed = _parsed(
        raw,
        "age",
        lambda cell: _age(str(cell).strip().lower()),
        "the age cannot be read. Write it like 80, 80-84 or 100+. A spreadsheet may have turned "
        "1-4 into a date.",
    )
    ages, widths = np.array([value or (np.nan, np.nan) for value in parsed], float).T
    return ages.take(which), None if np.isnan(widths).all() else widths.take(which)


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


def standard_label(name: str, label: Label) -> Label:
    """Labels as they came, but for sexes, which get one spelling, and years, which are numbers."""
    texts = label.values.tolist() if name in ("sex", "year", "cohort") else []
    values: list[Any] = []
    if name == "sex" and not {"0", "1"} >= {str(text).removesuffix(".0") for text in texts} > {"1"}:
        values = [sex_of(text) or text for text in texts]
    elif name != "sex" and texts and label.values.dtype.kind not in "iu":
        years = [re.fullmatch(r"(\d)[,.\s]?(\d{3})(?:[.,]0+)?\+?", str(text)) for text in texts]
        if any(years) and all(y or is_missing(t) for y, t in zip(years, texts, strict=True)):
            values = [int(year[1] + year[2]) if year else None for year in years]
    if not values:
        return label
    return recode(label, pd.Series(values, dtype="Int64" if None in values else None))
