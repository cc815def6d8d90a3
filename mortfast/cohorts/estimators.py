"""Hazards, their intervals, cumulative hazard and survival, from deaths and numbers at risk."""

from collections.abc import Callable

import numpy as np

from mortfast.core.arrays import Array, ratio
from mortfast.core.intervals import Z, wilson
from mortfast.table.schedules import Schedules


def _constant(q: Array) -> Array:
    return -np.log1p(-np.where(q < 1, q, np.nan))


# Each estimator's hazard times the width, as a rising function of q.
_OF_Q: dict[str, Callable[[Array], Array]] = {
    "nelson-aalen": lambda q: q,
    "actuarial": lambda q: q / (1 - q / 2),
    "constant": _constant,
}
ESTIMATORS = (*_OF_Q, "sacher")


def estimate(rows: Schedules, estimator: str) -> dict[str, Array]:
    age, width, at_risk = rows["age"], rows["width"], rows["at_risk"]
    q = np.minimum(rows["deaths"] / at_risk, 1)
    # With weights, the errors are those of a smaller, unweighted sample.
    people = at_risk**2 / rows["at_risk_variance"] if "at_risk_variance" in rows else at_risk
    if estimator == "sacher":
        adjacent = abs(rows.previous(age + width) - age) < 1e-6
        dying = np.where(adjacent, 1 - (1 - rows.previous(q)) * (1 - q), np.nan)
        transform, trials, hazard_age = _OF_Q["constant"], rows.previous(people), age
        span = rows.previous(width) + width
    else:
        dying = q
        transform = _OF_Q[estimator]
        trials = people
        span = width
        hazard_age = age + width / 2
    lower, upper = wilson(dying, trials)
    cumulative = rows.running_sums(q)
    error = np.sqrt(rows.running_sums(q * (1 - q) / people))
    spread = np.exp(Z * ratio(error, cumulative, 0))
    with np.errstate(divide="ignore"):
        survival = np.exp(rows.running_sums(np.log1p(-q)))
    return {
        "hazard": transform(dying) / span,
        "hazard_age": hazard_age,
        "lower": transform(lower) / span,
        "upper": transform(upper) / span,
        "cumulative_hazard": cumulative,
        "cumulative_hazard_se": error,
        "cumulative_hazard_lower": cumulative / spread,
        "cumulative_hazard_upper": cumulative * spread,
        "survival": survival,
    }
