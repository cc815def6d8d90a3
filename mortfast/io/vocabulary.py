"""The spellings of headers, sexes and missing values, for records and tables alike."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from mortfast.core.errors import listing

MISSING = frozenset(
    ["", ".", "..", "...", "…", "-", "--", "–", "—", ":", "?", "na", "n/a", "n.a.", "nan", "<na>"]
) | {"nat", "null", "none", "#n/a", "\\n", "missing", "notapplicable", "suppressed", "unreliable"}


_TOTALS = ("total", "totalt", "all", "allcauses", "both", "bothsexes")


def squash(text: object) -> str:
    """Lower case with no accents, blanks or punctuation: `Birth Year` is `birthyear`."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", str(text)).lower())


def synonyms(**spellings: str) -> dict[str, str]:
    """A map from squashed spellings to names, from `name="its other spellings"`."""
    return {
        word: name for name, words in spellings.items() for word in (squash(name), *words.split())
    }


_SEXES = synonyms(
    female="f 2 w females woman women kvinna kvinnor k femme femmes feminin weiblich frauen "
    "v vrouw vrouwen mujer mujeres girls",
    male="m 1 males man men homme hommes h masculin mannlich manner mannen hombre hombres boys",
    total="t all both bothsexes totalt bada badakonen persons ensemble insgesamt menandwomen",
    unknown="u 0 9 x unk notstated other",
)


def sex_of(label: object) -> str | None:
    """`female`, `male`, `total` or `unknown`, or None for a spelling that is not known."""
    word = squash(re.sub(r"[.,]0+$", "", str(label).strip()))
    if is_missing(label):
        return "unknown"
    return _SEXES.get(word) or _SEXES.get(word.lstrip("012"))


def label_key(label: object) -> str:
    """One spelling for comparisons, since one file's `0114` may be another's 114."""
    text = str(label).strip()
    return str(int(match[1])) if (match := re.fullmatch(r"(\d{1,18})(?:\.0)?", text)) else text


def is_total(label: object) -> bool:
    return not str(label).isdigit() and squash(label) in _TOTALS


def is_missing(text: object) -> bool:
    return str(text).lower().replace(" ", "") in MISSING


def describe_header(names: Sequence[object]) -> str:
    """List column names, unless they may be a record's own fields, which are never shown."""
    if sum(bool(re.search(r"\d\d", str(name))) for name in names):
        return f"{len(names)} fields that look like data, not like a header"
    return listing(names, 20)


def find_column(names: Iterable[str], wanted: str) -> str | None:
    """The column of exactly that name, or else the only one that is spelled like it."""
    names = list(names)
    if wanted in names:
        return wanted
    alike = [name for name in names if squash(name) == squash(wanted) != ""]
    return alike[0] if len(alike) == 1 else None
