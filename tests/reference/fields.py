"""Slow, obvious twins of the kernels that read one field."""

import math
import re

BLANKS = bytes(range(33))
_RUNS = rb"\d+|[?-\x7f][?-\xff]*"
MONTHS = [
    b"jan",
    b"feb",
    b"mar",
    b"apr",
    b"may",
    b"jun",
    b"jul",
    b"aug",
    b"sep",
    b"oct",
    b"nov",
    b"dec",
]


def month_number(year, month):
    if not 1000 <= year < 3000:
        return "unknown_{}_year"
    return 12 * year + month - 1 if 1 <= month <= 12 else "unknown_{}_month"


def _parts(text):
    """Runs of digits or letters as (value, digits). A month's name has -1 digits."""
    parts = []
    for run in re.findall(_RUNS, text):
        name = bytes(byte | 32 for byte in run[:3])
        parts.append(
            (int(run[:14]), len(run))
            if run.isdigit()
            else (MONTHS.index(name) + 1, -1)
            if name in MONTHS
            else (0, 2)
        )
    return [*parts, (0, 0), (0, 0), (0, 0)]


def date(text, order):
    """A month number, or the reason why there is none. `order` is YMD, DMY, MDY or MY."""
    (a, a_size), (b, b_size), (c, c_size), *_ = _parts(text)
    if len(text) == 8 and text.isdigit() and order == "MY":
        order = "MDY"
    if a_size > 4:
        digits = str(a).zfill(a_size)
        if order == "YMD" and a_size in (6, 8, 12, 14):
            return month_number(int(digits[:4]), int(digits[4:6]))
        if (order == "DMY" and a_size in (7, 8)) or (order == "MY" and a_size <= 6):
            return month_number(int(digits[-4:]), int(digits[-6:-4]))
        if order == "MDY" and a_size in (7, 8):
            return month_number(int(digits[-4:]), int(digits[:-6]))
        return "unreadable_{}_date"
    if a_size == 4:
        return month_number(a, b) if b_size <= 2 else "unreadable_{}_date"
    if b_size == 4:
        return month_number(b, a)
    if c_size == 4 and (a_size < 0 or (b_size > 0 and order == "MDY")):
        return month_number(c, a)
    if c_size == 4 and (b_size < 0 or order == "DMY"):
        return month_number(c, b)
    if a == b == c == 0:
        return "unknown_{}_year"
    return (
        "two_digit_{}_year" if c_size == 2 or (a_size < 0 and b_size == 2) else "unreadable_{}_date"
    )


def date_part(text, is_year):
    text = text.strip(BLANKS)
    if not re.match(rb"[\d?-\xff]", text):
        return 0
    runs = list(re.finditer(_RUNS, text))
    (value, size), *rest = _parts(text)
    used = 2
    if is_year and size == 1 and rest[0][1] == 3:  # As in 1,901.
        value, rest, used = 1000 * value + rest[0][0], rest[1:], 3
    ends_there = len(runs) < used or runs[used - 1].end() == len(text)
    return value if size <= 4 and rest[0][0] == 0 and ends_there else 0


def date_of_parts(year, month):
    year = date_part(year, True)
    return "two_digit_{}_year" if 0 < year < 99 else month_number(year, date_part(month, False))


def first_name(text):
    word = re.match(rb"[^\x00-,]*", text.lstrip(BLANKS))[0][:15]
    return bytes(byte & 0xDF for byte in word)


def identifier(text):
    """A number, where 0 is none, or else the text itself."""
    text = text.strip(BLANKS)
    text = text[:-2] if len(text) > 2 and text[-2:] in (b".0", b",0") else text
    if re.fullmatch(rb"\d{1,18}|\d{3}-\d\d-\d{4}", text):
        return int(text.replace(b"-", b""))
    return text if re.search(rb"\d", text) else 0


def weight(text, decimal_mark):
    """NaN with no digit, and -1 for what is no number of 0 or more."""
    text, mark = text.strip(BLANKS), re.escape(decimal_mark)
    if not re.search(rb"\d", text):
        return math.nan if text.isascii() else -1.0
    gap = b"[, ]" if decimal_mark == b"." else b"[. ]"
    whole = rb"\d+(?:%s\d{3})*" % gap
    if not re.fullmatch(
        rb"\+?(?:%s(?:%s\d*)?|%s\d+)(?:[eE][-+]?\d{1,3})?" % (whole, mark, mark), text
    ):
        return -1.0
    return float(re.sub(gap, b"", text).replace(b",", b"."))
