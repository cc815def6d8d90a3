"""From counts or rates to the q and a of a life table: q = w·m/(1 + (w − a)·m).

a is the years lived in an interval by those who die in it. With the deaths after the birthday D′,
Statistics Sweden's q is D/(R + D′), for R person-years (Strandell and Johansson).
"""

import numpy as np

from mortfast.core.arrays import Array, ratio
from mortfast.core.errors import UsageError, choose
from mortfast.kernels.life_tables import CAPPED, CARRIED, OBSERVED
from mortfast.table.conversions import q_from_m, wide_rows, years_before_dying
from mortfast.table.measures import (
    at_risk_of,
    central_rates,
    exposure_of,
    has_counts,
    row_dispersions,
)
from mortfast.table.schedules import Schedules

# For females and males: pieces (m₀ below, intercept, slope) of a₀ as a function of m₀.
_INFANT_RULES = {
    "andreev-kingkade": (
        ((0.01724, 0.14903, -2.05527), (0.06891, 0.04667, 3.88089), (np.inf, 0.31411, 0)),
        ((0.0230, 0.14929, -1.99545), (0.08307, 0.02832, 3.26021), (np.inf, 0.29915, 0)),
    ),
    "coale-demeny": (
        ((0.107, 0.053, 2.8), (np.inf, 0.35, 0)),
        ((0.107, 0.045, 2.684), (np.inf, 0.33, 0)),
    ),
}
_INFANT_CONSTANTS = {"scb": 0.13, "half": 0.5}
FEW_YEARS, _FEW_DEATHS = 5000, 200  # Below both, intervals for e cover far less than 95%.
YOUNGEST_CLOSING = 95  # From here on, how a table is closed hardly matters at younger ages.


def parse_a0(a0: str | float) -> str | float:
    try:
        value = float(a0)
    except ValueError:
        return choose("--a0", str(a0), (*_INFANT_RULES, *_INFANT_CONSTANTS, "a number"))
    if not 0 <= value <= 1:
        raise UsageError(f"--a0 is a part of the first year, from 0 to 1, and cannot be {a0}.")
    return value


def is_infant(rows: Schedules) -> Array:
    return (rows["age"] == 0) & (rows["width"] == 1)


def separation(
    rows: Schedules, a0: str | float, *, qx: Array | None = None, mx: Array | None = None
) -> Array:
    """Each closed row's a, from q or from m. Either way gives the same life table."""
    width = rows["width"]
    ax = width / 2
    if len(at := np.flatnonzero(is_infant(rows))):
        male = np.full(len(at), 0.5)
        if sex := rows.labels.get("sex"):
            shares = [{"female": 0, "male": 1}.get(name, 0.5) for name in sex.values.tolist()]
            male = np.take(shares, sex.codes[np.searchsorted(rows.offsets, at, "right") - 1])
        for _ in range(1 if qx is None else 8):
            rate = mx[at] if qx is None else qx[at] / (1 - (1 - ax[at]) * qx[at])  # type: ignore[index]
            ax[at] = _infant(a0, rate, male)
    if len(at := wide_rows(width)):
        age = rows["age"][at]
        q = q_from_m(mx[at], age, width[at]) if qx is None else qx[at]  # type: ignore[index]
        ax[at] = years_before_dying(q, age, width[at])
    return np.where(np.isnan(rows["ax"]), ax, rows["ax"]) if "ax" in rows else ax


def _infant(a0: str | float, rate: Array, male: Array) -> Array | float:
    if a0 not in _INFANT_RULES:
        return _INFANT_CONSTANTS[a0] if isinstance(a0, str) else a0
    females, males = (
        np.select([rate < below for below, _, _ in pieces], [a + b * rate for _, a, b in pieces])
        for pieces in _INFANT_RULES[str(a0)]
    )
    return females + male * (males - females)


def is_small(rows: Schedules) -> Array:
    """Whether a group is too small for Chiang's intervals, most of whose ages then add nothing."""
    small = rows.sums(rows["deaths"]) < _FEW_DEATHS
    return (
        small & (rows.sums(np.nan_to_num(exposure_of(rows), posinf=0)) < FEW_YEARS)
        if small.any()
        else small
    )


def observed_rates(rows: Schedules, measure: str, a0: str | float) -> dict[str, Array]:
    """The RATES that the life-table kernel takes. A missing q stays NaN."""
    width, is_open = rows["width"], np.flatnonzero(np.isinf(rows["width"]))
    counted, central = measure == "counts", central_rates(rows, measure)
    if measure == "qx" or (counted and "at_risk" in rows):
        qx = ratio(rows["deaths"], rows["at_risk"]) if counted else rows["qx"]
        ax = separation(rows, a0, qx=qx)
    else:
        qx, ax = _from_central_rates(rows, central, counted, a0)
    source = (qx > 1) * CAPPED
    source[is_open] = OBSERVED
    qx = np.minimum(qx, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mx = qx / (width - (width - ax) * qx)
    mx[is_open] = central[is_open]
    rates = {"age": rows["age"], "width": width, "mx": mx, "qx": qx, "ax": ax, "source": source}
    if has_counts(rows):
        at_risk = at_risk_of(rows)
        source[(rows["deaths"] == 0) & (at_risk == 0) & np.isnan(qx)] = CARRIED
        rates["variance"] = ratio(qx * (1 - qx), at_risk, 0) * row_dispersions(rows)
        if (small := is_small(rows)).any():
            rates["variance"][rows.spread(small)] = np.nan
    return rates | ({"deaths": rows["deaths"], "exposure": exposure_of(rows)} if counted else {})


def _from_central_rates(
    rows: Schedules, mx: Array, counted: bool, a0: str | float
) -> tuple[Array, Array]:
    width = rows["width"]
    if (
        counted and not rows["exposure"].all()
    ):  # Deaths without exposure are taken to have all been at risk.
        mx = np.where((rows["exposure"] == 0) & (rows["deaths"] > 0), 2.000001 / width, mx)
    ax = separation(rows, a0, mx=mx)
    with np.errstate(invalid="ignore"):
        qx = width * mx / (1 + (width - ax) * mx)
    if counted and "deaths_after_birthday" in rows:
        direct = ratio(rows["deaths"], rows["exposure"] + rows["deaths_after_birthday"])
        qx = np.where((width == 1) & ~is_infant(rows) & ~np.isnan(direct), direct, qx)
    if counted and a0 == "scb":
        qx = np.where(is_infant(rows), mx, qx)
    return qx, ax


def early_end(groups: Schedules, marked: Array, age: float) -> str:
    return (
        f"In {groups.name_groups(marked)}, the rates end at age {age:g} with no open group. Many "
        "are alive then, so life expectancy is far off. If the last row holds all higher ages, "
        "give --open-age; otherwise use `extend` first."
    )
