"""Split fixed-width text into records, reading the two dates on the way."""

from numpy import int64

from mortfast.core.arrays import Array
from mortfast.kernels import codes
from mortfast.kernels.dates import read_date, trimmed
from mortfast.kernels.jit import helper, inline, kernel
from mortfast.kernels.simd import below_or_wide_32, lowest_bit, prefetch

_AHEAD = 2048  # The processor's own prefetching stops at each page's end.
_ADD, _CHANGE, _DELETE = b"ACD"


@inline
def after_line_end(data: Array, end: int) -> int:
    return end + (2 if data[end] == codes.CR and data[end + 1] == codes.LF else 1)


@helper
def find_line_end(data: Array, at: int, limit: int) -> tuple[int, bool]:
    """The first CR or LF from `at` (or `limit`), and whether all before it is ASCII."""
    ascii_only = True
    while at < limit:
        step = min(lowest_bit(below_or_wide_32(data, at, codes.CR + 1)), 32)
        at += step
        if step < 32 and at < limit:
            if data[at] == codes.LF or data[at] == codes.CR:
                return at, ascii_only
            ascii_only &= data[at] < 128
            at += 1
    return limit, ascii_only


@inline
def _is_plain_line(data: Array, start: int, length: int) -> bool:
    """The quick check: `length` bytes of ASCII with no line end among them, then a line end."""
    odd = below_or_wide_32(data, start + length - 32, codes.CR + 1)
    for at in range(start, start + length - 32, 32):
        prefetch(data, at + _AHEAD)
        odd |= below_or_wide_32(data, at, codes.CR + 1)
    ending = data[start + length]
    return odd == 0 and (ending == codes.LF or ending == codes.CR)


@helper
def _utf8_length(data: Array, start: int, end: int) -> int:
    """The number of characters, or -1 if the bytes are not UTF-8."""
    characters = owed = 0
    for at in range(start, end):
        byte = data[at]
        if (128 <= byte < 192) != (owed > 0) or 192 <= byte < 194 or byte > 244:
            return -1
        if owed:
            owed -= 1
        else:
            characters += 1
            owed = 0 if byte < 128 else 1 if byte < 224 else 2 if byte < 240 else 3
    return -1 if owed else characters


@helper
def _locate(data: Array, start: int, end: int, column: int, by_character: bool) -> int:
    if not by_character:
        return min(start + column, end)
    for at in range(start, end):
        if not 128 <= data[at] < 192:
            if column == 0:
                return at
            column -= 1
    return end


@helper
def _date_in(
    data: Array, start: int, end: int, field: Array, order: int, by_character: bool
) -> int:
    first = _locate(data, start, end, int64(field[0]), by_character)
    return read_date(data, first, _locate(data, start, end, int64(field[1]), by_character), order)


@helper
def _counts_characters(
    data: Array, start: int, end: int, fields: Array, width: int, order: int
) -> bool:
    """Whether a UTF-8 line's columns count characters, as they do unless its writer padded
    it to the width in bytes. The dates tell the two apart."""
    if end - start != width or order == codes.PARTS:
        return end - start != width
    birth = _date_in(data, start, end, fields[0], order, True)
    death = _date_in(data, start, end, fields[1], order, True)
    return birth >= 0 and 0 <= death - birth < codes.AGES


@kernel
def split_fixed_width(
    data: Array,
    stop: int,
    line_limit: int,
    layout: tuple[int, int, int, int],
    fields: Array,
    batch: tuple[Array, Array, Array, Array, Array, Array],
) -> tuple[int, int, int, int]:
    """Fill `batch` with the records that start before `stop`.

    `layout` holds the full width, the least width, the date order and the column of the update
    flag (or -1). `fields` holds column spans; unless the order is PARTS, the first two are the
    dates, which are read here while their bytes are at hand. Returns the bytes, records and
    lines consumed, and how many records carry an update flag. It halts at a line over the limit.
    """
    width, least, order, flag_at = layout
    starts, ends, births, deaths, verdicts, lines = batch
    first_span = 0 if order == codes.PARTS else 2
    size = len(data) - codes.PADDING
    at = row = line = flagged = 0
    stride = 0  # The length of the last sound line, which the next one nearly always shares.
    while at < stop and row < len(verdicts):
        end, verdict, by_character = at + stride, codes.COUNTED, False
        if stride < 32 or end > size or not _is_plain_line(data, at, stride):
            end, ascii_only = find_line_end(data, at, min(size, at + line_limit + 1))
            if end - at > line_limit:
                break
            text_start, text_end = trimmed(data, at, end)
            if text_start == text_end:
                at, line = after_line_end(data, end), line + 1
                continue
            characters = -1 if ascii_only else _utf8_length(data, at, end)
            by_character = characters >= 0 and _counts_characters(
                data, at, end, fields, width, order
            )
            length = characters if by_character else end - at
            if length < least:
                verdict = codes.LINE_TOO_SHORT
            elif length - (end - text_end) > width:
                verdict = codes.LINE_TOO_LONG
            elif least <= end - at <= width:
                stride = end - at
            if first_span:
                births[row] = _date_in(data, at, end, fields[0], order, by_character)
                deaths[row] = _date_in(data, at, end, fields[1], order, by_character)
            for span in range(first_span, len(fields)):
                starts[span, row] = _locate(data, at, end, int64(fields[span, 0]), by_character)
                ends[span, row] = _locate(data, at, end, int64(fields[span, 1]), by_character)
        else:
            if first_span:
                births[row] = read_date(data, at + fields[0, 0], at + fields[0, 1], order)
                deaths[row] = read_date(data, at + fields[1, 0], at + fields[1, 1], order)
            if (not first_span or births[row] < 0) and trimmed(data, at, end)[0] == end:
                at, line = after_line_end(data, end), line + 1
                continue
            for span in range(first_span, len(fields)):
                starts[span, row] = min(at + fields[span, 0], end)
                ends[span, row] = min(at + fields[span, 1], end)
        if flag_at >= 0 and at + flag_at < end and data[at + flag_at] != codes.SPACE:
            flag = data[at + flag_at]
            flagged += flag in (_ADD, _CHANGE, _DELETE)
            if flag == _DELETE:
                verdict = codes.DELETION_NOTICE
        verdicts[row], lines[row] = verdict, line
        at, row, line = after_line_end(data, end), row + 1, line + 1
    return at, row, line, flagged
