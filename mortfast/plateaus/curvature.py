"""One curvature for all groups, each of which keeps its own level and slope."""

import numpy as np

from mortfast.core.arrays import Array
from mortfast.fitting.curves import Curves
from mortfast.fitting.problems import Problem
from mortfast.plateaus.comparisons import QUADRATIC
from mortfast.plateaus.resampling import is_small, resampled

_DRAWS = 200


def common_curvature(problem: Problem, seed: int, threads: int | None) -> tuple[float, float]:
    """The mean of the log-quadratic c, weighted by precision, and its standard error.

    A small group's c is biased upward, and over many groups that would add up. So its part is
    centred and scaled by what samples from its own Gompertz fit give.
    """
    problem = problem.in_records()
    fits = QUADRATIC.fits(problem, threads)
    weights, parts = _weighted(fits)
    variances = weights.copy()
    small = np.flatnonzero(is_small(problem) & (weights > 0))
    for groups, samples in resampled(problem, fits["gompertz"], small, _DRAWS, seed):
        drawn = _weighted(QUADRATIC.fits(samples, threads))[1].reshape(-1, _DRAWS)
        parts[groups] -= drawn.mean(axis=1)
        variances[groups] = drawn.var(axis=1)
    if not weights.any():
        return np.nan, np.nan
    return parts.sum() / weights.sum(), np.sqrt(variances.sum()) / weights.sum()


def _weighted(fits: dict[str, Curves]) -> tuple[Array, Array]:
    curves = fits["log-quadratic"]
    weights = np.where(fits["gompertz"].ok, np.nan_to_num(curves.error("c") ** -2), 0)
    return weights, weights * np.nan_to_num(curves.value("c"))
