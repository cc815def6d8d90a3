"""Numbers as people write them: decimal commas, thousands separators, marks for missing."""

import re
from collections.abc import Iterable

_GAPS = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_OTHER = {".": ",", ",": "."}


def decimal_evidence(texts: Iterable[str]) -> tuple[set[str], set[str]]:
    """The marks that must be decimal, and those seen only as in `1,234`, which could be either."""
    certain, doubtful = set(), set()
    for text in texts:
        marks = [character for character in text if character in _OTHER]
        if not marks or not any(character.isdigit() for character in text):
            continue
        if len(marks) > 1:
            certain.add(marks[-1] if marks[0] != marks[-1] else _OTHER[marks[0]])
        elif _GROUPED[marks[0]].fullmatch(text):
            doubtful.add(marks[0])
        else:
            certain.add(marks[0])
    return certain, doubtful


def parse_number(text: str, decimal_mark: str) -> float | None:
    """The number, or None if the text is none."""
    whole, mark, fraction = _GAPS.sub("", text).replace("−", "-").partition(decimal_mark)
    separator = _OTHER[decimal_mark]
    if _GROUPED[separator].fullmatch(whole):
        whole = whole.replace(separator, "")
    plain = f"{whole}.{fraction}" if mark else whole
    if separator in whole or not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", plain):
        return None
    return float(plain)
