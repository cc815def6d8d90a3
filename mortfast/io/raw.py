"""A table as it was written, before its columns have roles."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from mortfast.core import limits
from mortfast.core.arrays import Array
from mortfast.core.errors import DataError


@dataclass(frozen=True)
class RawTable:
    """A table, or one part of a large one. `lines` holds each row's line, or its row from 1."""

    name: str
    frame: pd.DataFrame
    title: str = ""
    delimiter: str = ","
    decimal_mark: str | None = None
    lines: Array | range | None = None
    unit: str = "row"
    roles: Mapping[str, str] = field(
        default_factory=dict
    )  # Headers whose role the publisher fixes.

    def line_numbers(self) -> Array:
        lines = range(1, len(self.frame) + 1) if self.lines is None else self.lines
        return np.arange(lines.start, lines.stop) if isinstance(lines, range) else lines

    def place(self, row: int) -> str:
        return f"{self.name}, {self.unit} {self.line_numbers()[row]}"

    def keep(self, rows: Array) -> "RawTable":
        return replace(self, frame=self.frame.iloc[rows], lines=self.line_numbers()[rows])


class TooManyRows(DataError):
    pass


def require_few_rows(name: str, rows: int) -> None:
    if rows > limits.TABLE_ROWS:
        raise TooManyRows(
            f"{name} has over {limits.TABLE_ROWS:,} rows to keep, the limit. Select some with "
            "--where or --years, sum over labels with --by, or split it by group."
        )


def whole_table(parts: Iterable[RawTable]) -> RawTable:
    kept: list[RawTable] = []
    for part in parts:
        kept.append(part)
        require_few_rows(part.name, sum(len(each.frame) for each in kept))
    first, filled = kept[0], [part for part in kept if not part.frame.empty]
    if not filled:
        raise DataError(f"{first.name} is empty: it has no rows of data. Check what made it.")
    if len(filled) == 1:
        return filled[0]
    columns = [
        _concatenated([part.frame.iloc[:, at] for part in filled])
        for at in range(first.frame.shape[1])
    ]
    lines = np.concatenate([part.line_numbers() for part in filled])
    return replace(first, frame=frame_of(columns, first.frame.columns), lines=lines)


def frame_of(columns: Iterable[object], names: Iterable[str]) -> pd.DataFrame:
    """Names may repeat."""
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    frame.columns = pd.Index(list(names), dtype=object)
    return frame


def _concatenated(parts: list[pd.Series]) -> object:
    if all(part.dtype.kind != "O" for part in parts):
        return pd.concat(parts, ignore_index=True)
    coded = [part.array if part.dtype == "category" else pd.Categorical(part) for part in parts]
    return union_categoricals(
        [part.rename_categories(part.categories.astype(object)) for part in coded]
    )
