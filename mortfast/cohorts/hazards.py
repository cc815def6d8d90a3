"""`hazard`: cohort hazards by the method of extinct generations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mortfast.cohorts.estimators import ESTIMATORS, estimate
from mortfast.cohorts.inputs import count_table_of
from mortfast.cohorts.seen import Cohorts, cohort_first, cohorts_of
from mortfast.cohorts.survivors import last_reliable_months
from mortfast.core.errors import DataError, choose
from mortfast.core.ranges import describe_runs, name_cohorts
from mortfast.core.results import Notes, Result
from mortfast.records.audit import Audit
from mortfast.table.groups import merge_groups
from mortfast.table.schedules import Schedules, whole_numbers
from mortfast.table.tidy import month_classes

_ADDITIVE = ("deaths", "at_risk", "deaths_variance", "at_risk_variance")
_DMF_YEARS = (1973, 2011)
_REMEDIES = (
    "Choose older cohorts with --cohorts, fit the `count` table with `fit --loss truncated`, or, "
    "if no one outlived the data, give --assume-extinct."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Hazards(Result):
    """Hazards per year. `audit` is None when they come from a saved count table."""

    estimator: str
    step: str
    audit: Audit | None = None


def hazard(
    source: Any,
    *,
    estimator: str = "nelson-aalen",
    step: str = "month",
    assume_extinct: bool = False,
    pool: bool = False,
    **options: Any,
) -> Hazards:
    """Estimate each cohort's hazard at the ages at which it is fully seen.

    The number at risk is the sum of the cohort's later deaths, so rows are left out, with a
    warning, where people who outlived the data would be more than 1% of it.

    Args:
        source: Death records, as for `count`, or a table that `count` made.
        estimator: `nelson-aalen`, `actuarial`, `constant` or `sacher`.
        step: `month` or `year`.
        assume_extinct: Keep every row, on your word that no one outlived the data.
        pool: Merge the cohorts, over the ages at which each is fully seen.
        options: Those of `count`.
    """
    estimator = choose("--estimator", estimator, ESTIMATORS)
    step, notes = choose("--step", step, ("month", "year")), Notes()
    table, counts = count_table_of(source, options, notes)
    cohorts = cohorts_of(table, table.group_by, options.get("observed"), notes)
    rows = reliable_rows(cohorts, assume_extinct, notes)
    if step == "year" and (partial := (rows.sizes > 0) & (cohorts.seen_from % 12 > 0)).any():
        first = cohorts.seen_from[partial].min()
        notes.say(f"A year of age that is seen only in part is left out, as from month {first}.")
    if counts and "dmf" in counts.formats:
        warn_of_dmf_coverage(rows, notes)
    return Hazards(
        **hazard_fields(rows, estimator, step, pool),
        audit=counts.audit if counts else None,
        **notes.fields(),
    )


def reliable_rows(cohorts: Cohorts, assume_extinct: bool, notes: Notes) -> Schedules:
    """Each cohort's months, as far as its number at risk can be trusted."""
    deaths, years = cohorts.deaths, cohorts.years
    last_death = deaths["age_months"][deaths.lasts].astype(np.int64)
    first = cohorts.seen_from
    last = last_death if assume_extinct else np.minimum(last_death, last_reliable_months(cohorts))
    rows = cohorts.months(first, last.astype(np.int64))
    cut = (last < last_death) & (first <= last_death)
    lost = set(years[cut]) - set(years[rows.sizes > 0])
    shortened = set(years[cut & (rows.sizes > 0)])
    if lost and not rows.sizes.any():
        raise DataError(
            f"Cohort {describe_runs(lost)} is not extinct: many were still alive where the data "
            f"end, so summing deaths backward would give wrong hazards at every age. {_REMEDIES}"
        )
    if not rows.sizes.any():
        raise DataError(
            f"Cohort {describe_runs(years)} is fully seen at none of the ages at which it has "
            "deaths. Check --observed and --cohorts."
        )
    if lost or shortened:
        effects = [name_cohorts(lost)] if lost else []
        effects += [f"the highest ages of {name_cohorts(shortened)}"] if shortened else []
        notes.warn(
            "Not every cohort is extinct. Hazards would be wrong where over 1% of those at risk "
            "outlived the data's last year or highest age. Left out: "
            f"{'; '.join(effects)}. {_REMEDIES}"
        )
    if unseen := set(years) - set(years[rows.sizes > 0]) - lost:
        notes.say(f"There are no deaths at the ages fully seen in {name_cohorts(unseen)}.")
    return rows.with_columns(lowest=np.full(len(rows["age"]), deaths["age_months"].min()))


def hazard_fields(rows: Schedules, estimator: str, step: str, pool: bool) -> dict[str, Any]:
    rows = _in_years(rows) if step == "year" else rows.keep(rows["age_months"] >= rows["lowest"])
    if not rows.sizes.any():
        raise DataError("No whole year of age is fully seen. Use --step month.")
    rows = pooled(rows) if pool else cohort_first(rows)
    months = {"age_months": rows["age_months"]} if step == "month" else {}
    counts = {name: whole_numbers(rows[name]) for name in _ADDITIVE[:3] if name in rows}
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
        for n in rows.columns.keys() & _ADDITIVE[1::2]
    }
    whole = (last == starts + 11) | (left["at_risk"] == 0)
    marked = np.zeros(len(months), bool)
    marked[starts[whole]] = True
    years = rows.keep(marked)
    deaths = {n.replace("at_risk", "deaths"): years[n] - left[n][whole] for n in left}
    age, width = month_classes(years["age_months"], 12)
    return years.with_columns(age=age, width=width, **deaths)


def pooled(rows: Schedules) -> Schedules:
    """Each group's cohorts, added up age by age."""
    return merge_groups(rows, [name for name in rows.by if name != "cohort"], _ADDITIVE)


def warn_of_dmf_coverage(rows: Schedules, notes: Notes) -> None:
    years = rows.spread(rows.labels["cohort"].decoded().to_numpy()) + rows["age_months"] // 12
    first, last = _DMF_YEARS
    early = rows["deaths"][years < first].sum()
    late = rows["deaths"][years > last].sum()
    if periods := [f"before {first}"] * bool(early) + [f"after {last}"] * bool(late):
        notes.warn(
            f"Some hazards rest on deaths {' and '.join(periods)}, when the Death Master File "
            "missed many. Raise --min-age, or give --observed 1973-01:2011-11."
        )
