"""Text to dates. A date is a month number, since the day is never needed."""

from numpy import int32, int64, uint32, uint64

from mortfast.core.arrays import Array
from mortfast.kernels.jit import helper, inline, kernel
from mortfast.kernels.scan import codes
from mortfast.kernels.scan.simd import load_half

_MONTH_NAMES = tuple(
    int.from_bytes(b"janfebmaraprmayjunjulaugsepoctnovdec"[at : at + 3]) for at in range(0, 36, 3)
)


@inline
def is_digit(byte: int) -> bool:
    return codes.ZERO <= byte <= codes.ZERO + 9


@inline
def trimmed(data: Array, start: int, end: int) -> tuple[int, int]:
    while start < end and data[uint64(start)] <= codes.SPACE:
        start += 1
    while start < end and data[uint64(end - 1)] <= codes.SPACE:
        end -= 1
    return start, end


@inline
def four_digits(word: int) -> tuple[int32, int32, bool]:
    """Two two-digit numbers, and whether all are digits.

    Numba widens every sum to 64 bits. Narrowing them again lets a loop take eight at a time.
    """
    digits = uint32(word ^ 0x30303030)
    pairs = uint32(digits * 10 + (digits >> 8))
    plain = uint32((digits | uint32(digits + 0x06060606)) & 0xF0F0F0F0) == 0
    return int32(pairs & 255), int32(pairs >> 16 & 255), plain


@inline
def _month_number_32(year: int32, month: int32) -> int32:
    date = int32(12 * year + month - 1) if uint32(month - 1) < 12 else int32(codes.NO_MONTH)
    return date if uint32(year - codes.FIRST_YEAR) < codes.YEARS else int32(codes.NO_YEAR)


@inline
def month_number(year: int, month: int) -> int32:
    return _month_number_32(
        int32(min(uint64(year), uint64(9999))), int32(min(uint64(month), uint64(99)))
    )


@inline
def packed_date(front: int, back: int, order: int) -> tuple[int32, bool]:
    """The date in two words of four digits, and whether they are digits."""
    century, year, plain = four_digits(front if order == codes.YMD else back)
    first, second, also_plain = four_digits(back if order == codes.YMD else front)
    month = second if order == codes.DMY else first
    return _month_number_32(int32(100 * century + year), month), plain & also_plain


@inline
def read_date(data: Array, start: int, end: int, order: int) -> int:
    date, plain = packed_date(load_half(data, start), load_half(data, start + 4), order)
    if plain and end - start == 8:
        return date
    return _spelled_date(data, start, end, order)


@helper
def _next_part(data: Array, at: int, end: int) -> tuple[int, int, int]:
    """The next run of digits or letters: its value, its digits, and where it stops.

    A month's name has -1 digits. Other letters, as in `XX` or `??`, stand for a 00.
    """
    while at < end and not is_digit(data[at]) and not 63 <= data[at] < 128:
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
def read_dates(
    data: Array, starts: Array, ends: Array, heads: Array, order: int, out: Array
) -> None:
    for row in range(len(out)):
        head, size = codes.HEAD * row, ends[row] - starts[row]
        if size <= codes.HEAD:
            out[row] = read_date(heads, head, head + size, order)
        else:
            out[row] = read_date(data, int64(starts[row]), int64(ends[row]), order)


@helper
def _spelled_part(data: Array, start: int, end: int, is_year: bool) -> int:
    """A year or month written as `1901.0`, `1,901`, ` 3` or `March`; 0 if it is none."""
    start, end = trimmed(data, start, end)
    if start == end or (data[start] < 63 and not is_digit(data[start])):
        return 0
    value, digits, at = _next_part(data, start, end)
    rest, rest_digits, at = _next_part(data, at, end)
    if is_year and digits == 1 and rest_digits == 3:
        value = 1000 * value + rest
        rest, rest_digits, at = _next_part(data, at, end)
    return value if digits <= 4 and rest == 0 and at == end else 0


@kernel
def read_date_parts(
    data: Array, starts: Array, ends: Array, heads: Array, is_year: bool, out: Array
) -> None:
    """Read a column of years or of months. Up to four plain digits are read many at a time."""
    odd = 0
    for row in range(len(out)):
        size = uint32(ends[row] - starts[row])
        blanks = uint32(uint32(32 - 8 * size) & 31)
        word = uint32(uint32(load_half(heads, codes.HEAD * row) ^ 0x30303030) << blanks)
        hundreds, units, plain = four_digits(word ^ 0x30303030)
        plain &= uint32(size - 1) < 4
        out[row] = int32(100 * hundreds + units) if plain else int32(-1)
        odd |= not plain
    for row in range(len(out) if odd else 0):
        if out[row] < 0:
            out[row] = _spelled_part(data, int64(starts[row]), int64(ends[row]), is_year)


@kernel
def join_date_parts(years: Array, months: Array, out: Array) -> None:
    for row in range(len(out)):
        year = int64(years[row])
        date = month_number(year, int64(months[row]))
        out[row] = int32(codes.SHORT_YEAR) if uint64(year - 1) < uint64(98) else date
