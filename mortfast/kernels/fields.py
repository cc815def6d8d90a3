"""Text to keys and numbers: labels, first names, identifiers and weights.

A key is a 64-bit number that stands for a text. It is never 0, which means "none".
"""

import math

from numpy import int64, uint64

from mortfast.core.arrays import Array
from mortfast.kernels import codes
from mortfast.kernels.dates import digit_pairs, is_digit, trimmed
from mortfast.kernels.jit import helper, inline, kernel
from mortfast.kernels.simd import below_16, load_word, lowest_bit

_HASHED = uint64(1 << 63)  # Keeps hashes apart from the keys that are exact.
_UPPER_CASE = uint64(0xDFDFDFDFDFDFDFDF)
_NAME_BYTES = 15  # The width of the Death Master File's first name.
_COMMA, _MINUS, _POINT, _PLUS, _EXPONENT = b",-.+e"


@inline
def scramble(word: uint64) -> uint64:
    """The SplitMix64 finaliser: a one-to-one map that spreads every bit over all the others."""
    word = (word ^ (word >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> uint64(27))) * uint64(0x94D049BB133111EB)
    return word ^ (word >> uint64(31))


@inline
def _leading_bytes(data: Array, at: int, count: int) -> uint64:
    """The first `count` bytes, from none to all eight."""
    half = uint64(4 * max(0, min(count, 8)))  # A shift by 64 at once is undefined.
    return load_word(data, at) & ((uint64(1) << half << half) - uint64(1))


@inline
def _text_key(data: Array, start: int, end: int) -> uint64:
    """Exact for up to seven bytes, and a hash beyond."""
    key = uint64(end - start + 1)
    if end - start < 8:
        return _leading_bytes(data, start, end - start) | key << uint64(56)
    for at in range(start, end, 8):
        key = scramble(key) ^ _leading_bytes(data, at, end - at)
    return scramble(key) | _HASHED


@kernel
def read_text_keys(data: Array, starts: Array, ends: Array, out: Array) -> None:
    for row in range(len(out)):
        start, end = trimmed(data, int64(starts[row]), int64(ends[row]))
        out[row] = _text_key(data, start, end)


@kernel
def read_name_keys(data: Array, starts: Array, ends: Array, out: Array) -> None:
    """The key of each field's first word, whatever its case."""
    for row in range(len(out)):
        start, end = int64(starts[row]), int64(ends[row])
        while start < end and data[start] <= codes.SPACE:
            start += 1
        size = min(lowest_bit(below_16(data, start, _COMMA + 1)), end - start, _NAME_BYTES)
        head = _leading_bytes(data, start, size) & _UPPER_CASE
        tail = _leading_bytes(data, start + 8, size - 8) & _UPPER_CASE
        out[row] = (head ^ tail * uint64(0x9E3779B97F4A7C15)) | _HASHED


@helper
def _spelled_id(data: Array, start: int, end: int) -> uint64:
    start, end = trimmed(data, start, end)
    if end - start > 2 and data[end - 1] == codes.ZERO and data[end - 2] in (_POINT, _COMMA):
        end -= 2
    dashed = end - start == 11 and data[start + 3] == _MINUS == data[start + 6]
    value, numeric, has_digit = 0, end - start <= 18, False
    for at in range(start, end):
        has_digit |= is_digit(data[at])
        if numeric and is_digit(data[at]):
            value = value * 10 + data[at] - codes.ZERO
        elif not (dashed and at - start in (3, 6)):
            numeric = False
    if numeric or not has_digit:  # With no digit it is a spelling of "missing", such as NA.
        return uint64(value)
    return scramble(_text_key(data, start, end)) | _HASHED


@kernel
def read_ids(data: Array, starts: Array, ends: Array, out: Array) -> None:
    """A numeric identifier's own value, so that lost zeros and dashes do not matter."""
    for row in range(len(out)):
        start, end = int64(starts[row]), int64(ends[row])
        pairs = digit_pairs(load_word(data, start)) if end - start == 9 else int64(-1)
        if pairs >= 0 and is_digit(data[start + 8]):
            upper = (pairs & 255) * 100 + (pairs >> 16 & 255)
            lower = (pairs >> 32 & 255) * 100 + (pairs >> 48)
            out[row] = (upper * 10_000 + lower) * 10 + data[start + 8] - codes.ZERO
        else:
            out[row] = _spelled_id(data, start, end)


@kernel
def states_of_ids(ids: Array, by_area_and_group: Array, out: Array) -> None:
    """Look up the first five digits of nine. Any other identifier counts as area 000."""
    for row in range(len(out)):
        number = ids[row] if ids[row] < uint64(1_000_000_000) else uint64(0)
        out[row] = by_area_and_group[number // uint64(10_000)]


@helper
def _weight(data: Array, start: int, end: int, decimal_mark: int) -> float:
    digits, scale, grouped = 0.0, 0, -1  # `grouped` counts digits since a thousands separator.
    in_fraction = has_digit = sound = False
    at = start + (start < end and data[start] == _PLUS)
    while at < end and not (has_digit and data[at] | 32 == _EXPONENT):
        byte = data[at]
        if is_digit(byte):
            digits = digits * 10 + (byte - codes.ZERO)
            scale -= in_fraction
            grouped += grouped >= 0 and not in_fraction
            sound |= not has_digit and at - start <= in_fraction + (data[start] == _PLUS)
            has_digit = True
        elif byte == decimal_mark and not in_fraction:
            in_fraction = True
        elif byte in (_COMMA, _POINT, codes.SPACE) and not in_fraction and grouped in (-1, 3):
            grouped = 0
        elif has_digit:
            return -1.0
        at += 1
    if not has_digit:
        return math.nan
    if at < end:
        sign = -1 if at + 1 < end and data[at + 1] == _MINUS else 1
        at += 2 if at + 1 < end and data[at + 1] in (_MINUS, _PLUS) else 1
        power, sound = 0, sound and 1 <= end - at <= 3
        for place in range(at, min(end, at + 3)):
            power, sound = power * 10 + data[place] - codes.ZERO, sound and is_digit(data[place])
        scale += sign * power
    if not sound or grouped not in (-1, 3):
        return -1.0
    return digits * 10.0 ** float(scale) if scale > 0 else digits / 10.0 ** float(-scale)


@kernel
def read_weights(data: Array, starts: Array, ends: Array, decimal_mark: int, out: Array) -> None:
    """NaN for a field with no digit, and -1 for one that is no number of 0 or more."""
    for row in range(len(out)):
        start, end = trimmed(data, int64(starts[row]), int64(ends[row]))
        out[row] = _weight(data, start, end, decimal_mark)
