"""For a group that decelerates: from what age, and how much misreporting would explain it."""

from dataclasses import replace

import numpy as np

from mortfast.core.arrays import Array
from mortfast.laws.catalogue import OVERSTATED
from mortfast.laws.engine import fit_curves
from mortfast.laws.fits import information_criteria
from mortfast.laws.problems import Problem
from mortfast.plateaus.comparisons import BEARD

_LEAST_YEARS = 3
_FOR_EVER = 1e6


def gompertz_limits(
    problem: Problem, extinct: Array | None, level: float, threads: int | None
) -> Array:
    """The highest whole age such that, on the ages below it, Beard is no better than Gompertz.

    For the truncated likelihood, `extinct` marks the cohorts whose later deaths are known to be
    all their survivors, and so still count.
    """
    rows = problem.rows
    first = (
        rows["middle"][rows.firsts]
        if problem.loss != "truncated"
        else np.minimum.reduceat(rows["middle"], rows.firsts)
    )
    limits = np.floor(last_death_ages(problem))
    pending = np.ones(len(rows), bool)
    while (pending := pending & (limits >= first + _LEAST_YEARS)).any():
        below = _below(problem.of_groups(pending), limits[pending], extinct)
        pending[pending] = BEARD.p_value(BEARD.fits(below, threads)) < level
        limits -= pending
    return np.where(limits >= first + _LEAST_YEARS, limits, np.nan)


def last_death_ages(problem: Problem) -> Array:
    rows, ages = problem.rows, np.full(len(problem.rows), np.nan)
    np.fmax.at(ages, rows.group, np.where(rows["deaths"] > 0, rows["middle"], np.nan))
    return ages


def _below(problem: Problem, limits: Array, extinct: Array | None) -> Problem:
    rows = problem.rows
    kept = rows["middle"] < rows.spread(limits) - 1e-6
    if extinct is not None:  # One endless row takes all the later deaths of an extinct cohort.
        cohort = rows["size"].astype(int)
        ends = ~kept & np.append(False, kept[:-1] & (cohort[1:] == cohort[:-1])) & extinct[cohort]
        later = np.bincount(cohort, rows["deaths"] * ~kept)[cohort]
        rows = rows.with_columns(
            deaths=np.where(ends, later, rows["deaths"]),
            width=np.where(ends, _FOR_EVER, rows["width"]),
        )
        kept |= ends
    return replace(problem, rows=rows.keep(kept))


def overstatement(problem: Problem, years: float, threads: int | None) -> dict[str, Array]:
    """The share of a Gompertz cohort, on record as `years` too old, that best gives the data."""
    curves = fit_curves(problem, OVERSTATED.fixing({"years": years}), threads)
    estimates = curves.estimates("share")
    a = curves.value("a")
    b = curves.value("b")
    share = estimates["share"]
    advantage = -np.expm1(-b * years) * a / b * np.expm1(b * 105)
    return {
        "overstated_share": share,
        "overstated_lower": estimates["share_lower"],
        "overstated_upper": np.minimum(estimates["share_upper"], 1),
        "overstated_at_105": share / (share + (1 - share) * np.exp(-advantage) + 1e-300),
        "overstated_aic": information_criteria(curves, problem)["aic"],
    }
