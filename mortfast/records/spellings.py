"""How a file spells its dates, settled from their values and never guessed."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import filterfalse

from mortfast.core.errors import DataError, UsageError
from mortfast.kernels.scan import codes

_ORDERS = {"YMD": codes.YMD, "YM": codes.YMD, "DMY": codes.DMY, "MDY": codes.MDY, "MY": codes.MY}
_YEAR = r"(?:1\d|20)\d\d"
_MONTH, _DAY = r"(?:0\d|1[0-2])", r"(?:[0-2]\d|3[01]|99)"
_APART = r"[-/. ]+"
_ANY_MONTH, _ANY_DAY = r"(?:0?\d|1[0-2])", r"(?:[0-2]?\d|3[01]|99|\?\?|[xX]{2})"
_PATTERNS = {
    codes.YMD: rf"{_YEAR}{_MONTH}(?:{_DAY}(?:\d{{4}}|\d{{6}})?)?",
    codes.DMY: rf"(?:{_DAY}|\d){_MONTH}{_YEAR}|{_ANY_DAY}{_APART}{_ANY_MONTH}{_APART}{_YEAR}",
    codes.MDY: rf"{_ANY_MONTH}{_DAY}{_YEAR}|{_ANY_MONTH}{_APART}{_ANY_DAY}{_APART}{_YEAR}",
    codes.MY: rf"{_ANY_MONTH}{_YEAR}",
}
_READINGS = {order: re.compile(rf"(?:{text})(?!\d)") for order, text in _PATTERNS.items()}
_SHORT_YEAR = re.compile(
    r"(\d\d?[-/. ]\d\d?[-/. ]|\d\d?[-/. ]?[A-Za-z]{3,}[-/. ]?|[A-Za-z]{3,}-)\d\d(?!\d)|\d{6}$"
)
_SERIAL = re.compile(r"-?\d{1,5}(?:\.\d+)?")
_ISO, _LONG_YEAR = re.compile(r"\d{4}[-/]\d"), re.compile(r"(?<!\d)\d{4}(?!\d)")
_WHOLE_YEAR, _DECIMAL_YEAR = re.compile(_YEAR), re.compile(rf"{_YEAR}(?:[.,]\d+)?")
_YEAR_AND_MONTH = re.compile(rf"{_YEAR}\.(?:{_MONTH}|1)")  # As a number, October loses its 0.
_AGE = re.compile(r"\d{1,3}(?:[.,]\d*)?")
_DECISIVE = 0.98  # The share of the telling values that one order must explain.


def order_of_format(date_format: str) -> int:
    """The order of the parts in `DD/MM/YYYY`, `%d/%m/%Y` or `dmy`."""
    pattern = re.split(r"[ T]%?[Hh]", date_format)[0]
    if "%y" in pattern or re.search(r"(?<!Y)YY(?!Y)", pattern.upper()):
        raise UsageError(two_digit_years(f"--date-format {date_format}"))
    letters = re.findall("[YMD]", pattern.upper().replace("%B", "M").replace("%F", "YMD"))
    parts = "".join(dict.fromkeys(letters))
    if parts not in _ORDERS:
        raise UsageError(
            f"--date-format cannot be {date_format!r}. Write it like DD/MM/YYYY, MMDDYYYY, "
            "YYYY-MM-DD or %d.%m.%Y."
        )
    return _ORDERS[parts]


def two_digit_years(subject: str) -> str:
    return (
        f"{subject} has two-digit years, which cannot tell a centenarian from a child. "
        "Export the dates again with four-digit years."
    )


def settle_orders(
    samples: Mapping[str, Sequence[str]], source: str, takes_years: bool = False
) -> dict[str, int]:
    """The order of each date column. One that leaves it open follows the others, if they settle
    it."""
    possible = {
        role: _possible_orders(values, role, source, takes_years)
        for role, values in samples.items()
    }
    settled = {next(iter(orders)) for orders in possible.values() if len(orders) == 1}
    for role, orders in possible.items():
        if len(orders) > 1:
            possible[role] = shared if len(shared := orders & settled) == 1 else {codes.UNSETTLED}
    return {role: min(orders, default=codes.YMD) for role, orders in possible.items()}


def is_readable(values: Sequence[str]) -> bool:
    try:
        return len(_possible_orders(values, "", "", False)) <= 1
    except DataError:
        return False


def are_whole_years(values: Sequence[str]) -> bool:
    return sum(map(bool, map(_WHOLE_YEAR.fullmatch, values))) == len(values) > 0


def _possible_orders(values: Sequence[str], role: str, source: str, takes_years: bool) -> set[int]:
    """The orders that fit the values. It is empty when their reading needs none, as in ISO."""
    subject, half = f"The {role} column of {source}", len(values) / 2
    values = list(filterfalse(_ISO.match, values))
    if len(years := list(filter(_DECIMAL_YEAR.fullmatch, values))) > half:
        if any(value[4:] and not _YEAR_AND_MONTH.fullmatch(value) for value in years):
            return {codes.DECIMAL}
        if sum(len(value) > 4 for value in years) <= half and not takes_years:
            raise DataError(
                f"{subject} holds years alone, and a life span in months needs the month too. "
                f"Give whole dates, or name a column of months with --column {role}_month=NAME "
                f"--column {role}_year=NAME."
            )
        return set() if sum(len(value) == 7 for value in years) > half else {codes.DECIMAL}
    if role in ("entry", "exit") and sum(map(bool, map(_AGE.fullmatch, values))) > half:
        raise DataError(
            f"{subject} holds numbers too small for years. If they are ages, give --column "
            f"{role}_age=NAME."
        )
    readings: Counter[frozenset[int]] = Counter()
    short = 0
    for value, times in Counter(values).items():
        orders = frozenset(order for order, rule in _READINGS.items() if rule.match(value))
        readings[orders] += times * bool(orders)
        short += times * bool(
            not orders and _SHORT_YEAR.match(value) and not _LONG_YEAR.search(value)
        )
    if short > half:
        raise DataError(two_digit_years(subject))
    if sum(bool(_SERIAL.fullmatch(value)) for value in values) > max(readings.total(), half):
        raise DataError(
            f"{subject} seems to hold a spreadsheet's day numbers, whose origin differs between "
            "programs. Format it as dates, and export it again."
        )
    fits = {o: sum(n for orders, n in readings.items() if o in orders) for o in _READINGS}
    best = max(fits.values())
    leaders = {order for order, fit in fits.items() if fit == best > 0}
    for order in leaders:
        for rival in _READINGS.keys() - leaders:
            against = sum(n for o, n in readings.items() if rival in o and order not in o)
            in_favour = sum(n for o, n in readings.items() if order in o and rival not in o)
            require_one_order(in_favour, against, role, source)
    return leaders


def require_one_order(in_favour: int, against: int, role: str, source: str) -> None:
    if against > 1 and in_favour < _DECISIVE * (in_favour + against):
        raise unsettled(role, source, "are not all written in one order")


def unsettled(
    role: str, source: str, cause: str = "could be day-first or month-first"
) -> DataError:
    return DataError(
        f"The {role} dates in {source} {cause}. Say how to read them with --date-format, "
        "such as DD/MM/YYYY or MM/DD/YYYY."
    )
