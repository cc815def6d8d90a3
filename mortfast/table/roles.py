"""The columns that tables may have, and how their headers are spelled."""

import re

from mortfast.io.vocabulary import squash, synonyms

LABELS = ("cohort", "year", "sex", "state", "region", "source", "cause", "method", "country")
COUNTS = (
    "deaths",
    "exposure",
    "at_risk",
    "population",
    "population_before",
    "deaths_after_birthday",
    "deaths_variance",
    "poor_coverage",
)
RATES = ("qx", "mx", "ax")
AGES = ("age", "width", "age_months", "seen_from", "seen_to")
NUMBERS = (*AGES, *COUNTS, *RATES)
ROLES = (*LABELS, *NUMBERS)

# Case alone tells these apart, so they are never folded.
_EXACT = {
    "Dx": "deaths",
    "Ex": "exposure",
    **{name: name for name in ("lx", "Lx", "dx", "ex", "Tx")},
}
_SPELLINGS = {squash(role): role for role in ROLES} | synonyms(
    cohort="birthyear yearofbirth birthcohort byear",
    year="ar period calendaryear annee jahr yr",
    sex="gender kon sexe geschlecht",
    cause="causeofdeath",
    age="x ages agefrom alder alter agegroup ageyears ageinyears singleyearages fiveyearagegroups "
    "tenyearagegroups",
    deaths="death numberofdeath numberofdeaths deathcount doda antaldoda deces",
    exposure="exposures personyears exposuretorisk exposedtorisk meanpopulation meanpopuation "
    "medelfolkmangd centralexposure",
    at_risk="numberatrisk initialexposure",
    population="pop folkmangd",
    deaths_after_birthday="numberofdeathsafterthebirthday",
    qx="q nqx probabilityofdying probabilityofdeath qxpermille probabilityofdyingpermille",
    mx="m nmx deathrate centraldeathrate centralrate",
    ax="nax",
    lx="numberlivingatage",
    ex="lifeexpectancy observedexpectationoflifeatage",
)
_TITLES = (
    ("mx", r"death rates?|mx"),
    ("exposure", r"exposures?|mean population|medelfolkm.ngd\w*"),
    ("deaths", r"deaths|d.da"),
    ("population", r"population|folkm.ngd\w*"),
)


def role_of(header: object) -> str | None:
    name = str(header).strip()
    if name.lower() in ("lx", "dx", "ex", "tx"):
        return _EXACT.get(name)
    return _SPELLINGS.get(squash(name))


def scale_of(header: object) -> float:
    return 0.001 if squash(header).endswith("permille") else 1.0


def split_year(header: object) -> tuple[str, str] | None:
    """The measure, if any, and the year of a header such as `2016` or `Deaths 2016`."""
    match = re.fullmatch(
        r"(?:(.*\S)\s+)?((?:1[5-9]|2[01])\d\d(?:-\d{4})?)(?:\.0)?", str(header).strip()
    )
    return (match[1] or "", match[2]) if match else None


def measure_in_title(title: str) -> str | None:
    words = re.sub(r"[_.-]", " ", title.lower())
    return next((role for role, rule in _TITLES if re.search(rf"\b(?:{rule})\b", words)), None)
