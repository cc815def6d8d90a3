"""How many of a cohort outlived the data, and up to what age that can be ignored."""

import numpy as np

from mortfast.core.arrays import Array, ratio
from mortfast.kernels.scan.codes import AGES
from mortfast.table.codes import first_rows
from mortfast.table.schedules import Schedules

MOST_SURVIVORS = 2.5  # The estimate is a person or two even when a cohort is extinct.
TOLERATED_SHARE = 0.01  # Of those at risk. It biases a hazard by as much.
_DYING_OUT = 1.0  # A hazard that only a cohort's last few people have.
_RECENT = 24  # Months.
_AGEING = 0.09  # The yearly rise of the log hazard.

# Typical modern mortality. It stands in for the cohort's own where deaths are too few to tell.
_TYPICAL_HAZARD = np.minimum(0.0005 + 3e-5 * np.exp(0.097 * np.arange(AGES) / 12), 0.7)
_TYPICAL_CUMULATIVE = np.concatenate([[0], np.cumsum(_TYPICAL_HAZARD) / 12])


def last_reliable_months(rows: Schedules, seen_from: Array, seen_to: Array) -> Array:
    """For each cohort and group, the last month whose number at risk lacks at most 1%.

    It is infinite for an extinct cohort. Cohorts are judged whole, since each small group of a
    living cohort has only a person or two left, and again by sex, since women outlive men.
    """
    splits = [["cohort"], ["cohort", "sex"]][: 1 + ("sex" in rows.by)]
    return np.minimum.reduce(
        [_last_reliable(rows, labels, seen_from, seen_to) for labels in splits]
    )


def _last_reliable(rows: Schedules, labels: list[str], seen_from: Array, seen_to: Array) -> Array:
    units, count = rows.regroup(labels)
    cells = rows.spread(units) * (AGES + 1) + rows["age_months"].astype(np.int64)
    deaths = np.bincount(cells, rows["deaths"], count * (AGES + 1)).reshape(count, -1)
    at_risk = np.cumsum(deaths[:, ::-1], axis=1)[:, ::-1]
    if "deaths_variance" in rows:  # In records, not in the people that their weights stand for.
        at_risk = at_risk * rows["deaths"].sum() / rows["deaths_variance"].sum()
    heads = first_rows(units, count)
    seen_to = seen_to[heads]
    missing = _missing_survivors(at_risk, seen_from[heads], seen_to)
    reliable = np.count_nonzero(TOLERATED_SHARE * at_risk >= missing[:, None], axis=1) - 1
    return np.where(missing <= MOST_SURVIVORS, np.inf, np.minimum(reliable, seen_to))[units]


def _missing_survivors(at_risk: Array, seen_from: Array, seen_to: Array) -> Array:
    def deaths(first: Array, stop: Array) -> Array:
        unit = np.arange(len(at_risk))
        return at_risk[unit, np.clip(first, 0, AGES)] - at_risk[unit, np.clip(stop, 0, AGES)]

    end = np.clip(seen_to + 1, 1, AGES)
    start = np.clip(seen_from, 0, end - 1)
    span = np.minimum(end - start, _RECENT)
    recent = deaths(end - span, end)
    earlier = deaths(end - 2 * span, end - span)

    # Deaths fall at the hazard less the rate of ageing. Weigh that against the typical hazard.
    typical = _TYPICAL_HAZARD[end - 1 - span // 2]
    years = span / 12
    shown = (np.log((earlier + 0.5) / (recent + 0.5)) / years + _AGEING) * np.exp(
        _AGEING * years / 2
    )
    trust = (end - start >= 2 * span) * years**2 / (1 / (earlier + 0.5) + 1 / (recent + 0.5))
    prior = 4 / typical**2
    hazard = np.maximum((trust * shown + prior * typical) / (trust + prior), typical / 3)

    # Ages just outside the window are seen in part. In a short window they hold most of the deaths.
    all_deaths, is_short = deaths(start - 11, end + 11), span < 12
    recent, years = np.where(is_short, all_deaths, recent), years + is_short * 11 / 12
    # The typical chance of dying in the whole window caps the estimate for a small cohort.
    odds = np.expm1(_TYPICAL_CUMULATIVE[end] - _TYPICAL_CUMULATIVE[start])
    cap = ratio(
        odds, np.where(is_short | (deaths(start, end) == 0), all_deaths, deaths(start, end)), np.inf
    )
    # Add one pseudo-death, so that a young cohort with no recent deaths is not taken as extinct.
    survivors = (recent + 1) / (np.expm1(hazard * years) + cap)
    missing = np.maximum(survivors - deaths(end, end + 11), survivors / 2)
    # Where deaths show a cohort dying out, the few expected to remain may well be none.
    missing /= np.where((hazard > _DYING_OUT) & (trust > prior), 2, 1)
    return np.where(seen_to < seen_from, np.inf, missing)
