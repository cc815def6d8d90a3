"""Cells to values: measures and labels."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array, frozen
from mortfast.core.errors import DataError
from mortfast.io.columns import Label
from mortfast.io.numbers import decimal_mark_of, number_in
from mortfast.io.raw import RawTable
from mortfast.io.vocabulary import is_missing, sexes_of
from mortfast.table.codes import recode

_SAMPLE = 2000


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "iufb"


def settle_decimal_mark(raw: RawTable, names: Iterable[str]) -> str:
    columns = [raw.frame[name] for name in names if not _is_numeric(raw.frame[name])]
    samples = [
        [cell for cell in column.iloc[:: len(column) // _SAMPLE + 1] if isinstance(cell, str)]
        for column in columns
    ]
    return raw.decimal_mark or decimal_mark_of(samples, raw.delimiter, raw.name) or "."


def distinct_cells(column: pd.Series) -> tuple[Array, Sequence[Any]]:
    """Each row's position among the distinct cells, of which the last is a missing one."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.codes, [*column.dtype.categories.tolist(), ""]
    which, cells = pd.factorize(column)
    return which, [*cells.tolist(), ""]


def _parsed(
    raw: RawTable, name: str, parse: Callable[[Any], Any], problem: str
) -> tuple[Array, list[Any]]:
    """Parse each distinct cell once. None is an error if a row has that cell."""
    which, cells = distinct_cells(raw.frame[name])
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


def standard_label(name: str, label: Label) -> Label:
    """Labels as they came, but for sexes, which get one spelling, and years, which are numbers.

    Labels that look alike, and differ only in a kind of blank or of accent, become one.
    """
    is_text = label.values.dtype.kind == "O"
    texts = label.values.tolist() if is_text or name in ("sex", "year", "cohort") else []
    values: list[Any] = []
    if name == "sex" and not {"0", "1"} >= {str(text).removesuffix(".0") for text in texts} > {"1"}:
        values = [
            sex or text for sex, text in zip(sexes_of(texts, {}, "The table"), texts, strict=True)
        ]
    elif name in ("year", "cohort") and label.values.dtype.kind not in "iu":
        years = [re.fullmatch(r"(\d)[,.\s]?(\d{3})(?:[.,]0+)?\+?", str(text)) for text in texts]
        if any(years) and all(y or is_missing(t) for y, t in zip(years, texts, strict=True)):
            values = [int(year[1] + year[2]) if year else None for year in years]
    elif not "".join(map(str, texts)).isascii():
        first: dict[str, Any] = {}
        values = [
            first.setdefault(unicodedata.normalize("NFKC", str(text)), text) for text in texts
        ]
    if not values:
        return label
    return recode(label, pd.Series(values, dtype="Int64" if None in values else None))
