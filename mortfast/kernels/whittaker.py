"""Whittaker-Henderson graduation: minimise Σ w·(y − z)² + λ·Σ (differences of z)².

Each difference is rotated into a banded triangle by Givens rotations in Gentleman's form, free
of square roots. The normal equations are never formed, so a huge λ costs no digits. The
differences come as a tuple, whose length the compiler knows, and so unrolls the loops for.
"""

import math

from numpy import uint64

from mortfast.core.arrays import Array
from mortfast.kernels.elementary import exp, log
from mortfast.kernels.jit import helper, inline, kernel

# The columns of `band`, which has one row for each age. The triangle's own entries follow.
_PIVOT, _RIGHT, _FITTED, _TRIANGLE = range(4)
Differences = tuple[float, ...]

LEAST_POWER, MOST_POWER = (
    -6.0,
    12.0,
)  # The range of λ searched, in powers of ten of the mean weight.
_GRID_STEP, _GOLDEN_STEPS, _GOLDEN = 0.5, 32, (math.sqrt(5) - 1) / 2
_MOST_REWEIGHTINGS = 100


def band_columns(order: int) -> int:
    """The triangle, the band of its inverse, and the row being rotated in."""
    return _TRIANGLE + 3 * (order + 1)


@inline
def _factor_and_solve(differences: Differences, smoothing: float, band: Array, size: int) -> float:
    """From weights in _PIVOT and data in _RIGHT, fill _FITTED. Returns the minimised sum."""
    span = len(differences)
    incoming, total = _TRIANGLE + 2 * span, 0.0
    for row in range(size):
        for k in range(1, span):
            band[row, _TRIANGLE + k] = 0.0
    for first in range(size - span + 1):
        weight, right = smoothing, 0.0
        for k in range(span):
            band[0, incoming + k] = differences[k]
        for j in range(span):
            row, lead = uint64(first + j), band[0, incoming + j]
            pivot = band[row, _PIVOT] + weight * lead * lead
            inverse = 1 / (pivot + 1e-300)
            gain, keep = weight * lead * inverse, band[row, _PIVOT] * inverse
            weight, band[row, _PIVOT] = weight * keep, pivot
            for k in range(j + 1, span):
                entry, held = band[0, incoming + k], band[row, _TRIANGLE + k - j]
                band[0, incoming + k] = entry - lead * held
                band[row, _TRIANGLE + k - j] = keep * held + gain * entry
            held = band[row, _RIGHT]
            right, band[row, _RIGHT] = right - lead * held, keep * held + gain * right
        total += weight * right * right
    for k in range(span):
        band[size + k, _FITTED] = 0.0
    for step in range(size):
        at = size - 1 - step
        value = band[uint64(at), _RIGHT]
        for k in range(span - 1, 0, -1):
            value -= band[uint64(at), _TRIANGLE + k] * band[uint64(at + k), _FITTED]
        band[uint64(at), _FITTED] = value
    return total


@helper
def _smooth(
    differences: Differences,
    smoothing: float,
    poisson: bool,
    data: Array,
    weights: Array,
    band: Array,
) -> float:
    """Graduate one schedule. Returns the penalised sum of squares, or the penalised deviance.

    For the Poisson form, `data` holds deaths and `weights` exposures.
    """
    size = len(data)
    for row in range(size if poisson else 0):
        band[row, _FITTED] = log((data[row] + 0.5) / weights[row]) if weights[row] > 0 else 0.0
    for attempt in range(_MOST_REWEIGHTINGS if poisson else 1):
        change = total = 0.0
        for row in range(size):
            weight, value = weights[row], data[row] if weights[row] > 0 else 0.0
            if poisson:
                deaths, fitted = value, band[row, _FITTED]
                weight *= exp(fitted)
                residual = (deaths - weight) / (weight + 1e-300)
                deviance = 2 * (
                    deaths * log((deaths + 1e-300) / (weight + 1e-300)) - deaths + weight
                )
                total += deviance - weight * residual * residual
                value = fitted + residual
                band[row, _TRIANGLE] = fitted
            band[row, _PIVOT], band[row, _RIGHT] = weight, value
        total += _factor_and_solve(differences, smoothing, band, size)
        for row in range(size if poisson else 0):
            change = max(
                change, abs(band[row, _FITTED] - band[row, _TRIANGLE]) * (weights[row] > 0)
            )
        if change < 1e-8:
            return total
        for row in range(
            size if change > 2 and attempt else 0
        ):  # A full step from afar overshoots.
            band[row, _FITTED] += (band[row, _TRIANGLE] - band[row, _FITTED]) * (1 - 2 / change)
    return math.nan


@helper
def _restricted_deviance(
    differences: Differences,
    smoothing: float,
    poisson: bool,
    data: Array,
    weights: Array,
    band: Array,
) -> float:
    """−2 log of the restricted likelihood, less its constants. A Gaussian scale is profiled out."""
    total = _smooth(differences, smoothing, poisson, data, weights, band)
    order, used, determinant = len(differences) - 1, 0, 0.0
    for row in range(len(data)):
        used += weights[row] > 0
        determinant += log(band[row, _PIVOT] + 1e-300)
    misfit = total if poisson else (used - order) * math.log(total + 1e-300)
    return (
        math.inf
        if math.isnan(total)
        else misfit + determinant - (len(data) - order) * math.log(smoothing)
    )


@helper
def _choose_smoothing(
    differences: Differences, unit: float, poisson: bool, data: Array, weights: Array, band: Array
) -> float:
    """A coarse grid, since there may be several minima, and then golden sections."""
    best, least, low, high = MOST_POWER, math.inf, LEAST_POWER, MOST_POWER
    points = int((MOST_POWER - LEAST_POWER) / _GRID_STEP) + 1
    for step in range(points + _GOLDEN_STEPS):
        if step == points:
            low = max(best - _GRID_STEP, LEAST_POWER)
            high = min(best + _GRID_STEP, MOST_POWER)
        if step < points:
            power = MOST_POWER - step * _GRID_STEP
        else:
            power = best + (1 - _GOLDEN) * (high - best if high - best > best - low else low - best)
        value = _restricted_deviance(differences, unit * 10.0**power, poisson, data, weights, band)
        if value < least:
            low, high = (best, high) if power > best else (low, best)
            best, least = power, value
        else:
            low, high = (low, power) if power > best else (power, high)
    return unit * 10.0**best


@inline
def _invert_band(differences: Differences, band: Array, size: int) -> None:
    """The band of the inverse of W + λP, by Takahashi's recurrence."""
    span = len(differences)
    inverse = _TRIANGLE + span
    for k in range(span):
        for j in range(span):
            band[size + k, inverse + j] = 0.0
    for step in range(size):
        at = size - 1 - step
        diagonal = 1 / band[uint64(at), _PIVOT]
        for j in range(1, span):
            entry = 0.0
            for k in range(1, span):
                entry -= (
                    band[uint64(at), _TRIANGLE + k]
                    * band[uint64(at + min(j, k)), inverse + abs(j - k)]
                )
            band[uint64(at), inverse + j] = entry
            diagonal -= band[uint64(at), _TRIANGLE + j] * entry
        band[uint64(at), inverse] = diagonal


@kernel
def graduate_groups(
    differences: Differences,
    smoothing: float,
    poisson: bool,
    rows: tuple[Array, Array, Array],
    band: Array,
    out: tuple[Array, Array, Array],
    span: tuple[int, int],
) -> None:
    """`rows` holds data, weights and offsets. A `smoothing` of NaN is chosen by REML.

    `out` holds the fitted values, their variances for a unit scale, and for each group λ, the
    effective degrees of freedom and the estimated scale. A group that cannot be fitted gets NaN.
    """
    (all_data, all_weights, offsets), (fitted, variances, summary) = rows, out
    order = len(differences) - 1
    for group in range(span[0], span[1]):
        first, stop = offsets[group], offsets[group + 1]
        data, weights, size = all_data[first:stop], all_weights[first:stop], stop - first
        used, total, deaths = 0, 0.0, 0.0
        for row in range(size):
            used, total = used + (weights[row] > 0), total + weights[row]
            deaths += data[row] if weights[row] > 0 else 0.0
        chosen = misfit = freedom = math.nan
        if used > order and (deaths > 0 or not poisson):
            chosen, unit = smoothing, (deaths if poisson else total) / size
            if math.isnan(smoothing):
                chosen = _choose_smoothing(differences, unit, poisson, data, weights, band)
            misfit = _smooth(differences, chosen, poisson, data, weights, band)
            _invert_band(differences, band, size)
        freedom = spoiled = 0.0 * misfit
        for row in range(size):
            value, variance = band[row, _FITTED], band[row, _TRIANGLE + order + 1]
            fitted[uint64(first + row)] = value + spoiled
            variances[uint64(first + row)] = variance + spoiled
            freedom += variance * weights[row] * (exp(value) if poisson else 1.0)
        summary[0, group] = chosen
        summary[1, group] = freedom
        summary[2, group] = misfit / (used - order)
