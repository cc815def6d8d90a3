"""Hazards with late entry and censoring.

The curves at exact ages are those of `arrays/survival.py`. Over a month or a year, the hazard is
deaths over person-years.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mortfast.arrays import survival
from mortfast.core.arrays import Array, ratio
from mortfast.core.errors import DataError, UsageError
from mortfast.core.notes import Notes
from mortfast.core.statistics import Z, on_log_scale, ratio_interval
from mortfast.kernels.scan import codes
from mortfast.methods.exposure import as_weighted, follow, person_years
from mortfast.records.cells import Cells
from mortfast.records.pieces import samples_of
from mortfast.records.request import Request, request_of
from mortfast.records.roles import FOLLOW_UP, find_roles
from mortfast.table.codes import encode, first_rows, group_rows
from mortfast.table.schedules import Schedules, whole_numbers

_FEW_AT_RISK = 10  # One death among fewer lowers all later survival by over a tenth.
_AGE_BITS = 34  # Enough for twice the ticks in 131 years.


def effective_numbers(rows: Schedules) -> Array:
    """Those at risk. With weights, the errors are those of a smaller, unweighted sample."""
    if "at_risk_variance" in rows:
        return rows["at_risk"] ** 2 / rows["at_risk_variance"]
    return rows["at_risk"]


def cumulated(rows: Schedules, people: Array) -> dict[str, Array]:
    curve = survival.cumulative(rows["deaths"], rows["at_risk"], people, rows.offsets)
    return _with_interval(curve.hazard, curve.error) | {"survival": curve.survival}


def _with_interval(cumulative: Array, error: Array) -> dict[str, Array]:
    lower, upper = on_log_scale(cumulative, error)
    return {
        "cumulative_hazard": cumulative,
        "cumulative_hazard_se": error,
        "cumulative_hazard_lower": lower,
        "cumulative_hazard_upper": upper,
    }


def _at_exact_ages(rows: Schedules) -> dict[str, Array]:
    """The interval of survival is Greenwood's, on the scale of ln(−ln S)."""
    q = np.minimum(rows["deaths"] / rows["at_risk"], 1)
    people = effective_numbers(rows)
    columns = cumulated(rows, people)
    alive = columns["survival"]
    error = np.sqrt(rows.running_sums(ratio(q, people * (1 - q), 0)))
    power = np.exp(np.minimum(Z * error / -np.log(np.maximum(alive, 1e-300)), 200))
    counts = {name: whole_numbers(rows[name]) for name in ("deaths", "at_risk")}
    ends = {"survival_lower": alive**power, "survival_upper": alive ** (1 / power)}
    return {"age": rows["age"], **counts, **columns, **ends}


def _in_steps(rows: Schedules) -> dict[str, Array]:
    sums = as_weighted({n: rows[n] for n in rows.columns if n.startswith(("deaths", "exposure"))})
    deaths, years, age, width = sums["deaths"], sums["exposure"], rows["age"], rows["width"]
    variance = sums.get("deaths_variance", deaths)
    lower, upper = ratio_interval(deaths, variance, years, 0 * years)
    share = ratio(width, years, 0)
    error = np.sqrt(rows.running_sums(variance * share**2))
    cumulative = _with_interval(rows.running_sums(deaths * share), error)
    return {
        "age": whole_numbers(age),
        "width": whole_numbers(width),
        **sums,
        "deaths": whole_numbers(deaths),
        "hazard": ratio(deaths, years),
        "hazard_age": age + width / 2,
        "lower": lower,
        "upper": upper,
        **cumulative,
        "survival": np.exp(-cumulative["cumulative_hazard"]),
        "survival_lower": np.exp(-cumulative["cumulative_hazard_upper"]),
        "survival_upper": np.exp(-cumulative["cumulative_hazard_lower"]),
    }


def is_follow_up(inputs: Sequence[Any], options: Mapping[str, Any]) -> bool:
    notes = Notes(quiet=True)
    request = request_of({**options, "names": None}, [], None, notes)
    _, sample = next(samples_of(inputs, request, notes))
    columns = {role: name for role, name in request.columns.items() if role in FOLLOW_UP}
    return bool(find_roles(sample, columns).keys() & FOLLOW_UP)


def followed(
    source: Any,
    by: list[str],
    step: str,
    min_age: int | None,
    options: Mapping[str, Any],
    notes: Notes,
) -> dict[str, Any]:
    if step != "exact":
        rows, audit = person_years(source, by, step, min_age, options, notes)
        columns, at_risk = _in_steps(rows), rows["exposure"] / rows["width"]
    elif "year" in by:
        raise UsageError("--step exact cannot split a life by year. Use --step month.")
    else:
        cells, request, audit = follow(source, by, step, min_age, options, notes)
        rows = _risk_sets(cells, request)
        columns, at_risk = _at_exact_ages(rows), effective_numbers(rows)
    is_early = rows.running_sums(at_risk == rows.spread(rows.extremes(at_risk)[1])) == 0
    if (few := is_early & (at_risk < _FEW_AT_RISK) & (rows["deaths"] > 0)).any():
        notes.warn(
            f"Fewer than {_FEW_AT_RISK} are at risk at the first deaths of "
            f"{rows.name_groups(rows.sums(few))}, "
            "so those deaths rule the whole survival curve. Start it later, with --min-age "
            f"{int(rows['age'][few].max()) + 1}."
        )
    return {"table": rows.tidy(**columns), "by": rows.by, "audit": audit}


def _risk_sets(cells: Cells, request: Request) -> Schedules:
    """A row for each group and age of death."""
    labels = cells.groups(request.by)
    if request.follow_up and request.follow_up.by_cohort:
        labels["cohort"] = encode(cells.part("time"))
    groups, count = group_rows(labels.values(), len(cells.keys))
    entry, exit, died, weight = cells.sums
    starts, ends = (groups << _AGE_BITS | 2 * age.astype(np.int64) + 1 for age in (entry, exit))
    if not died.any():
        raise DataError("No one died, so there is no age of death. Use --step year.")
    sets = survival.risk_sets(starts, ends, died > 0, weight if request.weighted else None)
    times = sets.keys
    columns = {
        "age": (times & (1 << _AGE_BITS) - 1) // 2 / codes.YEAR,
        "deaths": sets.deaths,
        "at_risk": sets.at_risk,
    }
    if request.weighted:
        columns["at_risk_variance"] = survival.risk_sets(starts, ends, died > 0, weight**2).at_risk
    heads, offsets = (
        first_rows(groups, count),
        np.searchsorted(times >> _AGE_BITS, np.arange(count + 1)),
    )
    return Schedules(
        offsets, columns, "the records", {name: label[heads] for name, label in labels.items()}
    )
