"""Text to dates. A date is a month number, since the day is never needed."""

from numpy import int64, uint64

from mortfast.core.arrays import Array
from mortfast.kernels import codes
from mortfast.kernels.jit import helper, inline, kernel
from mortfast.kernels.simd import load_word

_MONTH_NAMES = tuple(
    int.from_bytes(b"janfebmaraprmayjunjulaugsepoctnovdec"[at : at + 3]) for at in range(0, 36, 3)
)


@inline
def is_digit(byte: int) -> bool:
    return codes.ZERO <= byte <= codes.ZERO + 9


@inline
def trimmed(data: Array, start: int, end: int) -> tuple[int, int]:
    while start < end and data[start] <= codes.SPACE:
        start += 1
    while start < end and data[end - 1] <= codes.SPACE:
        end -= 1
    return start, end


@inline
def digit_pairs(word: uint64) -> int64:
    """Eight digits as four two-digit numbers, 16 bits apart, or -1 if any is no digit."""
    digits = word ^ uint64(0x3030303030303030)
    if (digits | (digits + uint64(0x0606060606060606))) & uint64(0xF0F0F0F0F0F0F0F0):
        return int64(-1)
    return int64((digits * uint64(10) + (digits >> uint64(8))) & uint64(0x00FF00FF00FF00FF))


@inline
def month_number(year: int, month: int) -> int:
    if not codes.FIRST_YEAR <= year < codes.FIRST_YEAR + codes.YEARS:
        return codes.NO_YEAR
    return 12 * year + month - 1 if 1 <= month <= 12 else codes.NO_MONTH


@inline
def read_date(data: Array, start: int, end: int, order: int) -> int:
    if end - start == 8:
        pairs = digit_pairs(load_word(data, start))
        if pairs >= 0:
            year = pairs if order == codes.YMD else pairs >> 32
            month = pairs >> (32 if order == codes.YMD else 16 if order == codes.DMY else 0)
            return month_number((year & 255) * 100 + (year >> 16 & 255), month & 255)
    return _spelled_date(data, start, end, order)


@helper
def _next_part(data: Array, at: int, end: int) -> tuple[int, int, int]:
    """The next run of digits or letters: its value, its digits, and where it stops.

    A month's name has -1 digits. Other letters, as in `XX` or `??`, stand for a 00.
    """
    while at < end and not is_digit(data[at]) and data[at] < 63:
        at += 1
    start, value = at, 0
    while at < end and is_digit(data[at]):
        if at - start < 14:
            value = value * 10 + data[at] - codes.ZERO
        at += 1
    if at > start or at == end:
        return value, at - start, at
    while at < end and data[at] >= 63:
        if at - start < 3:
            value = value << 8 | data[at] | 32
        at += 1
    for month in range(12):
        if value == _MONTH_NAMES[month]:
            return month + 1, -1, at
    return 0, 2, at


@helper
def _spelled_date(data: Array, start: int, end: int, order: int) -> int:
    first, first_digits, at = _next_part(data, start, end)
    if first_digits > 4:
        return _unbroken_date(first, first_digits, order)
    second, second_digits, at = _next_part(data, at, end)
    third, third_digits, at = _next_part(data, at, end)
    if first_digits == 4:
        return month_number(first, second) if second_digits <= 2 else codes.UNREADABLE
    if second_digits == 4:
        return month_number(second, first)
    if third_digits == 4:
        if first_digits < 0 or (second_digits > 0 and order == codes.MDY):
            return month_number(third, first)
        if second_digits < 0 or order == codes.DMY:
            return month_number(third, second)
    if first == 0 and second == 0 and third == 0:
        return codes.NO_YEAR
    short = third_digits == 2 or (first_digits < 0 and second_digits == 2)
    return codes.SHORT_YEAR if short else codes.UNREADABLE


@helper
def _unbroken_date(value: int, digits: int, order: int) -> int:
    """A date with no separators. A spreadsheet may have dropped its leading zero."""
    if order == codes.YMD and digits in (6, 8, 12, 14):
        value //= 10 ** (digits - 6)
        return month_number(value // 100, value % 100)
    if (order == codes.DMY and 7 <= digits <= 8) or (order == codes.MY and digits <= 6):
        return month_number(value % 10_000, value // 10_000 % 100)
    if order == codes.MDY and 7 <= digits <= 8:
        return month_number(value % 10_000, value // 1_000_000)
    return codes.UNREADABLE


@kernel
def read_dates(data: Array, starts: Array, ends: Array, order: int, out: Array) -> None:
    for row in range(len(out)):
        out[row] = read_date(data, int64(starts[row]), int64(ends[row]), order)


@helper
def _spelled_part(data: Array, start: int, end: int) -> int:
    """A year or month written as `1901.0`, `1,901`, ` 3` or `March`; 0 if it is none."""
    start, end = trimmed(data, start, end)
    if start == end or (data[start] < 63 and not is_digit(data[start])):
        return 0
    value, digits, at = _next_part(data, start, end)
    rest, rest_digits, at = _next_part(data, at, end)
    if digits == 1 and rest_digits == 3 and rest > 0:
        value = 1000 * value + rest
        rest, rest_digits, at = _next_part(data, at, end)
    return value if digits <= 4 and rest == 0 and at == end else 0


@kernel
def read_date_parts(data: Array, starts: Array, ends: Array, out: Array) -> None:
    """Read a column of years or of months. Up to four plain digits take no branch."""
    for row in range(len(out)):
        start, size = int64(starts[row]), int64(ends[row] - starts[row])
        pairs = int64(-1)
        if 1 <= size <= 4:
            zeros = uint64(0x3030303030303030) >> uint64(8 * size)
            pairs = digit_pairs(load_word(data, start) << uint64(64 - 8 * size) | zeros)
        if pairs >= 0:
            out[row] = (pairs >> 32 & 255) * 100 + (pairs >> 48)
        else:
            out[row] = _spelled_part(data, start, start + size)


@kernel
def join_date_parts(years: Array, months: Array, out: Array) -> None:
    for row in range(len(out)):
        year = int64(years[row])
        date = month_number(year, int64(months[row]))
        out[row] = codes.SHORT_YEAR if 0 < year < 99 else date
