"""Fit a law to many groups, and evaluate it. `rows` holds the columns of all groups, end to end:
the time at the middle of each interval, its width, deaths, the number at risk, and the weight."""

import math

from numpy import uint64

from mortfast.core.arrays import Array
from mortfast.kernels import losses
from mortfast.kernels.elementary import dying, exp, log
from mortfast.kernels.jit import helper, inline, kernel
from mortfast.kernels.laws import evaluate_law
from mortfast.kernels.optimizer import RIDGE, minimise, solve, sum_products
from mortfast.kernels.workspace import (
    AT_RISK,
    CURVATURE,
    GRADIENT,
    HAZARD,
    INFORMATION,
    INVERSE,
    LANES,
    OBSERVED,
    PARAMETERS,
    PINNED,
    POINT,
    SCORE,
    STEP,
    TIME,
    WEIGHT,
    WIDTH,
)

Rows = tuple[Array, Array, Array, Array, Array]

# Where the errors come from: the likelihood, or a sandwich filled with either of the others.
FROM_INFORMATION, FROM_COUNTS, FROM_RESIDUALS = range(3)


@kernel
def crude_lines(rows: Rows, offsets: Array, loss: int, slope: float, out: Array) -> None:
    """Each group's deaths, their mean time, and a rough log hazard there with its slope."""
    times, widths, deaths, at_risk, _ = rows
    for group in range(len(offsets) - 1):
        first, stop = uint64(offsets[group]), uint64(offsets[group + 1])
        dead = centre = 0.0
        for row in range(first, stop):
            dead, centre = dead + deaths[row], centre + deaths[row] * times[row]
        centre /= dead
        total = mean = square = 0.0
        for row in range(first, stop):
            t = times[row] - centre
            lived = (at_risk[row] - deaths[row] / 2) * widths[row]
            expected = (at_risk[row] if loss == losses.POISSON else lived) * exp(slope * t)
            total, mean, square = total + expected, mean + expected * t, square + expected * t * t
        mean, square = mean / total, square / total
        change = max(-2 * slope, min(slope, -mean / (square - mean * mean + 1e-12)))
        out[0, group], out[1, group] = dead, centre
        out[2, group], out[3, group] = math.log(dead / total) - change * mean / 2, slope + change


@inline
def _load(rows: Rows, first: int, size: int, loss: int, centre: float, work: Array) -> int:
    """Copy a group into `work`. Returns its size, with any padding."""
    times, widths, deaths, at_risk, weights = rows
    padded = size if loss == losses.TRUNCATED else (size + LANES - 1) // LANES * LANES
    for row in range(padded):
        at = uint64(first + min(row, size - 1))
        work[TIME, row], work[WIDTH, row] = times[at] - centre, widths[at]
        work[OBSERVED, row], work[AT_RISK, row] = deaths[at], at_risk[at]
        work[WEIGHT, row] = weights[at] if row < size else 0.0
    if loss <= losses.CLOGLOG:
        for row in range(padded):
            work[OBSERVED, row] /= work[AT_RISK, row]
    if loss == losses.CLOGLOG:
        for row in range(padded):
            work[OBSERVED, row] = log(-math.log1p(-work[OBSERVED, row]))
    return padded


@helper
def _score_variances(
    loss: int, errors: int, free: Array, work: Array, size: int, state: Array
) -> None:
    """Replace each row's SCORE by its variance."""
    if errors == FROM_COUNTS:
        for row in range(size):
            hazard = work[WIDTH, row] * work[HAZARD, row] + 1e-100
            q = dying(hazard)
            spread = q * (1 - q) if loss == losses.WLS else q / ((1 - q) * hazard**2 + 1e-100)
            variance = spread / work[AT_RISK, row] if loss <= losses.CLOGLOG else 1.0
            work[SCORE, row] = work[INFORMATION, row] * work[WEIGHT, row] * variance
        return
    for row in range(size):
        leverage = 0.0
        for i in range(len(free)):
            for j in range(len(free)):
                product = work[GRADIENT + free[i], row] * work[GRADIENT + free[j], row]
                leverage += work[INFORMATION, row] * product * state[INVERSE + i, j]
        work[SCORE, row] = (work[SCORE, row] / max(1 - leverage, 1e-3)) ** 2  # HC3


@helper
def _sandwich(free: Array, work: Array, size: int, state: Array, out: Array) -> None:
    """The inverse is applied to each gradient before any squaring. The other way round, two
    parameters that the data cannot tell apart would turn rounding into huge errors of the hazard.
    """
    count = len(free)
    sum_products(work, size, SCORE, free, state)
    for i in range(count):
        for j in range(count):
            out[i, j] = 0.0
            for k in range(count):  # The ridge again, so that such parameters keep large errors.
                ridge = RIDGE * state[CURVATURE + k, k]
                out[i, j] += state[INVERSE + i, k] * ridge * state[INVERSE + k, j]
    for row in range(size):
        for i in range(count):
            influence = 0.0
            for k in range(count):
                influence += state[INVERSE + i, k] * work[GRADIENT + free[k], row]
            state[STEP, i] = influence
            for j in range(i + 1):
                out[i, j] += work[SCORE, row] * influence * state[STEP, j]
    for i in range(count):
        for j in range(i):
            out[j, i] = out[i, j]


@helper
def _covariance(
    loss: int, errors: int, free: Array, work: Array, size: int, state: Array, out: Array
) -> None:
    count = len(free)
    for i in range(count):
        for j in range(count):
            state[PINNED, j], state[STEP, j] = 0.0, i == j
        solve(state, count, 0.0)
        for j in range(count):
            out[i, j] = state[INVERSE + i, j] = state[STEP, j]
    if errors == FROM_INFORMATION:
        return
    _score_variances(loss, errors, free, work, size, state)
    _sandwich(free, work, size, state, out)


@kernel
def fit_groups(
    model: tuple[int, int, Array, Array],
    errors: int,
    data: tuple[Rows, Array, Array],
    groups: Array,
    starts: Array,
    scratch: tuple[Array, Array],
    out: tuple[Array, Array, Array, Array],
) -> None:
    """Fit each of `groups` from its start, and keep the fit if it beats the one in `out`.

    `data` holds the rows, their offsets and each group's centre. `out` holds each group's
    parameters, the covariance of the free ones, the loss, and whether it converged.
    """
    _, loss, free, _ = model
    (rows, offsets, centres), (work, state) = data, scratch
    points, covariances, values, converged = out
    for index in range(len(groups)):
        group = groups[index]
        first = offsets[group]
        size = _load(rows, first, offsets[group + 1] - first, loss, centres[group], work)
        for parameter in range(PARAMETERS):
            state[POINT, parameter] = starts[index, parameter]
        value, is_minimum = minimise(model, centres[group], work, size, state)
        # A minimum displaces a crawl that had got no more than a hair lower.
        margin = 1e-9 * abs(value) * (1 if converged[group] else -100 if is_minimum else 0)
        if value + margin < values[group]:
            values[group], converged[group] = value, is_minimum
            for parameter in range(PARAMETERS):
                points[group, parameter] = state[POINT, parameter]
            _covariance(loss, errors, free, work, size, state, covariances[group])


@kernel
def likelihood_constants(rows: Rows, offsets: Array, loss: int, out: Array) -> None:
    """The terms of the Poisson or binomial log-likelihood that no parameter touches."""
    _, _, deaths, at_risk, _ = rows
    for group in range(len(offsets) - 1):
        total = 0.0
        for row in range(offsets[group], offsets[group + 1]):
            dead, size = deaths[row], at_risk[row]
            if loss == losses.POISSON:
                total += dead * log(size)
            else:
                total += math.lgamma(size + 1) - math.lgamma(max(size - dead, 0.0) + 1)
            total -= math.lgamma(dead + 1)
        out[group] = total


@kernel
def evaluate_groups(
    formula: int,
    points: Array,
    centres: Array,
    times: Array,
    offsets: Array,
    work: Array,
    out: Array,
) -> None:
    """Fill the rows of `out` with the hazard at each time, and with its gradient."""
    for group in range(len(offsets) - 1):
        first, size = offsets[group], offsets[group + 1] - offsets[group]
        for row in range(size):
            work[TIME, row] = times[first + row] - centres[group]
        evaluate_law(formula, points[group], centres[group], work, size)
        for row in range(size):
            out[0, first + row] = work[HAZARD, row]
            for parameter in range(PARAMETERS):
                out[1 + parameter, first + row] = work[GRADIENT + parameter, row]
