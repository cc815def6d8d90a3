"""Count tables as cohorts, month by month over the ages at which each is fully seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mortfast.core import limits
from mortfast.core.arrays import Array, offsets_of, positions_within, ratio
from mortfast.core.caching import cached_property
from mortfast.core.errors import DataError
from mortfast.core.notes import Notes
from mortfast.core.ranges import describe_runs, name_cohorts
from mortfast.core.statistics import chi_square_as_normal
from mortfast.kernels.scan.codes import AGES
from mortfast.records.coverage import Coverage, trails_off
from mortfast.records.coverage_changes import warn_of_coverage
from mortfast.records.extinction import last_reliable_months
from mortfast.records.request import ObservedSpec, parse_observed
from mortfast.table.codes import first_rows
from mortfast.table.groups import Merge, schedules_of
from mortfast.table.measures import dispersion_of
from mortfast.table.schedules import Schedules
from mortfast.table.table import Table
from mortfast.table.tidy import month_classes

SUMMED = ("deaths", "deaths_variance", "poor_coverage")
_CLEAR_DIFFERENCE = 3.1  # Standard errors: one chance in 1,000.
_NOTABLE_SPREAD = 0.01  # Smaller differences between cohorts hardly move a pooled curve.


_REMEDIES = (
    "Choose older cohorts with --cohorts, fit the `count` table with `fit --loss truncated`, or, "
    "if no one outlived the data, give --assume-extinct."
)


ADDITIVE = ("deaths", "at_risk", "deaths_variance", "at_risk_variance")


@dataclass(frozen=True)
class Cohorts:
    """Each cohort and group's occupied months, and the first and last at which it is seen."""

    deaths: Schedules
    seen_from: Array
    seen_to: Array

    @property
    def years(self) -> Array:
        return self.deaths.labels["cohort"].decoded().to_numpy()

    @cached_property
    def last_reliable(self) -> Array:
        return last_reliable_months(self.deaths, self.seen_from, self.seen_to)

    def months(self, first: Array, last: Array) -> Schedules:
        """Every month from `first` to `last`, with `at_risk`: the deaths then and later."""
        sparse, sizes = self.deaths, np.maximum(last - first + 1, 0)
        if sizes.sum() > limits.TABLE_ROWS:
            raise DataError(
                f"The result would have {sizes.sum():,} rows, and the limit is "
                f"{limits.TABLE_ROWS:,}. Choose fewer cohorts, ages or groups."
            )
        age_months = positions_within(sizes) + np.repeat(first, sizes)
        dense = replace(sparse, offsets=offsets_of(sizes), columns={"age_months": age_months})
        step = sparse["age_months"].astype(np.int64) - sparse.spread(first)
        later = step >= sparse.spread(sizes)
        inside = (step >= 0) & ~later
        rows = (step + sparse.spread(dense.firsts))[inside]
        columns = {}
        for name in sparse.columns.keys() & SUMMED:
            columns[name] = np.zeros(len(age_months))
            columns[name][rows] = sparse[name][inside]
            if name == "poor_coverage":
                continue
            survivors = dense.spread(sparse.sums(sparse[name] * later))
            at_risk = dense.running_sums(columns[name], backward=True) + survivors
            columns[name.replace("deaths", "at_risk")] = at_risk
        age, width = month_classes(age_months, 1)
        return dense.with_columns(age=age, width=width, **columns)


def cohort_first(rows: Schedules) -> Schedules:
    """The groups in the order that tables show."""
    by = ["cohort", *(name for name in rows.by if name != "cohort")]
    return replace(rows, labels=rows.labels_at(slice(None), by)).take_groups(
        np.argsort(rows.regroup(by)[0])
    )


def cohorts_of(
    table: Table, by: Sequence[str], observed: ObservedSpec | None, notes: Notes
) -> Cohorts:
    """Split a count table by the labels `by`, and then by cohort."""
    table.require("a table of counts", "cohort", "age_months", "deaths")
    years, ages = table.years("cohort"), table["age_months"]
    for wrong, problem in (
        (np.isnan(table["deaths"]), "deaths is missing, so the number at risk is unknown"),
        (table.spread(~(years % 1 == 0)), "cohort must be a single year of birth"),
        (ages >= AGES, "age_months is over 130 years"),
    ):
        table.refuse(wrong, f"{problem}. Mend the row.")
    seen_from, seen_to = _seen(table, years.astype(np.int64), observed, notes)
    table = table.keep_rows(table["deaths"] > 0)
    if len(table) == 0:
        raise DataError(f"{table.name} holds no deaths. Check the filters.")
    deaths = schedules_of(
        table, SUMMED, notes, [*(name for name in by if name != "cohort"), "cohort"]
    )
    which = deaths.labels["cohort"].codes
    # A table cut by --min-age shows that only in its lowest age.
    lowest = int(deaths["age_months"].min()) // 12 * 12
    return Cohorts(deaths, np.maximum(seen_from[which], lowest), seen_to[which])


def _seen(
    table: Table, years: Array, observed: ObservedSpec | None, notes: Notes
) -> tuple[Array, Array]:
    """The ages fully seen, for each cohort label. Where rows disagree, the narrowest hold."""
    cohort = table.labels["cohort"]
    codes, count = table.spread(cohort.codes), len(cohort.values)
    seen_from, seen_to = np.zeros(count), np.full(count, AGES - 1.0)
    ages = table["age_months"]
    if "seen_from" in table and "seen_to" in table:
        np.fmax.at(seen_from, codes, table["seen_from"])
        np.fmin.at(seen_to, codes, table["seen_to"])
    elif observed is None:
        notes.warn(
            f"{table.name} has no seen_from and seen_to, so each cohort is taken as fully seen "
            "from its first death. Give --observed if recording began or ended in its lifetime."
        )
        grid = np.zeros((count, AGES))
        np.add.at(grid, (codes, ages.astype(int)), table["deaths"])
        for code in np.flatnonzero(grid.any(axis=1)):
            first, last = np.flatnonzero(grid[code])[[0, -1]]
            seen_from[code] = first
            seen_to[code] = last + (24 if trails_off(grid[code, last::-1]) else -11)
    if observed is not None:
        first, last = Coverage(*parse_observed(observed)).seen(
            years[first_rows(cohort.codes, count)]
        )
        seen_from = np.maximum(seen_from, first)
        seen_to = np.minimum(seen_to, last)
    return seen_from.astype(np.int64), np.minimum(seen_to, AGES - 1).astype(np.int64)


def reliable_rows(cohorts: Cohorts, assume_extinct: bool, notes: Notes) -> Schedules:
    """Each cohort's months, as far as its number at risk can be trusted."""
    deaths, years = cohorts.deaths, cohorts.years
    last_death = deaths["age_months"][deaths.lasts].astype(np.int64)
    first = cohorts.seen_from
    last = last_death if assume_extinct else np.minimum(last_death, cohorts.last_reliable)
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
    warn_of_coverage(rows, notes)
    return rows.with_columns(lowest=np.full(len(rows["age"]), deaths["age_months"].min()))


def pooled_cohorts(rows: Schedules, notes: Notes) -> Schedules:
    """Each group's cohorts, added up age by age."""
    by = [name for name in rows.by if name != "cohort"]
    groups, count = rows.regroup(by)
    merge = Merge(rows, groups, count)
    sums = merge.columns(ADDITIVE)
    expected = rows.sums(rows["at_risk"] * ratio(sums["deaths"], sums["at_risk"], 0)[merge.cells])
    dispersion = dispersion_of(rows)
    terms = ratio((rows.sums(rows["deaths"]) - expected) ** 2, expected, 0)
    df = np.count_nonzero(expected) - len(np.unique(groups[expected > 0]))
    chi_square = np.sum(terms if dispersion is None else terms / dispersion)
    spread = np.sqrt(ratio(terms.sum() * max(1 - df / max(chi_square, 1), 0), expected.sum(), 0))
    if df and chi_square_as_normal(chi_square, df) > _CLEAR_DIFFERENCE and spread > _NOTABLE_SPREAD:
        notes.warn(
            f"The pooled cohorts differ in level, by {spread:.1%} as a standard deviation. That "
            "bends a pooled curve and changes its slope. To measure those, give the counts to "
            "`fit` or `deceleration` with --pool, which keep a level for each cohort."
        )
    return Schedules(merge.offsets, sums, rows.name, rows.labels_of(by, groups, count))
