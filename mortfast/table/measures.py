"""Which of a table's measures to use, and how they convert into one another."""

from collections.abc import Sequence

import numpy as np

from mortfast.core.arrays import Array, ratio
from mortfast.core.errors import DataError, choose, listing
from mortfast.core.results import Notes
from mortfast.table.conversions import m_from_q, q_from_m, wide_rows, years_before_dying
from mortfast.table.groups import schedules_of
from mortfast.table.load import TableOptions, select_rows
from mortfast.table.schedules import Schedules
from mortfast.table.table import Table

RATES_FIRST = ("qx", "mx", "counts")
COUNTS_FIRST = ("counts", "qx", "mx")
_DENOMINATORS = ("exposure", "at_risk", "population")
COUNT_COLUMNS = ("deaths", "exposure", "at_risk", "deaths_after_birthday", "deaths_variance")
_HIGHEST_RATE, _HIGHEST_MEAN_RATE = 20, 2


def choose_measure(table: Table, use: str | None, preference: Sequence[str]) -> str:
    present = {name for name in ("qx", "mx") if name in table}
    if "deaths" in table and any(name in table for name in _DENOMINATORS):
        present.add("counts")
    if use is not None:
        use = choose("--use", use, (*RATES_FIRST, "deaths"))
        preference = ["counts" if use == "deaths" else use]
    for measure in preference:
        if measure in present:
            return measure
    needs = {"counts": "deaths with exposure, at_risk or population"}
    hint = " Run `hazard` on a count table first." if "age_months" in table else ""
    role = preference[0] if preference[0] != "counts" else "deaths"
    raise DataError(
        f"{table.name} needs a column {' or '.join(needs.get(m, m) for m in preference)}. It has: "
        f"{listing(table.headers, 20)}. Name yours with --column, such as --column "
        f"{'exposure' if 'deaths' in table else role}=NAME.{hint}"
    )


def measured(
    table: Table,
    options: TableOptions,
    use: str | None,
    notes: Notes,
    preference: Sequence[str] = RATES_FIRST,
    extra: Sequence[str] = (),
) -> tuple[Schedules, str]:
    """The table's schedules, checked, and the measure to use: `qx`, `mx` or `counts`.

    Counts come along with a rate, for its weights and errors. `extra` columns come along too.
    """
    table.require("this", "age")
    measure = choose_measure(table, use, preference)
    counted = measure == "counts" or options.get("population_at") is not None
    table = select_rows(table, options, notes, exposed=counted)
    rates = () if measure == "counts" else (measure, "mx", "ax")
    found = schedules_of(
        table, (*COUNT_COLUMNS, *rates, *extra), notes, summed=extra if not rates else ()
    )
    denominator = next((name for name in _DENOMINATORS if name in found), "")
    notes.say(f"Used {f'deaths and {denominator}' if measure == 'counts' else measure}.")
    totals = {name: found[name].sum() for name in ([measure] if rates else ["deaths", denominator])}
    if measure == "qx":
        require_probabilities(found)
    elif measure == "mx":
        found.refuse(
            found["mx"] > _HIGHEST_RATE,
            "mx is {mx:g} deaths a person-year. If the column holds rates per 1,000 or 100,000, "
            "divide it first.",
        )
    elif totals["deaths"] > _HIGHEST_MEAN_RATE * totals.get("exposure", np.inf):
        notes.warn(
            f"{found.name} has far more deaths than person-years. If its population or exposure is "
            "in thousands, multiply it first."
        )
    if "at_risk" in found and "deaths" in found:
        found.refuse(
            found["deaths"] > found["at_risk"] * (1 + 1e-9),
            "{deaths:g} deaths exceed the {at_risk:g} at risk. If that column holds person-years, "
            "name it with --column exposure=NAME.",
        )
    if np.isnan(sum(totals.values())):
        found = _without_blank_groups(found, list(totals), notes)
    return found, measure


def require_probabilities(found: Schedules) -> None:
    if np.fmin.reduce(found["qx"]) < 0 or np.fmax.reduce(found["qx"]) > 1:
        found.refuse(
            (found["qx"] < 0) | (found["qx"] > 1),
            "qx is {qx:g}, outside 0 to 1. If the column holds percentages, or rates per 1,000 or "
            "100,000, divide it first.",
        )


def _without_blank_groups(found: Schedules, needed: list[str], notes: Notes) -> Schedules:
    """Joined files often differ by a year, which leaves groups with nothing to use."""
    missing = np.logical_or.reduce([np.isnan(found[name]) for name in needed])
    blank = found.sums(~missing) == 0
    if blank.all():
        raise DataError(f"No row of {found.name} has {' and '.join(needed)}. Check those columns.")
    if blank.any():
        notes.warn(
            f"Left out, with no {' or '.join(needed)} at any age: {found.name_groups(blank)}."
        )
    return found.keep_groups(~blank)


def exposure_of(found: Schedules) -> Array:
    if "exposure" in found:
        return found["exposure"]
    deaths, at_risk = found["deaths"], found["at_risk"]
    width = np.where(np.isinf(found["width"]), np.nan, found["width"])
    lived, wide = width / 2, wide_rows(width)
    lived[wide] = years_before_dying(
        ratio(deaths[wide], at_risk[wide], 0), found["age"][wide], width[wide]
    )
    return (at_risk - deaths) * width + deaths * lived


def at_risk_of(found: Schedules) -> Array:
    """The number alive at the start. Deaths with too little exposure count as all at risk."""
    if "at_risk" in found:
        return found["at_risk"]
    deaths = found["deaths"]
    at_risk = found["exposure"] / found["width"]
    at_risk += found["deaths_after_birthday"] if "deaths_after_birthday" in found else deaths / 2
    if len(wide := wide_rows(found["width"])):
        rate = ratio(deaths[wide], found["exposure"][wide])
        qx = q_from_m(rate, found["age"][wide], found["width"][wide])
        at_risk[wide] = np.where(qx > 0, ratio(deaths[wide], qx), at_risk[wide])
    return np.maximum(at_risk, deaths, out=at_risk)


def dispersion_of(found: Schedules) -> Array | None:
    """How far record weights inflate each group's variances, if there are any."""
    if "deaths_variance" not in found or "deaths" not in found:
        return None
    variance, deaths = (found.sums(np.nan_to_num(found[n])) for n in ("deaths_variance", "deaths"))
    return ratio(variance, deaths, 1)


def row_dispersions(found: Schedules) -> Array | float:
    dispersion = dispersion_of(found)
    return 1.0 if dispersion is None else found.spread(dispersion)


def has_counts(found: Schedules) -> bool:
    return "deaths" in found and ("exposure" in found or "at_risk" in found)


def probabilities(found: Schedules, measure: str) -> Array:
    """q from the chosen measure. It is NaN where no one was at risk."""
    if measure == "counts":
        return ratio(found["deaths"], at_risk_of(found))
    return found["qx"] if measure == "qx" else q_from_m(found["mx"], found["age"], found["width"])


def central_rates(found: Schedules, measure: str) -> Array:
    if measure == "counts":
        return ratio(found["deaths"], exposure_of(found))
    if measure == "mx":
        return found["mx"]
    is_open = np.isinf(found["width"])
    rates = m_from_q(found["qx"], found["age"], np.where(is_open, 1, found["width"]))
    if is_open.any():
        known = found["mx"] if "mx" in found else ratio(1, found["ax"]) if "ax" in found else np.nan
        rates = np.where(is_open & ((found["qx"] == 1) | ~np.isnan(known)), known, rates)
    return rates
