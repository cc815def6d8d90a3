"""Slow, obvious twins of the kernels that read one field."""

import math
import re
import unicodedata

from mortfast.core.words import WORDS

BLANKS = bytes(range(33))


def _plain(character):
    letter = unicodedata.normalize("NFKD", character.lower())[0]
    return letter if re.fullmatch("[a-z?]", letter) else ""


_LETTERS = re.escape(bytes(byte for byte in range(256) if _plain(chr(byte))))
NAME, OTHER_WORD = -1, -2


def _word(run):
    """What a run of letters means: a month, 0 for an unknown part, None to pass over it."""
    text = re.sub(rb"\xc3([\x80-\xbf])", lambda match: bytes([match[1][0] + 64]), run)
    word = "".join(_plain(c) or "\0" for c in text.decode("latin-1"))[:4]
    for meaning, words in [*WORDS["months"].items(), *WORDS["in_dates"].items()]:
        if word in words or (len(word) > 3 and word[:3] in words):
            return (
                None
                if meaning == "passed_over"
                else (0, 2)
                if meaning == "unknown"
                else (int(meaning), NAME)
            )
    return 0, OTHER_WORD


def _parts(text):
    """Runs of digits or letters as (value, digits, end)."""
    runs = re.finditer(rb"\d+|[a-zA-Z?](?:\xc3[\x80-\xbf]|[%s])*" % _LETTERS, text)
    parts = [
        ((int(r[0][:14]), len(r[0])) if r[0].isdigit() else _word(r[0]), r.end()) for r in runs
    ]
    return [(*part, end) for part, end in parts if part] + [(0, 0, len(text))] * 3


def _checked(year, month, day):
    if not 1000 <= year < 3000:
        return "blank" if year == month == 0 or year == 9999 else "unknown_{}_year"
    return (12 * year + month - 1, day * (day < 32)) if 1 <= month <= 12 else "unknown_{}_month"


def month_and_day(text, order):
    """A month number and a day, or the reason why there is none. `order` is YMD, DMY, MDY or MY."""
    (a, a_size, _), (b, b_size, _), (c, c_size, _), *_ = _parts(text)
    if len(text) == 8 and text.isdigit() and order == "MY":
        order = "MDY"
    if a_size > 4:
        digits = str(a).zfill(min(a_size, 14))
        if order == "YMD" and a_size in (6, 8, 12, 14):
            return _checked(int(digits[:4]), int(digits[4:6]), int(digits[6:8] or 0))
        if (order == "DMY" and a_size in (7, 8)) or (order == "MY" and a_size <= 6):
            return _checked(int(digits[-4:]), int(digits[-6:-4]), int(digits[:-6] or 0))
        if order == "MDY" and a_size in (7, 8):
            return _checked(int(digits[-4:]), int(digits[:-6]), int(digits[-6:-4]))
        return "unreadable_{}_date"
    if a == b == c == 0:
        letters = "".join(map(_plain, text.decode("latin-1")))
        return "blank" if re.fullmatch("(n.{0,3})?", letters) else "unknown_{}_year"
    if OTHER_WORD in (a_size, b_size):
        return "unreadable_{}_date"
    if a_size == 4 and b_size <= 2:
        return _checked(a, b, c * (c_size <= 2))
    if b_size == 4 != a_size:
        return _checked(b, a, 0)
    if c_size == 4 and (a_size < 0 or (b_size > 0 and order == "MDY")):
        return _checked(c, a, b)
    if c_size == 4 != a_size and (b_size < 0 or order == "DMY"):
        return _checked(c, b, a)
    is_short = c_size == 2 or (a_size < 0 and b_size == 2)
    return "two_digit_{}_year" if is_short else "unreadable_{}_date"


def _month(found):
    return "unknown_{}_year" if found == "blank" else found if isinstance(found, str) else found[0]


def date(text, order):
    return _month(month_and_day(text, order))


def date_part(text, is_year):
    text = text.strip(BLANKS)
    (value, size, _), *rest = _parts(text)
    if is_year and size == 1 and rest[0][1] == 3:  # As in 1,901.
        value, rest = 1000 * value + rest[0][0], rest[1:]
    is_alone = rest[0][0] == 0 and rest[0][2] == len(text)
    return value if size <= 4 and is_alone and text[:1] >= b"0" else 0


def date_of_parts(year, month):
    year = date_part(year, True)
    return (
        "two_digit_{}_year" if 0 < year < 99 else _month(_checked(year, date_part(month, False), 0))
    )


def first_name(text):
    word = re.match(rb"[^\x00-,]*", text.lstrip(BLANKS))[0][:15]
    return bytes(byte & 0xDF for byte in word)


def identifier(text):
    """A number, where 0 is none, or else the text itself."""
    text = text.strip(BLANKS)
    text = text[:-2] if len(text) > 2 and text[-2:] in (b".0", b",0") else text
    if re.fullmatch(rb"\d{1,18}|\d{3}-\d\d-\d{4}", text):
        return int(text.replace(b"-", b""))
    return text if re.search(rb"\d", text) and not re.search(rb"(?i)\*|xxx", text) else 0


def weight(text, decimal_mark):
    """NaN with no digit, and -1 for what is no number of 0 or more."""
    text, mark = text.strip(BLANKS), re.escape(decimal_mark)
    if not re.search(rb"\d", text):
        return math.nan if text.isascii() else -1.0
    text = (
        re.sub(rb"[\xc2\xe2\x80]+(?=[\x80-\xff])", b"", text)
        if re.match(rb"[+.,]*\d", text)
        else text
    )
    gap = rb"[%s '\xa0\xaf]" % (b"," if decimal_mark == b"." else b".")
    whole = rb"\d+(?:%s\d{3})*" % gap
    if not re.fullmatch(
        rb"\+?(?:%s(?:%s\d*)?|%s\d+)(?:[eE][-+]?\d{1,3})?" % (whole, mark, mark), text
    ):
        return -1.0
    return float(re.sub(gap, b"", text).replace(b",", b"."))
