"""A batch of records, whose fields are read by role whatever the input was."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import DTypeLike

from mortfast.core.arrays import Array, frozen, offsets_of
from mortfast.io.streams import decode
from mortfast.kernels.scan import codes, dates, fields

BATCH_ROWS = 1 << 16
_BLANKS = bytes(range(codes.SPACE + 1))  # What the kernels trim.


class Spans(NamedTuple):
    """One field of many records, as stretches of a text, and the first bytes of each."""

    data: Array
    starts: Array
    ends: Array
    heads: Array

    @classmethod
    def of(cls, texts: Iterable[bytes]) -> "Spans":
        texts = list(texts)
        offsets = offsets_of(np.array([len(text) for text in texts], int)).astype(np.int32)
        data = np.frombuffer(b"".join(texts) + b"\n" * codes.PADDING, np.uint8)
        heads = sliding_window_view(data, codes.HEAD)[offsets].ravel()
        return cls(data, offsets[:-1], offsets[1:], heads)

    def read(self, kernel: Callable[..., None], dtype: DTypeLike, *settings: Any) -> Array:
        out = np.empty(len(self.starts), dtype)
        kernel(*self, *settings, out)
        return out

    def text(self, row: int) -> str:
        return decode(self.data[self.starts[row] : self.ends[row]].tobytes().strip(_BLANKS)).strip()


class Batch(ABC):
    """`verdicts` starts as the splitter's judgement. A record is on line `first_line + lines`."""

    verdicts: Array
    lines: Array
    first_line: int

    @abstractmethod
    def apply(self, role: str, reader: Callable[[Spans], Array]) -> Array:
        """What `reader` makes of each record's field."""

    def read(
        self, role: str, kernel: Callable[..., None], dtype: DTypeLike, *settings: Any
    ) -> Array:
        return self.apply(role, lambda spans: spans.read(kernel, dtype, *settings))

    def dates(self, event: str, order: int) -> Array:
        if order != codes.PARTS:
            return self.read(event, dates.read_dates, np.int32, order)
        years = self.date_part(f"{event}_year")
        months = self.date_part(f"{event}_month")
        out = np.empty(len(years), np.int32)
        kind = np.int32 if years.dtype == months.dtype == np.int32 else np.int64
        dates.join_date_parts(frozen(years, kind), frozen(months, kind), out)
        return out

    def date_part(self, role: str) -> Array:
        return self.read(role, dates.read_date_parts, np.int32, role.endswith("year"))

    def ids(self) -> Array:
        return self.read("id", fields.read_ids, np.uint64)

    def weights(self, decimal_mark: str) -> Array:
        return self.read("weight", fields.read_weights, np.float64, ord(decimal_mark))

    def record_keys(self) -> Array:
        return self.read("record", fields.read_text_keys, np.uint64)
