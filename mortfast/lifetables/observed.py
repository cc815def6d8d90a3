"""From counts or rates to the q and a of a life table."""

import numpy as np

from mortfast.core.arrays import Array, ratio
from mortfast.kernels.life_tables import CAPPED, CARRIED, OBSERVED
from mortfast.lifetables.separation import is_infant, separation
from mortfast.table.measures import (
    at_risk_of,
    central_rates,
    exposure_of,
    has_counts,
    row_dispersions,
)
from mortfast.table.schedules import Schedules

YOUNGEST_CLOSING = 95  # From here on, how a table is closed hardly matters at younger ages.


def observed_rates(found: Schedules, measure: str, a0: str | float) -> dict[str, Array]:
    """The RATES that the life-table kernel takes. A missing q stays NaN."""
    width, is_open = found["width"], np.flatnonzero(np.isinf(found["width"]))
    counted, central = measure == "counts", central_rates(found, measure)
    if measure == "qx" or (counted and "at_risk" in found):
        qx = ratio(found["deaths"], found["at_risk"]) if counted else found["qx"]
        ax = separation(found, a0, qx=qx)
    else:
        qx, ax = _from_central_rates(found, central, counted, a0)
    source = (qx > 1) * CAPPED
    source[is_open] = OBSERVED
    qx = np.minimum(qx, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mx = qx / (width - (width - ax) * qx)
    mx[is_open] = central[is_open]
    rates = {"age": found["age"], "width": width, "mx": mx, "qx": qx, "ax": ax, "source": source}
    if has_counts(found):
        at_risk = at_risk_of(found)
        source[(found["deaths"] == 0) & (at_risk == 0) & np.isnan(qx)] = CARRIED
        rates["variance"] = ratio(qx * (1 - qx), at_risk, 0) * row_dispersions(found)
    return rates | ({"deaths": found["deaths"], "exposure": exposure_of(found)} if counted else {})


def _from_central_rates(
    found: Schedules, mx: Array, counted: bool, a0: str | float
) -> tuple[Array, Array]:
    width = found["width"]
    if (
        counted and not found["exposure"].all()
    ):  # Deaths without exposure are taken to have all been at risk.
        mx = np.where((found["exposure"] == 0) & (found["deaths"] > 0), 2.000001 / width, mx)
    ax = separation(found, a0, mx=mx)
    with np.errstate(invalid="ignore"):
        qx = width * mx / (1 + (width - ax) * mx)
    if counted and "deaths_after_birthday" in found:
        direct = ratio(found["deaths"], found["exposure"] + found["deaths_after_birthday"])
        qx = np.where((width == 1) & ~is_infant(found) & ~np.isnan(direct), direct, qx)
    if counted and a0 == "scb":
        qx = np.where(is_infant(found), mx, qx)
    return qx, ax


def early_end(groups: Schedules, marked: Array, age: float) -> str:
    return (
        f"In {groups.name_groups(marked)}, the rates end at age {age:g} with no open group. Many "
        "are alive then, so life expectancy is far off. If the last row holds all higher ages, "
        "give --open-age; otherwise use `extend` first."
    )
