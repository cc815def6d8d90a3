"""Batches of records from a stretch of text."""

import re
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from mortfast.core import limits
from mortfast.core.arrays import Array
from mortfast.io.sources import Source, explained
from mortfast.io.streams import Stream
from mortfast.kernels.scan import codes
from mortfast.kernels.scan.dates import read_odd_dates
from mortfast.kernels.scan.delimited import SPARE_MARKS, split_delimited
from mortfast.kernels.scan.fixed_width import BLOCK_LINES, split_fixed_width
from mortfast.records import batches
from mortfast.records.batches import Batch
from mortfast.records.formats import Format
from mortfast.records.request import Request
from mortfast.records.roles import EVENTS
from mortfast.records.spans import Spans
from mortfast.records.text import MappedText, StreamedText, require_unchanged

_LINE_END = re.compile(rb"\r\n|\r|\n")
_END_OF_TEXT = 1 << 62


@dataclass
class Cursor:
    """How far the reading of one piece has come. Lines count from the piece's start."""

    began: int = 0
    offset: int = 0
    lines: int = 0
    done: int = 0  # In the units of the source's size, for the progress bar.
    flagged: int = 0
    line_over_limit: bool = False


class _Splitter(Batch):
    """A batch that is filled again and again from the text that follows."""

    def __init__(self, form: Format, request: Request) -> None:
        self.format, self.decimal_mark = form, request.decimal_mark
        roles = sorted(form.fields, key=lambda role: role not in EVENTS)
        roles += ["record"] * (request.dedupe == "record")
        self._rows = {role: row for row, role in enumerate(roles)}
        size = batches.BATCH_ROWS
        self._starts, self._ends = np.empty((2, len(roles), size), np.int32)
        self._heads = np.empty((len(roles) * size + 1) * codes.HEAD, np.uint8)
        self._lines = np.empty(size, np.int32)
        self._dates = np.empty((2, size), np.int32)
        self._verdicts = np.empty(size, np.uint8)
        self._marks = np.empty(len(form.places) + SPARE_MARKS, np.int32)
        self._order = codes.PARTS  # Any other order has the splitter read both dates itself.
        if form.layout is None:
            self._fields = np.array([form.fields.get(role, len(form.places)) for role in roles])
        else:
            spans = [form.fields.get(role, (1, limits.LINE_BYTES)) for role in roles]
            self._fields = np.array([(first - 1, last) for first, last in spans], np.int64)
            birth, death = (form.orders[e] if e in form.fields else codes.PARTS for e in EVENTS)
            is_packed = birth == death < codes.PARTS and (np.diff(self._fields[:2]) == 8).all()
            self._order = birth if is_packed and not request.follow_up else codes.PARTS

    def split(self, data: Array, stop: int, cursor: Cursor) -> None:
        batch = self._starts, self._ends, self._heads, self._verdicts, self._lines
        text = (data, stop, limits.LINE_BYTES)
        if layout := self.format.layout:
            width, flag_at = layout.width or limits.LINE_BYTES, (layout.update_flag or 0) - 1
            shape = (width, layout.least_width, self._order, flag_at)
            words = np.empty(2 * BLOCK_LINES, np.uint32)
            used, size, lines, flagged, any_odd = split_fixed_width(
                *text, shape, self._fields, words, self._dates, batch
            )
            cursor.flagged += flagged
            for row in range(2 * any_odd):
                spans = self._starts[row, :size], self._ends[row, :size]
                read_odd_dates(data, *spans, self._order, self._dates[row, :size])
        else:
            dialect = (ord(self.format.delimiter), len(self.format.places))
            used, size, lines = split_delimited(*text, dialect, self._fields, self._marks, batch)
        self._data, self.first_line = data, cursor.lines + 1
        self.verdicts, self.lines = self._verdicts[:size], self._lines[:size]
        cursor.offset, cursor.lines = cursor.offset + used, cursor.lines + lines
        cursor.line_over_limit = used == 0

    def _apply(self, role: str, reader: Callable[[Spans], Array]) -> Array:
        row, size = self._rows[role], len(self.verdicts)
        heads = self._heads[row * len(self._verdicts) * codes.HEAD :]
        return reader(Spans(self._data, self._starts[row, :size], self._ends[row, :size], heads))

    def dates(self, role: str, order: int) -> Array:
        if self._order == codes.PARTS or role not in EVENTS:
            return super().dates(role, order)
        return self._dates[self._rows[role], : len(self.verdicts)]


@dataclass(frozen=True)
class TextPiece:
    """The records that start in a range of a text.

    Unless `start` is known to be a record's start, the piece begins at the next line. That is
    wrong inside a quoted line break, which shows when the piece before it ends elsewhere.
    """

    source: Source
    format: Format
    start: int
    stop: int = _END_OF_TEXT
    is_first: bool = True
    at_record: bool = True

    @property
    def size(self) -> int:
        return min(self.stop, self.source.size) - self.start * self.format.is_plain

    def between(self, first: float, last: float) -> "TextPiece | None":
        """The piece between two shares of this one. A packed text goes with its middle."""
        if not self.format.is_plain:
            return self if first <= 0.5 < last else None
        start, stop = (self.start + round(self.size * share) for share in (first, last))
        is_first = start == self.start
        piece = replace(self, start=start, stop=stop, is_first=is_first, at_record=is_first)
        return piece if start < stop or self.size == first == 0 else None

    def batches(
        self, request: Request, cursor: Cursor, in_use: int = 1
    ) -> Generator[Batch, None, None]:
        """A batch stays whole until `in_use` more have been asked for."""
        name, size = self.source.name, self.source.size
        offset = self.start if self.at_record else self.start - 1
        with ExitStack() as stack:
            text: MappedText | StreamedText
            if self.format.is_plain and self.source.path:
                with explained(name):
                    file = stack.enter_context(self.source.path.open("rb"))
                file.seek(offset)
                position = None
                mapped = request.mapped
                text = (
                    MappedText(file, name, size)
                    if mapped
                    else StreamedText(Stream(file, name), offset)
                )
            else:
                stream, position = stack.enter_context(self.source.open())
                text = StreamedText(stream)
            stack.enter_context(closing(text))
            if not self.at_record:
                ending = _LINE_END.search(text.window(offset)[0].data)
                offset += ending.end() if ending else size
            cursor.began = cursor.offset = offset
            splitters = cycle([_Splitter(self.format, request) for _ in range(in_use)])
            while cursor.offset < self.stop and not cursor.line_over_limit:
                data, safe = text.window(cursor.offset)
                if safe <= 0:
                    break
                splitter = next(splitters)
                splitter.split(data, min(safe, self.stop - cursor.offset), cursor)
                cursor.done = position() if position else cursor.offset - self.start
                yield splitter
            if position is None:
                require_unchanged(file, name, size)
                cursor.began = min(cursor.began, size)
                cursor.offset = min(cursor.offset, size)
