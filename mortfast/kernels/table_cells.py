"""Delimited text to the columns of a table: numbers as floats, and anything else as codes."""

from typing import NamedTuple

from numpy import int32, uint64

from mortfast.core.arrays import Array
from mortfast.kernels import codes
from mortfast.kernels.decimals import NOT_READ, read_float
from mortfast.kernels.delimited import field_content, is_empty, mark_any_record, mark_plain_record
from mortfast.kernels.fields import text_key
from mortfast.kernels.fixed_width import after_line_end
from mortfast.kernels.hashing import find_slot
from mortfast.kernels.jit import inline, kernel
from mortfast.kernels.simd import count_bits, equal_64

IRREGULAR, TOO_MANY_TEXTS = -1, -2


class Cells(NamedTuple):
    """A row for each column. A number that is NOT_READ has a code too, as texts have."""

    numbers: Array
    codes: Array
    lines: Array


class Texts(NamedTuple):
    """The distinct cells: a hash table from keys to codes, and where each was first seen."""

    keys: Array
    codes: Array
    spans: Array  # Column, start and end.
    counts: Array  # For each column, and then in all.


@kernel
def count_lines(data: Array, size: int) -> tuple[int, int]:
    """The line ends, and the quotes, in the first `size` bytes."""
    lines = quotes = 0
    for at in range(0, size, 64):
        inside = ~uint64(0) >> uint64(max(at + 64 - size, 0))
        lone_returns = equal_64(data, at, codes.CR) & ~equal_64(data, at + 1, codes.LF)
        lines += count_bits((equal_64(data, at, codes.LF) | lone_returns) & inside)
        quotes += count_bits(equal_64(data, at, codes.QUOTE) & inside)
    return lines, quotes


@inline
def _code(data: Array, start: int, end: int, column: int, texts: Texts) -> int32:
    salt = uint64(column) * uint64(0xD1B54A32D192ED03)  # Each column has codes of its own.
    key = text_key(data, start, end) ^ salt
    slot = find_slot(texts.keys, key)
    if texts.keys[slot] == 0:
        span = texts.spans[texts.counts[-1]]
        span[0], span[1], span[2] = column, start, end
        texts.keys[slot], texts.codes[slot] = key, texts.counts[column]
        texts.counts[column] += 1
        texts.counts[-1] += 1
    return texts.codes[slot]


@kernel
def read_cells(
    data: Array,
    size: int,
    dialect: tuple[int, int, int],
    is_number: Array,
    marks: Array,
    cells: Cells,
    texts: Texts,
) -> int:
    """`dialect` holds the delimiter, the decimal mark and the longest line allowed.

    Returns the rows read, or why it gave up. A row with only one cell filled may be a footnote,
    and so is IRREGULAR.
    """
    delimiter, decimal_mark, line_limit = dialect
    columns = len(is_number)
    at = row = line = 0
    while at < size:
        marks[0], limit, breaks = at - 1, min(size + 1, at + line_limit + 1), 0
        verdict, end = (
            codes.COUNTED,
            mark_plain_record(data, at, limit, (delimiter, columns), columns - 1, marks),
        )
        if end < 0:
            verdict, end, breaks = mark_any_record(data, at, limit, delimiter, columns, marks)
        if end == limit or verdict == codes.UNCLOSED_QUOTE:
            return IRREGULAR
        if not is_empty(data, at, end, delimiter):
            if verdict != codes.COUNTED:
                return IRREGULAR
            if texts.counts[-1] + columns > len(texts.spans):
                return TOO_MANY_TEXTS
            filled = 0
            for column in range(columns):
                start, stop = marks[column] + 1, marks[uint64(column + 1)]
                first, last = field_content(data, start, stop)
                filled += last > first
                if is_number[column]:
                    number = read_float(data, first, last, decimal_mark)
                    cells.numbers[column, uint64(row)] = number
                    if number != NOT_READ:
                        continue
                cells.codes[column, uint64(row)] = _code(data, start, stop, column, texts)
            if filled < 2:
                return IRREGULAR
            cells.lines[uint64(row)] = line
            row += 1
        at, line = after_line_end(data, end), line + 1 + breaks
    return row
