"""Split delimited text into records, 64 bytes at a time.

A quote opens a field only at the field's start; elsewhere it is an ordinary byte. A quoted
field may hold line breaks, but only in a record that then comes out whole. Otherwise its first
line is rejected and reading goes on with the next, so an unclosed quote costs one record.
"""

from numpy import int64, uint64

from mortfast.core.arrays import Array
from mortfast.kernels.jit import helper, inline, kernel
from mortfast.kernels.scan import codes
from mortfast.kernels.scan.dates import trimmed
from mortfast.kernels.scan.fixed_width import Batch, after_line_end, find_line_end
from mortfast.kernels.scan.simd import copy_16, count_bits, equal_64, lowest_bit, prefetch

_ONE = uint64(1)
SPARE_MARKS = 80  # Marks are written a block at a time, so they may overrun the columns.


@inline
def _running_parity(bits: uint64) -> uint64:
    for shift in (1, 2, 4, 8, 16, 32):
        bits ^= bits << uint64(shift)
    return bits


@inline
def mark_plain_record(
    data: Array, start: int, limit: int, dialect: tuple[int, int], needed: int, marks: Array
) -> int:
    """Mark the `needed` first field ends of a one-line record with tidy quotes.

    Returns its end, or -1.
    """
    delimiter, columns = dialect
    at, found = start, 1
    in_quotes, may_open, just_closed = uint64(0), _ONE, uint64(0)
    while at < limit:
        prefetch(data, at + 2048)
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
            in_quotes = uint64(int64(inside) >> 63)
            just_closed = closing >> uint64(63)
        may_open = delimiters >> uint64(63)
        total = found + count_bits(delimiters)
        if total > columns:
            return -1
        while found < total and found <= needed:
            for lane in range(8):  # Eight at once, needed or not, spares a hard-to-guess branch.
                marks[uint64(found + lane)] = at + lowest_bit(delimiters)
                delimiters &= delimiters - _ONE
            found += 8
        found = total
        if ending:
            marks[uint64(columns)] = end = at + lowest_bit(ending)
            return end if found == columns and end < limit else -1
        at += 64
    return -1


@helper
def mark_any_record(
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
def is_empty(data: Array, start: int, end: int, delimiter: int) -> bool:
    while start < end and (data[start] <= codes.SPACE or data[start] in (delimiter, codes.QUOTE)):
        start += 1
    return start == end


@inline
def field_content(data: Array, start: int, end: int) -> tuple[int, int]:
    """A field without the blanks and the quotes around it."""
    if data[uint64(start)] > codes.QUOTE:
        return start, end
    start, end = trimmed(data, start, end)
    if end - start >= 2 and data[start] == codes.QUOTE == data[end - 1]:
        return start + 1, end - 1
    return start, end


@inline
def _keep_fields(data: Array, fields: Array, marks: Array, batch: Batch, row: int) -> None:
    starts, ends, heads, _, _ = batch
    for span in range(len(fields)):
        column = uint64(fields[span, 0])
        end = marks[uint64(fields[span, 1])]
        start = min(marks[column] + 1, end)
        if fields[span, 1] == fields[span, 0] + 1:
            start, end = field_content(data, start, end)
        starts[span, uint64(row)], ends[span, uint64(row)] = start, end
        copy_16(data, start, heads, codes.HEAD * (span * starts.shape[1] + row))


@helper
def _plain_run(
    data: Array,
    span: tuple[int, int, int],
    dialect: tuple[int, int],
    fields: Array,
    marks: Array,
    batch: Batch,
    row: int,
) -> tuple[int, int]:
    """Take plain records from the start of `span` to its stop. Returns the next byte and row."""
    at, stop, line_limit = span
    size, needed = len(data) - codes.PADDING, 0
    for field in range(len(fields)):
        needed = max(
            needed, fields[field, 0] if fields[field, 1] == dialect[1] else fields[field, 1]
        )
    while at < stop and row < len(batch[3]):
        marks[0], first = at - 1, data[uint64(at)]
        end = mark_plain_record(data, at, min(size, at + line_limit + 1), dialect, needed, marks)
        if end < 0 or (
            (first <= codes.QUOTE or first == dialect[0]) and is_empty(data, at, end, dialect[0])
        ):
            break
        _keep_fields(data, fields, marks, batch, row)
        at, row = after_line_end(data, end), row + 1
    return at, row


@kernel
def split_delimited(
    data: Array,
    stop: int,
    line_limit: int,
    dialect: tuple[int, int],
    fields: Array,
    marks: Array,
    batch: Batch,
) -> tuple[int, int, int]:
    """Fill `batch` with the records that start before `stop`.

    `dialect` holds the delimiter and the number of columns, and `fields` the runs of columns
    wanted. `marks` is scratch space. Returns the bytes, records and lines consumed. It halts at
    a line over the limit.
    """
    delimiter, columns = dialect
    _, _, _, verdicts, lines = batch
    at = row = line = 0
    while True:
        at, next_row = _plain_run(data, (at, stop, line_limit), dialect, fields, marks, batch, row)
        for step in range(next_row - row):
            verdicts[uint64(row + step)], lines[uint64(row + step)] = codes.COUNTED, line + step
        row, line = next_row, line + next_row - row
        if at >= stop or row == len(verdicts):
            return at, row, line

        marks[0], limit = at - 1, min(len(data) - codes.PADDING, at + line_limit + 1)
        verdict, end, breaks = mark_any_record(data, at, limit, delimiter, columns, marks)
        if verdict == codes.COUNTED and breaks and end - at > line_limit:
            verdict, breaks = codes.UNCLOSED_QUOTE, 0
        if verdict != codes.COUNTED:
            end = find_line_end(data, at, limit)[0]
            for column in range(columns + 1):  # Fields of no length, which are safe to read.
                marks[column] = at
        if end - at > line_limit:
            return at, row, line
        if not is_empty(data, at, end, delimiter):
            _keep_fields(data, fields, marks, batch, row)
            verdicts[row], lines[row] = verdict, line
            row += 1
        at, line = after_line_end(data, end), line + 1 + breaks
