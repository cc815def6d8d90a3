"""Each loss, with its score and information by the hazard. Sums of squares are halved."""

from numpy import uint64

from mortfast.core.arrays import Array
from mortfast.kernels.elementary import dying, exp, log
from mortfast.kernels.jit import helper
from mortfast.kernels.workspace import (
    AT_RISK,
    GRADIENT,
    HAZARD,
    INFORMATION,
    OBSERVED,
    PARAMETERS,
    SCORE,
    WEIGHT,
    WIDTH,
)

WLS, CLOGLOG, POISSON, BINOMIAL, TRUNCATED = range(5)
_TINY = 1e-120  # Keeps a hazard that has vanished from dividing by zero.


@helper
def _wls(work: Array, size: int) -> float:
    total = 0.0
    for row in range(size):
        width, weight = work[WIDTH, row], work[WEIGHT, row]
        q = dying(width * work[HAZARD, row])
        residual, rise = q - work[OBSERVED, row], width * (1.0 - q)
        total += weight * residual * residual
        work[SCORE, row], work[INFORMATION, row] = weight * residual * rise, weight * rise * rise
    return total / 2


@helper
def _cloglog(work: Array, size: int) -> float:
    total = 0.0
    for row in range(size):
        hazard, weight = work[HAZARD, row] + _TINY, work[WEIGHT, row]
        residual, rise = log(work[WIDTH, row] * hazard) - work[OBSERVED, row], 1.0 / hazard
        total += weight * residual * residual
        work[SCORE, row], work[INFORMATION, row] = weight * residual * rise, weight * rise * rise
    return total / 2


@helper
def _poisson(work: Array, size: int) -> float:
    """AT_RISK holds the exposure."""
    total = 0.0
    for row in range(size):
        hazard, weight = work[HAZARD, row] + _TINY, work[WEIGHT, row]
        deaths, exposure = weight * work[OBSERVED, row], weight * work[AT_RISK, row]
        inverse = 1.0 / hazard
        total += exposure * hazard - deaths * log(hazard)
        work[SCORE, row], work[INFORMATION, row] = exposure - deaths * inverse, exposure * inverse
    return total


@helper
def _binomial(work: Array, size: int) -> float:
    total = 0.0
    for row in range(size):
        width, weight = work[WIDTH, row], work[WEIGHT, row]
        deaths, at_risk = weight * work[OBSERVED, row], weight * work[AT_RISK, row]
        hazard = width * (work[HAZARD, row] + _TINY)
        q = dying(hazard)
        inverse = 1.0 / q
        total += (at_risk - deaths) * hazard - deaths * log(q)
        work[SCORE, row] = width * (at_risk - deaths * inverse)
        work[INFORMATION, row] = at_risk * width * width * (inverse - 1.0)
    return total


@helper
def _truncated_cohort(work: Array, first: uint64, stop: uint64) -> float:
    """The age at death, given death within these rows.

    The gradient becomes that of each row's log probability, so that the usual sums apply.
    """
    cumulative = 0.0
    for row in range(first, stop):
        work[INFORMATION, row] = cumulative
        cumulative += work[WIDTH, row] * (work[HAZARD, row] + _TINY)
    per_seen = 1.0 / dying(cumulative)
    total = deaths = 0.0
    for row in range(first, stop):
        q = dying(work[WIDTH, row] * (work[HAZARD, row] + _TINY))
        total += work[OBSERVED, row] * (work[INFORMATION, row] - log(q * per_seen))
        deaths += work[OBSERVED, row]
        work[INFORMATION, row] = exp(-work[INFORMATION, row]) * q * per_seen
        work[SCORE, row] = 1.0 / q - 1.0
    for parameter in range(GRADIENT, GRADIENT + PARAMETERS):
        before = 0.0
        for row in range(first, stop):
            change = work[WIDTH, row] * work[parameter, row]
            work[parameter, row] = change * work[SCORE, row] - before
            before += change
        before *= per_seen - 1.0
        for row in range(first, stop):
            work[parameter, row] -= before
    for row in range(first, stop):
        work[SCORE, row] = -work[OBSERVED, row]
        work[INFORMATION, row] *= deaths
    return total


@helper
def _truncated(work: Array, size: int) -> float:
    """AT_RISK holds a number that tells a group's cohorts apart."""
    total, first = 0.0, 0
    for row in range(1, size + 1):
        if row == size or work[AT_RISK, row] != work[AT_RISK, first]:
            total += _truncated_cohort(work, uint64(first), uint64(row))
            first = row
    return total


@helper
def evaluate_loss(loss: int, work: Array, size: int) -> float:
    if loss == WLS:
        return _wls(work, size)
    if loss == CLOGLOG:
        return _cloglog(work, size)
    if loss == POISSON:
        return _poisson(work, size)
    return _binomial(work, size) if loss == BINOMIAL else _truncated(work, size)
