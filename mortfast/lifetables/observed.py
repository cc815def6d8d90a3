"""From counts or rates to the q and a of a life table, with the rules for awkward cells."""

from dataclasses import replace
from typing import Any

import numpy as np

from mortfast.core.arrays import Array, ratio
from mortfast.core.errors import plural
from mortfast.core.results import Notes
from mortfast.lifetables.separation import is_infant, separation
from mortfast.tables.measures import (
    at_risk_of,
    central_rates,
    exposure_of,
    has_counts,
    row_dispersions,
)
from mortfast.tables.schedules import Schedules

# Where each q came from. Fitted rows are numbered from FITTED on, by whose fit they took.
SOURCES = ("observed", "capped", "carried", "closing")
OBSERVED, CAPPED, CARRIED, CLOSING, FITTED = range(5)
YOUNGEST_CLOSING = 95  # From here on, how a table is closed hardly matters at younger ages.


def observed_rates(found: Schedules, measure: str, a0: str | float) -> Schedules:
    """Columns `qx`, `ax`, `mx`, the `variance` of q and its `source`. A missing q stays NaN.

    `deaths` and `exposure` come along for `completed`, which completes the open row.
    """
    width, is_open = found["width"], np.isinf(found["width"])
    counted = measure == "counts"
    if measure == "qx" or (counted and "at_risk" in found):
        qx = ratio(found["deaths"], found["at_risk"]) if counted else found["qx"]
        ax = separation(found, a0, qx=qx)
    else:
        qx, ax = _from_central_rates(found, measure, a0)
    source = np.where((qx > 1) & ~is_open, CAPPED, OBSERVED)
    qx = np.minimum(qx, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mx = np.where(is_open, central_rates(found, measure), qx / (width - (width - ax) * qx))
    columns = {"age": found["age"], "width": width, "qx": qx, "ax": ax, "mx": mx}
    if not has_counts(found):
        return replace(found, columns=columns | {"variance": qx * np.nan, "source": source})
    source[(found["deaths"] == 0) & (at_risk_of(found) == 0) & np.isnan(qx)] = CARRIED
    people = at_risk_of(found) / row_dispersions(found)
    counts = {"deaths": found["deaths"], "exposure": exposure_of(found)} if counted else {}
    return replace(
        found,
        columns=columns | counts | {"variance": ratio(qx * (1 - qx), people, 0), "source": source},
    )


def _from_central_rates(found: Schedules, measure: str, a0: str | float) -> tuple[Array, Array]:
    width, mx = found["width"], central_rates(found, measure)
    if measure == "counts":  # Deaths without exposure are taken to have all been at risk.
        mx = np.where((found["exposure"] == 0) & (found["deaths"] > 0), 2.000001 / width, mx)
    ax = separation(found, a0, mx=mx)
    with np.errstate(invalid="ignore"):
        qx = width * mx / (1 + (width - ax) * mx)
    if measure == "counts" and "deaths_after_birthday" in found:
        direct = ratio(found["deaths"], found["exposure"] + found["deaths_after_birthday"])
        qx = np.where((width == 1) & ~is_infant(found) & ~np.isnan(direct), direct, qx)
    if measure == "counts" and a0 == "scb":
        qx = np.where(is_infant(found), mx, qx)
    return qx, ax


def completed(rates: Schedules, closing: str) -> Schedules:
    """Fill the cells in which no one lived, and end every group so that all die."""
    rates.require_no_gaps()
    is_open, empty = np.isinf(rates["width"]), rates["source"] == CARRIED
    rates.refuse(
        np.isnan(rates["qx"]) & ~empty & ~is_open,
        "the rate is missing. Fill it in, choose other --years, or estimate it first with "
        "`graduate --form poisson` or `extend`.",
    )
    if (empty := empty & ~is_open).any():
        rates = _carried(rates, empty)
    last = rates.lasts
    unclosed = ~is_open[last] & (rates["qx"][last] < 1)
    if closing == "truncate":
        ends = np.zeros(len(is_open), bool)
        ends[last[unclosed]] = True
        changes: dict[str, Any] = {
            "qx": 1,
            "ax": rates["width"] / 2,
            "mx": 2 / rates["width"],
            "source": CLOSING,
        }
        rates = rates.with_columns(**{n: np.where(ends, v, rates[n]) for n, v in changes.items()})
    elif unclosed.any():
        tail = rates.on_grid(
            np.where(unclosed, (rates["age"] + rates["width"])[last], 0), unclosed * 1
        )
        size = len(tail["age"])
        rates = rates.followed_by(
            tail.with_columns(width=np.full(size, np.inf), source=np.full(size, CLOSING))
        )
    return _with_open_rows(rates)


def _carried(rates: Schedules, empty: Array) -> Schedules:
    before = rates.latest(~empty)
    mx = np.where(before >= 0, rates["mx"][before], 0)
    with np.errstate(invalid="ignore"):
        ax = np.minimum(rates["width"] / 2, ratio(1, mx, np.inf))
        qx = np.minimum(rates["width"] * mx / (1 + (rates["width"] - ax) * mx), 1)
    changes = {"mx": mx, "qx": qx, "ax": ax, "variance": 0}
    return rates.with_columns(**{n: np.where(empty, v, rates[n]) for n, v in changes.items()})


def _with_open_rows(rates: Schedules) -> Schedules:
    """An open row lives 1/m. If it has no rate, it reaches down to the last age with a death."""
    groups = np.flatnonzero(np.isinf(rates["width"][rates.lasts]))
    at = rates.lasts[groups]
    columns = {name: rates[name].copy() for name in ("qx", "ax", "mx", "variance", "source")}
    usable = (rates["mx"] > 0) & (rates["source"] != CARRIED)
    donor = at if usable[at].all() else rates.latest(usable)[at]
    mx = np.where(donor >= 0, rates["mx"][donor], np.nan)
    variance = rates["variance"][np.maximum(at - 1, 0)] * 0
    if "deaths" in rates:
        above = rates.running_sums(np.nan_to_num(rates["exposure"], posinf=0), backward=True)
        pooled = (donor >= 0) & (donor < at - (rates["source"][at] == CLOSING)) & (above[donor] > 0)
        mx = np.where(pooled, ratio(rates["deaths"][donor], above[donor]), mx)
        variance = np.nan_to_num(ratio(1, rates["deaths"][donor] * mx**2))
    columns["source"][at] = np.where(
        donor == at, rates["source"][at], np.maximum(rates["source"][at], CARRIED)
    )
    columns["qx"][at] = 1
    columns["ax"][at] = 1 / mx
    columns["mx"][at] = mx
    columns["variance"][at] = variance
    return rates.with_columns(**columns)


def report_rules(rates: Schedules, closing: str, notes: Notes) -> None:
    source = rates["source"]
    if (capped := source == CAPPED).any():
        notes.warn(
            f"q is above 1, or deaths have no exposure, in {plural(capped.sum(), 'cell')} of "
            f"{rates.name_groups(rates.sums(capped) > 0)}. There q is 1, and no one lives longer. "
            "Pool years, group ages or smooth."
        )
    if (carried := source == CARRIED).any():
        notes.warn(
            f"{plural(carried.sum(), 'cell')} of {rates.name_groups(rates.sums(carried) > 0)} had "
            "no exposure, or no rate in the open interval, and took the rate of the ages below."
        )
    if (early := (source == CLOSING) & (rates["age"] < YOUNGEST_CLOSING)).any():
        notes.warn(early_end(rates, early))
    if (source == CLOSING).any():
        rule = "the last rate continues" if closing == "constant" else "all die at the last age"
        notes.say(f"With no open age group, the table is closed by the rule '{closing}': {rule}.")


def early_end(rates: Schedules, last_rows: Array) -> str:
    return (
        f"In {rates.name_groups(rates.sums(last_rows) > 0)}, the rates end at age "
        f"{rates['age'][last_rows].min():g} with no open group. Many are alive then, so life "
        "expectancy is far off. If the last row holds all higher ages, give --open-age; otherwise "
        "use `extend` first."
    )
