"""The spellings of headers, sexes and missing values. The words are in `data/words.toml`."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Annotated

from mortfast.core.errors import DataError, choose, listing
from mortfast.core.ranges import Pairs, parse_pairs
from mortfast.core.words import WORDS

MISSING = frozenset(
    ["", ".", "..", "...", "…", "-", "--", "–", "—", ":", "?", "na", "n/a", "n.a.", "nan", "<na>"]
) | {"nat", "null", "none", "#n/a", "\\n", "missing", "notapplicable", "suppressed", "unreliable"}


@lru_cache(4096)
def _squashed(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", text).lower())


def squash(text: object) -> str:
    """Lower case with no accents, blanks or punctuation: `Birth Year` is `birthyear`."""
    return _squashed(str(text))


def synonyms(section: str) -> dict[str, str]:
    """A map from the squashed spellings in a section of the words to their names."""
    return {word: name for name, words in WORDS[section].items() for word in (squash(name), *words)}


def plain_words(text: object) -> str:
    """Lower case with no accents, and with single blanks."""
    letters = unicodedata.normalize("NFKD", str(text).lower())
    return " ".join("".join(c for c in letters if not unicodedata.combining(c)).split())


_SEXES, _LABELS = synonyms("sexes"), synonyms("labels")
_LETTERS = frozenset("fhkmvw")
_FEMALE_LETTERS = frozenset("fkw")
# The letters for male and female where M is not male: hombre and mujer. V may be varón or vrouw.
_OTHER_LETTERS = {frozenset("hm"): {"h": "male", "m": "female"}}
_UNCLEAR_LETTERS = (frozenset("vm"), frozenset("vh"), frozenset("vhm"))
Sexes = Annotated[Pairs | None, "What the codes for sex mean, such as `H=male,M=female`."]


def sex_of(label: object) -> str | None:
    """`female`, `male`, `total` or `unknown`, or None for a spelling that is not known."""
    word = squash(label_key(re.sub(r"[.,]0+$", "", str(label).strip())))
    if is_missing(label):
        return "unknown"
    return _SEXES.get(word) or _SEXES.get(word.lstrip("012"))


def parse_sexes(spec: Pairs | None) -> dict[str, str]:
    pairs = parse_pairs("--sexes", spec)
    meanings = ("female", "male", "total", "unknown")
    return {
        label_key(code).lower(): choose("--sexes", sex_of(sex) or sex, meanings)
        for code, sex in pairs.items()
    }


def sexes_of(labels: Sequence[object], given: Mapping[str, str], source: str) -> list[str | None]:
    """Like `sex_of`, for all of a column's codes, since a letter's meaning depends on the
    others."""
    keys = [label_key(label).lower() for label in labels]
    letters = frozenset(key for key in keys if key in _LETTERS and key not in given)
    if letters in _UNCLEAR_LETTERS:
        raise DataError(
            f"{source} codes sex as {' and '.join(sorted(map(str.upper, letters)))}, which "
            "languages read "
            "in opposite ways. Say who is who, with --sexes V=male,M=female or the like."
        )
    known = {**_OTHER_LETTERS.get(letters, {}), **given}
    return [known.get(key) or sex_of(label) for key, label in zip(keys, labels, strict=True)]


def meaning_of_m(labels: Iterable[object]) -> str | None:
    """What the other codes for sex prove the code M to be: `male`, `female` or `unclear`."""
    letters = _LETTERS & {label_key(label).lower() for label in labels}
    if letters in _UNCLEAR_LETTERS:
        return "unclear"
    if letters in _OTHER_LETTERS:
        return _OTHER_LETTERS[letters]["m"]
    if "m" in letters and letters & _FEMALE_LETTERS:
        return "male"
    return None


def label_key(label: object) -> str:
    """One spelling for comparisons, since one file's `0114` may be another's 114."""
    text = str(label).strip()
    return str(int(match[1])) if (match := re.fullmatch(r"(\d{1,18})(?:\.0)?", text)) else text


def is_personal(header: str) -> bool:
    return squash(header) in WORDS["columns"]["personal"]


def is_total(label: object) -> bool:
    return not str(label).isdigit() and _LABELS.get(squash(label)) == "total"


def is_unknown(label: object) -> bool:
    return is_missing(label) or _LABELS.get(squash(label)) == "unknown"


def is_missing(text: object) -> bool:
    return str(text).lower().replace(" ", "") in MISSING


def describe_header(names: Sequence[object]) -> str:
    """List column names, unless they may be a record's own fields, which are never shown."""
    if any(
        re.search(r"\d\d", str(name)) and not re.fullmatch(r"[^\W\d]{3,}[\w ]{0,5}", str(name))
        for name in names
    ):
        return f"{len(names)} fields that look like data, not like a header"
    return listing(names, 20)


def find_column(names: Iterable[str], wanted: str) -> str | None:
    """The column of exactly that name, or else the only one that is spelled like it."""
    names = list(names)
    if wanted in names:
        return wanted
    alike = [name for name in names if squash(name) == squash(wanted) != ""]
    return alike[0] if len(alike) == 1 else None
