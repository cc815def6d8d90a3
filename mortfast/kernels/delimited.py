"""Split delimited text into records, 64 bytes at a time.

A quote opens a field only at the field's start; elsewhere it is an ordinary byte. A quoted
field may hold line breaks, but only in a record that then comes out whole. Otherwise its first
line is rejected and reading goes on with the next, so an unclosed quote costs one record.
"""

from numpy import int64, uint64

from mortfast.core.arrays import Array
from mortfast.kernels import codes
from mortfast.kernels.fixed_width import after_line_end, find_line_end
from mortfast.kernels.jit import helper, inline, kernel
from mortfast.kernels.simd import count_bits, equal_64, lowest_bit, prefetch

_ONE = uint64(1)
SPARE_MARKS = 80  # Marks are written a block at a time, so they may overrun the columns.


@inline
def _running_parity(bits: uint64) -> uint64:
    for shift in (1, 2, 4, 8, 16, 32):
        bits ^= bits << uint64(shift)
    return bits


@inline
def _mark_plain_record(
    data: Array, start: int, limit: int, delimiter: int, columns: int, marks: Array
) -> int:
    """Mark the field ends of a one-line record with tidy quotes. Returns its end, or -1."""
    found = 1
    in_quotes, may_open, just_closed = uint64(0), _ONE, uint64(0)
    for at in range(start, limit, 64):
        prefetch(data, at + 1024)
        endings = equal_64(data, at, codes.LF) | equal_64(data, at, codes.CR)
        ending = endings & (~endings + _ONE)
        delimiters = equal_64(data, at, delimiter) & (ending - _ONE)
        quotes = equal_64(data, at, codes.QUOTE) & (ending - _ONE)
        if quotes | in_quotes | just_closed:
            inside = _running_parity(quotes) ^ in_quotes
            delimiters &= ~inside
            closing = quotes & ~inside
            stray = quotes & inside & ~((delimiters | closing) << _ONE | may_open | just_closed)
            trailed = (closing << _ONE | just_closed) & ~(delimiters | quotes | ending)
            if stray | trailed | (inside & ending):
                return -1
            in_quotes, just_closed = uint64(int64(inside) >> 63), closing >> uint64(63)
        may_open = delimiters >> uint64(63)
        total = found + count_bits(delimiters)
        if total > columns:
            return -1
        while found < total:
            for lane in range(8):  # Eight at once, needed or not, spares a hard-to-guess branch.
                marks[uint64(found + lane)] = at + lowest_bit(delimiters)
                delimiters &= delimiters - _ONE
            found += 8
        found = total
        if ending:
            marks[columns] = end = at + lowest_bit(ending)
            return end if found == columns and end < limit else -1
    return -1


@helper
def _mark_any_record(
    data: Array, start: int, limit: int, delimiter: int, columns: int, marks: Array
) -> tuple[int, int, int]:
    """Mark a record byte by byte. Returns its verdict, its end and the line breaks inside it."""
    at, field, breaks = start, 0, 0
    while True:
        while at < limit and data[at] == codes.SPACE != delimiter:
            at += 1
        quoted = at < limit and data[at] == codes.QUOTE
        empty = True
        if quoted:
            at += 1
            while at < limit and (data[at] != codes.QUOTE or data[at + 1] == codes.QUOTE):
                byte, empty = data[at], False
                breaks += byte == codes.LF or (byte == codes.CR and data[at + 1] != codes.LF)
                at += 2 if byte == codes.QUOTE else 1
            if at >= limit:
                return codes.UNCLOSED_QUOTE, at, 0
            at += 1
        while at < limit and data[at] not in (delimiter, codes.LF, codes.CR):
            if data[at] > codes.SPACE:
                if quoted and breaks:
                    return codes.UNCLOSED_QUOTE, at, 0
                empty = False
            at += 1
        field += 1
        last = at >= limit or data[at] != delimiter
        if field <= columns:
            marks[field] = at
        if (field > columns and not empty) or (last and field < columns):
            return codes.UNCLOSED_QUOTE if breaks else codes.WRONG_FIELD_COUNT, at, 0
        if last:
            return codes.COUNTED, at, breaks
        at += 1


@helper
def _is_empty(data: Array, start: int, end: int, delimiter: int) -> bool:
    while start < end and (data[start] <= codes.SPACE or data[start] in (delimiter, codes.QUOTE)):
        start += 1
    return start == end


@inline
def _content(data: Array, start: int, end: int) -> tuple[int, int]:
    """A field without the blanks and the quotes around it."""
    if data[start] > codes.QUOTE:
        return start, end
    while start < end and data[start] <= codes.SPACE:
        start += 1
    while start < end and data[end - 1] <= codes.SPACE:
        end -= 1
    if end - start >= 2 and data[start] == codes.QUOTE == data[end - 1]:
        return start + 1, end - 1
    return start, end


@kernel
def split_delimited(
    data: Array,
    stop: int,
    line_limit: int,
    dialect: tuple[int, int],
    fields: Array,
    marks: Array,
    batch: tuple[Array, Array, Array, Array],
) -> tuple[int, int, int]:
    """Fill `batch` with the records that start before `stop`.

    `dialect` holds the delimiter and the number of columns, and `fields` the columns wanted,
    where -1 is the whole record. `marks` is scratch space. Returns the bytes, records and lines
    consumed. It halts at a line over the limit.
    """
    delimiter, columns = dialect
    starts, ends, verdicts, lines = batch
    size = len(data) - codes.PADDING
    at = row = line = 0
    while at < stop and row < len(verdicts):
        limit = min(size, at + line_limit + 1)
        marks[0], verdict, breaks = at - 1, codes.COUNTED, 0
        end = _mark_plain_record(data, at, limit, delimiter, columns, marks)
        if end < 0:
            verdict, end, breaks = _mark_any_record(data, at, limit, delimiter, columns, marks)
            if verdict == codes.COUNTED and breaks and end - at > line_limit:
                verdict, breaks = codes.UNCLOSED_QUOTE, 0
            if verdict != codes.COUNTED:
                end = find_line_end(data, at, limit)[0]
            if end - at > line_limit:
                break
        first = data[at]
        if (first > codes.QUOTE and first != delimiter) or not _is_empty(data, at, end, delimiter):
            for span in range(len(fields)):
                column = uint64(fields[span])
                if verdict != codes.COUNTED:
                    starts[span, row] = ends[span, row] = at
                elif fields[span] < 0:
                    starts[span, row], ends[span, row] = at, end
                else:
                    starts[span, row], ends[span, row] = _content(
                        data, marks[column] + 1, marks[column + _ONE]
                    )
            verdicts[row], lines[row] = verdict, line
            row += 1
        at, line = after_line_end(data, end), line + 1 + breaks
    return at, row, line
