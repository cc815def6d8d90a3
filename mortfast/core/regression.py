"""Straight lines by least squares, for many groups at once."""

from dataclasses import dataclass

import numpy as np

from mortfast.core.arrays import Array, ratio


@dataclass(frozen=True)
class Lines:
    points: Array
    mean: Array
    slope: Array
    intercept: Array
    slope_error: Array
    r_squared: Array

    def slope_interval(self) -> tuple[Array, Array]:
        from scipy.special import stdtrit

        margin = stdtrit(np.maximum(self.points - 2, 1), 0.975) * self.slope_error
        return self.slope - margin, self.slope + margin


def straight_lines(
    groups: Array, count: int, x: Array, y: Array, weight: Array | float = 1.0
) -> Lines:
    """NaN where a group has too few points."""

    def total(values: Array) -> Array:
        return np.bincount(groups, weight * values, count)

    points = np.bincount(groups, minlength=count)
    mass = total(np.ones(len(x)))
    mean_x, mean_y = ratio(total(x), mass), ratio(total(y), mass)
    dx, dy = x - mean_x[groups], y - mean_y[groups]
    spread = total(dx * dx)
    slope = ratio(total(dx * dy), spread)
    unexplained = total((dy - slope[groups] * dx) ** 2)
    error = np.sqrt(ratio(unexplained, np.maximum(points - 2, 0) * spread))
    return Lines(
        points,
        mean_y,
        slope,
        mean_y - slope * mean_x,
        error,
        1 - ratio(unexplained, total(dy * dy)),
    )
