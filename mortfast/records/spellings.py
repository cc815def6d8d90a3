"""How a file spells its dates and weights, settled from a sample and never guessed."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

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


def settle_orders(samples: Mapping[str, Sequence[str]], source: str) -> dict[str, int]:
    """The order of each date column. One that leaves it open follows the other column."""
    possible = {role: _possible_orders(values, role, source) for role, values in samples.items()}
    settled = {next(iter(orders)) for orders in possible.values() if len(orders) == 1}
    for role, orders in possible.items():
        if len(orders) > 1:
            possible[role] = orders & settled
            if len(possible[role]) != 1:
                raise _unsettled(role, source, "could be day-first or month-first")
    return {role: min(orders, default=codes.YMD) for role, orders in possible.items()}


def _possible_orders(values: Sequence[str], role: str, source: str) -> set[int]:
    """The orders that fit the values. It is empty when their reading needs none, as in ISO."""
    readings: Counter[frozenset[int]] = Counter()
    short = 0
    for value in values:
        orders = frozenset(order for order, rule in _READINGS.items() if rule.match(value))
        readings[orders] += bool(orders)
        short += not orders and bool(_SHORT_YEAR.match(value))
    if short > len(values) / 2:
        raise DataError(two_digit_years(f"The {role} column of {source}"))
    if sum(bool(_SERIAL.fullmatch(value)) for value in values) > max(
        readings.total(), len(values) / 2
    ):
        raise DataError(
            f"The {role} column of {source} seems to hold a spreadsheet's day numbers, whose "
            "origin differs between programs. Format it as dates, and export it again."
        )
    fits = {o: sum(n for orders, n in readings.items() if o in orders) for o in _READINGS}
    best = max(fits.values())
    leaders = {order for order, fit in fits.items() if fit == best > 0}
    for order in leaders:
        for rival in _READINGS.keys() - leaders:
            against = sum(n for o, n in readings.items() if rival in o and order not in o)
            in_favour = sum(n for o, n in readings.items() if order in o and rival not in o)
            if against > 1 and in_favour < _DECISIVE * (in_favour + against):
                raise _unsettled(role, source, "are not all written in one order")
    return leaders


def _unsettled(role: str, source: str, cause: str) -> DataError:
    return DataError(
        f"The {role} dates in {source} {cause}. Say how to read them with --date-format, "
        "such as DD/MM/YYYY or MM/DD/YYYY."
    )
