"""What a hazard predicts for a row of a table, and the arrays in which rows are fitted."""

import math
from collections.abc import Callable
from typing import Any

from mortfast.kernels.fit.duals import Dual, dual, exp, where

WLS, CLOGLOG, POISSON, BINOMIAL, TRUNCATED = range(5)

# The columns of `rows`. SIZE is the number at risk, the exposure under the Poisson loss, and under
# the truncated loss a number that tells a group's cohorts apart. SHIFT is the covariates' sum.
MIDDLE, WIDTH, DEATHS, SIZE, WEIGHT, SHIFT = range(6)
ROW_COLUMNS = 6

# The columns of `details`. SCORE and INFORMATION are the loss's first and expected second
# derivative by the log of PREDICTED. From GRADIENT on stand that log's derivatives by each of the
# law's free parameters, and then by SHIFT.
PREDICTED, SCORE, INFORMATION, GRADIENT = range(4)

ALL_THE_REST = 2.0  # Under the truncated loss, the WEIGHT of a row in which all who are left die.
WIDEST_BY_MIDDLE = 1.0001  # Years. A wider row is integrated over.

# Gauss's three points and weights on 0 to 1, and the weights that integrate up to each point.
_ROOT = math.sqrt(15)
_POINTS = (0.5 - _ROOT / 10, 0.5, 0.5 + _ROOT / 10)
_WEIGHTS = (5 / 18, 4 / 9, 5 / 18)
_WEIGHTS_UP_TO = (
    (5 / 36, 2 / 9 - _ROOT / 15, 5 / 36 - _ROOT / 30),
    (5 / 36 + _ROOT / 24, 2 / 9, 5 / 36 - _ROOT / 24),
    (5 / 36 + _ROOT / 30, 2 / 9 + _ROOT / 15, 5 / 36),
)


def predicted(
    hazard: Callable[[Any], Dual], middle: Any, width: Any, as_rate: bool, any_wide: bool
) -> Dual:
    """A row's cumulative hazard or, `as_rate`, its deaths over its person-years."""
    if not any_wide:
        mean = hazard(middle)
    else:
        span = where(width > WIDEST_BY_MIDDLE, width, 0.0)
        hazards = [hazard(middle + span * (point - 0.5)) for point in _POINTS]
        mean = _weighted(hazards, _WEIGHTS)
        if as_rate:  # Each point counts by those still alive there, relative to the first.
            cumulative = [_weighted(hazards, weights) * span for weights in _WEIGHTS_UP_TO]
            alive = [dual(1.0), *(exp(cumulative[0] - each) for each in cumulative[1:])]
            dying = [share * each for share, each in zip(alive, hazards, strict=True)]
            mean = _weighted(dying, _WEIGHTS) / _weighted(alive, _WEIGHTS)
    return mean if as_rate else mean * width


def _weighted(values: list[Dual], weights: tuple[float, ...]) -> Dual:
    return values[0] * weights[0] + values[1] * weights[1] + values[2] * weights[2]
