"""Cohort hazards by extinct generations. Gavrilov and Gavrilova 2007, on the Death Master File.

The number at risk at an age is the sum of the cohort's deaths then and later. The estimators are
in `arrays/hazards.py`.
"""

from dataclasses import dataclass
from typing import Any, Literal, Unpack

import numpy as np

from mortfast.arrays.hazards import Estimator, interval_hazards
from mortfast.core.arguments import Inputs, public
from mortfast.core.arrays import Array
from mortfast.core.errors import DataError, UsageError
from mortfast.core.notes import Notes
from mortfast.core.ranges import parse_names
from mortfast.methods.hazard.follow_up import cumulated, effective_numbers, followed, is_follow_up
from mortfast.records.audit import Audit
from mortfast.records.cohorts import (
    ADDITIVE,
    cohort_first,
    cohorts_of,
    pooled_cohorts,
    reliable_rows,
)
from mortfast.records.count import Counts
from mortfast.records.pieces import find_inputs
from mortfast.records.request import MinAge, RecordGroups, RecordOptions
from mortfast.records.saved_counts import count_table_of, is_count_table
from mortfast.result import Result
from mortfast.table.schedules import Schedules, whole_numbers
from mortfast.table.tidy import month_classes


def estimate(rows: Schedules, estimator: str) -> dict[str, Array]:
    age = rows["age"]
    width = rows["width"]
    people = effective_numbers(rows)
    hazard, lower, upper = interval_hazards(rows, people, estimator)
    hazard_age = age + width / 2
    if estimator == "sacher":
        hazard_age = age
        follows_gap = abs(rows.previous(age + width) - age) > 1e-6  # As in pooled cohorts.
        for values in (hazard, lower, upper):
            values[follows_gap] = np.nan
    return {
        "hazard": hazard,
        "hazard_age": hazard_age,
        "lower": lower,
        "upper": upper,
        **cumulated(rows, people),
    }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Hazards(Result):
    """Hazards per year. `audit` is None when they come from a saved count table."""

    _figure = "cohorts.hazards"
    estimator: str
    step: str
    audit: Audit | None = None


@public
def hazard(
    source: Inputs,
    *,
    by: RecordGroups = None,
    min_age: MinAge = None,
    estimator: Estimator = "nelson-aalen",
    step: Literal["month", "year", "exact"] = "month",
    assume_extinct: bool = False,
    pool: bool = False,
    **options: Unpack[RecordOptions],
) -> Hazards:
    """Estimate each cohort's hazard at the ages at which it is fully seen.

    The number at risk is the sum of the cohort's later deaths, so rows are left out, with a
    warning, where people who outlived the data would be more than 1% of it.

    Records with an entry or an exit, as for `exposure`, are followed instead, with late entry and
    censoring. They give one curve, unless they are grouped.

    Args:
        source: Records of deaths or of follow-up, or a table that `count` made.
        estimator: How deaths and the number at risk become a hazard.
        step: The width of a row. `exact` follows the records, with a row at each age of death.
        assume_extinct: Keep every row, on your word that no one outlived the data.
        pool: Merge the cohorts, over the ages at which each is fully seen.

    Example:
        >>> _ = mortfast.simulate("dmf.txt", records=5000, cohorts=1890, min_age=85)
        >>> int(mortfast.hazard("dmf.txt").table["age_months"].min())
        1020

        $ mortfast hazard dmf.txt --pool --plot hazards.png -o hazards.csv
    """
    notes = Notes()
    inputs = find_inputs(source, notes)
    is_counts = is_count_table(inputs[0], options.get("sheet"))
    if is_counts and step == "exact":
        raise UsageError("The input is a table of counts, and --step exact needs the records.")
    if not is_counts and (step == "exact" or is_follow_up(inputs, options)):
        if estimator != "nelson-aalen":
            raise UsageError("Follow-up gives each time at risk exactly. Leave out --estimator.")
        fields = followed(inputs, parse_names(by), step, min_age, options, notes)
        return Hazards(**fields, estimator=estimator, step=step, **notes.fields())
    table, counts = count_table_of(inputs, {**options, "by": by, "min_age": min_age}, notes)
    counts = source if isinstance(source, Counts) else counts
    cohorts = cohorts_of(table, table.group_by, options.get("observed"), notes)
    rows = reliable_rows(cohorts, assume_extinct, notes)
    if step == "year" and (partial := (rows.sizes > 0) & (cohorts.seen_from % 12 > 0)).any():
        first = cohorts.seen_from[partial].min()
        notes.say(f"A year of age that is seen only in part is left out, as from month {first}.")
    return Hazards(
        **hazard_fields(rows, estimator, step, pool, notes),
        audit=counts.audit if counts else None,
        **notes.fields(),
    )


def hazard_fields(
    rows: Schedules, estimator: str, step: str, pool: bool, notes: Notes
) -> dict[str, Any]:
    rows = _in_years(rows) if step == "year" else rows.keep(rows["age_months"] >= rows["lowest"])
    if not rows.sizes.any():
        raise DataError("No whole year of age is fully seen. Use --step month.")
    rows = pooled_cohorts(rows, notes) if pool else cohort_first(rows)
    months = {"age_months": rows["age_months"]} if step == "month" else {}
    counts = {name: whole_numbers(rows[name]) for name in ADDITIVE[:3] if name in rows}
    table = rows.tidy(
        **months, age=rows["age"], width=rows["width"], **counts, **estimate(rows, estimator)
    )
    return {"table": table, "by": rows.by, "estimator": estimator, "step": step}


def _in_years(rows: Schedules) -> Schedules:
    """Whole years of age. A year counts if all its months are there, or the cohort ends in it."""
    months = rows["age_months"]
    starts = np.flatnonzero(months % 12 == 0)
    group_end = rows.offsets[1:][rows.group[starts]]
    last = np.minimum(starts + 12, group_end) - 1
    left = {
        n: rows[n][last] - rows[n.replace("at_risk", "deaths")][last]
        for n in rows.columns.keys() & ADDITIVE[1::2]
    }
    whole = (last == starts + 11) | (left["at_risk"] == 0)
    marked = np.zeros(len(months), bool)
    marked[starts[whole]] = True
    years = rows.keep(marked)
    deaths = {n.replace("at_risk", "deaths"): years[n] - left[n][whole] for n in left}
    age, width = month_classes(years["age_months"], 12)
    return years.with_columns(age=age, width=width, **deaths)
