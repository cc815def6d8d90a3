"""Coverage that changes inside the window, as it shows in the cohorts' own deaths.

Each cohort's deaths by age follow a smooth curve. Whatever several months lack against those curves
comes from the calendar, and not from age.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mortfast.core.arrays import Array
from mortfast.core.notes import Notes
from mortfast.core.ranges import describe_runs
from mortfast.kernels.scan.codes import AGES
from mortfast.records.coverage import month_name
from mortfast.table.schedules import Schedules

DMF_YEARS = (1973, 2011)  # The Death Master File missed many deaths before and after.
_OLD_AGE = 60  # From here on one curve fits a cohort's deaths.
_LEAST_DEATHS = 200  # For a cohort's curve.
_STEEPEST = 0.15  # The yearly rise of the log hazard. No population's is steeper at old ages.
_NOTABLE_CHANGE = 0.25  # In the log of a year's deaths. Epidemics change them by less.
_TAIL = 0.02  # Of the largest year. Below it lie the highest ages, where the curves fit less well.
_CLEAR = 5  # Standard errors. Hundreds of months are looked at.
_EFFECT = (
    "Hazards there are wrong, and may seem to decelerate. Leave those years out with --observed."
)


def warn_of_coverage(rows: Schedules, notes: Notes) -> None:
    """`rows` are the months in use of each cohort and group."""
    if notes.quiet:
        return
    if "poor_coverage" in rows and rows["poor_coverage"].any():
        notes.warn(
            f"Some deaths are from before {DMF_YEARS[0]} or after {DMF_YEARS[1]}, when the Death "
            "Master File missed many. Raise --min-age, or give --observed 1973-01:2011-11."
        )
    years, which = np.unique(rows.labels["cohort"].numbers().astype(int), return_inverse=True)
    cells, shape = rows.spread(which) * AGES + rows["age_months"], (len(years), AGES)
    deaths = np.bincount(cells, rows["deaths"], len(years) * AGES).reshape(shape)
    if "deaths_variance" in rows and deaths.any():
        deaths *= deaths.sum() / rows["deaths_variance"].sum()
    # Only where all of a cohort's groups are in use, since one that drops out looks like a loss.
    groups = np.bincount(cells, minlength=deaths.size).reshape(shape)
    seen = (groups >= groups.max(axis=1, keepdims=True)) & (np.arange(AGES) >= 12 * _OLD_AGE)
    large = ((deaths * seen).sum(axis=1) >= _LEAST_DEATHS) & ((deaths * seen > 0).sum(axis=1) >= 36)
    if not large.any():
        return
    ages = np.flatnonzero(seen[large].any(axis=0))
    seen, deaths = seen[large][:, ages], (deaths * seen)[large][:, ages]
    t = ages / 12 - 90
    gompertz = [np.ones(len(t)), t, np.exp(0.1 * t)]  # The terms of ln d under Gompertz's law.
    _, slopes, variances = _poisson_fits(np.transpose(gompertz), deaths, seen)
    expected, _, _ = _poisson_fits(np.transpose([*gompertz, t**2 / 100]), deaths, seen)
    dates = 12 * years[large, None] + ages + 6
    first = int(dates[seen].min())
    by_month = [np.bincount(dates[seen] - first, values[seen]) for values in (deaths, expected)]
    _warn_of_jumps(first, by_month[0], by_month[1], notes)
    slope, error = np.average(slopes, weights=1 / variances), np.sum(1 / variances) ** -0.5
    if slope - _CLEAR * error > _STEEPEST:
        notes.warn(
            f"From {month_name(first - 6)}, deaths rise faster than age can explain: the hazard "
            f"would rise by {np.expm1(slope):.0%} a year. Coverage was probably still growing. "
            f"{_EFFECT}"
        )


def _poisson_fits(basis: Array, deaths: Array, seen: Array) -> tuple[Array, Array, Array]:
    """Each cohort's fitted deaths, and the coefficient of the second term with its variance."""
    terms = basis.shape[1]
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    expected = deaths + 0.1
    for _ in range(8):
        inverse = np.linalg.inv(
            (expected * seen @ products).reshape(-1, terms, terms) + 1e-9 * np.eye(terms)
        )
        target = (expected * np.log(expected) + deaths - expected) * seen @ basis
        point = np.einsum("cij,cj->ci", inverse, target)
        expected = np.exp(np.clip(point @ basis.T, -50, 50))
    return expected, point[:, 1], inverse[:, 1, 1]


def _warn_of_jumps(first: int, deaths: Array, expected: Array, notes: Notes) -> None:
    """Compare the years before and after each month. They lie half a year apart, since a life span
    blurs the date of death."""
    around = sliding_window_view(np.pad([deaths, expected], ((0, 0), (15, 14))), 30, axis=1)
    before, after = around[..., :12].sum(axis=2), around[..., -12:].sum(axis=2)
    change = np.log((after[0] + 1) / (after[1] + 1) * (before[1] + 1) / (before[0] + 1))
    error = np.sqrt(1 / (after[1] + 1) + 1 / (before[1] + 1))
    error[np.minimum(before[1], after[1]) < _TAIL * before[1].max()] = np.inf
    if (clear := abs(change) > np.maximum(_NOTABLE_CHANGE, _CLEAR * error)).any():
        worst = int(np.argmax(abs(change) / error * clear))
        notes.warn(
            f"Against the cohorts' own curves, deaths {'rise' if change[worst] > 0 else 'fall'} by "
            f"{abs(np.expm1(change[worst])):.0%} within a year of {month_name(first + worst)}. "
            f"Such jumps are seen in {describe_runs((first + np.flatnonzero(clear)) // 12)}, so "
            f"coverage probably changed. {_EFFECT}"
        )
