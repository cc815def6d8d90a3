"""Batches of records from tables in memory and from Parquet files."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array
from mortfast.io.binary import open_parquet
from mortfast.io.frames import to_pandas
from mortfast.io.sources import Source
from mortfast.kernels.scan import codes
from mortfast.records import batches
from mortfast.records.batches import Batch, Spans
from mortfast.records.formats import Format
from mortfast.records.request import Request
from mortfast.records.text_batches import Cursor

_EPOCH = 12 * 1970


def _as_text(value: object) -> bytes:
    if isinstance(value, bytes):
        return value
    whole = isinstance(value, float) and value.is_integer()
    return str(int(value) if whole else value).encode(errors="replace")  # type: ignore[call-overload]


def _plain(column: pd.Series) -> Any:
    """A NumPy array where the column is one, since those are the quickest to slice."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    if column.dtype.kind in "iuf":
        return column.to_numpy(np.float64, na_value=np.nan) if column.hasnans else column.to_numpy()
    return column.array


class _FrameBatch(Batch):
    """Numbers are used as they are. Anything else is read as text, once per distinct value."""

    def __init__(self, columns: Mapping[str, Any], lines: Array, first_line: int) -> None:
        self._columns, self.first_line = columns, first_line
        size = len(next(iter(columns.values())))
        self.verdicts, self.lines = np.zeros(size, np.uint8), lines[:size]

    def apply(self, role: str, reader: Callable[[Spans], Array]) -> Array:
        which, distinct = pd.factorize(self._columns[role])
        return reader(Spans.of([*map(_as_text, distinct), b""]))[which]

    def _has(self, role: str, kinds: str) -> bool:
        column = self._columns[role]
        return isinstance(column, np.ndarray) and column.dtype.kind in kinds

    def _whole_numbers(self, role: str) -> Array:
        column = self._columns[role]
        if column.dtype.kind != "f":
            return column
        return np.where((column == np.floor(column)) & (abs(column) < 2**53), column, 0)

    def dates(self, event: str, order: int) -> Array:
        if order == codes.PARTS or not self._has(event, "M"):
            return super().dates(event, order)
        months = self._columns[event].astype("datetime64[M]").view(np.int64) + _EPOCH
        known = (months >= 12 * codes.FIRST_YEAR) & (months < 12 * (codes.FIRST_YEAR + codes.YEARS))
        return np.where(known, months, codes.NO_YEAR).astype(np.int32)

    def date_part(self, role: str) -> Array:
        return self._whole_numbers(role) if self._has(role, "iuf") else super().date_part(role)

    def ids(self) -> Array:
        if not self._has("id", "iuf"):
            return super().ids()
        return np.maximum(self._whole_numbers("id"), 0).astype(np.uint64)

    def weights(self, decimal_mark: str) -> Array:
        if not self._has("weight", "iuf"):
            return super().weights(decimal_mark)
        return self._columns["weight"].astype(np.float64)

    def record_keys(self) -> Array:
        return self._columns["record"] | np.uint64(1 << 63)


def _slice_frame(
    frame: pd.DataFrame, form: Format, request: Request, cursor: Cursor
) -> Iterator[Batch]:
    columns = {role: _plain(frame[name]) for role, name in form.fields.items()}
    if request.dedupe == "record":
        columns["record"] = pd.util.hash_pandas_object(frame, index=False).to_numpy()
    size = 2 * batches.BATCH_ROWS
    lines = np.arange(min(size, len(frame)), dtype=np.int32)
    for first in range(0, len(frame), size):
        part = {role: column[first : first + size] for role, column in columns.items()}
        batch = _FrameBatch(part, lines, cursor.lines + 1)
        cursor.lines += len(batch.verdicts)
        yield batch


@dataclass(frozen=True)
class FramePiece:
    """Some rows of a table in memory."""

    source: Source
    format: Format
    frame: pd.DataFrame

    @property
    def size(self) -> int:
        return len(self.frame)

    def batches(self, request: Request, cursor: Cursor) -> Iterator[Batch]:
        for batch in _slice_frame(self.frame, self.format, request, cursor):
            cursor.done = cursor.lines
            yield batch


@dataclass(frozen=True)
class ParquetPiece:
    """Some row groups of a Parquet file, of which only the needed columns are read."""

    source: Source
    format: Format
    row_groups: tuple[int, ...]
    rows: int
    size: int

    def batches(self, request: Request, cursor: Cursor) -> Iterator[Batch]:
        fields = self.format.fields
        columns = None if request.dedupe == "record" else list(dict.fromkeys(fields.values()))
        labels = [fields[role] for role in fields.keys() & {"sex", "state", "region", "first_name"}]
        with open_parquet(self.source, read_dictionary=labels) as file:
            size = 4 * batches.BATCH_ROWS
            for part in file.iter_batches(size, self.row_groups, columns, use_threads=False):
                yield from _slice_frame(to_pandas(part), self.format, request, cursor)
                cursor.done = self.size * cursor.lines // self.rows
