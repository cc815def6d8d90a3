"""The one optimizer: Levenberg-Marquardt steps on the expected information, within bounds.

The first step is undamped, so it is the closed form of any problem that is linear. A step is in
the free parameters alone, whose positions are listed in `free`.
"""

from numpy import uint64

from mortfast.core.arrays import Array
from mortfast.kernels.jit import helper, inline
from mortfast.kernels.laws import evaluate_law
from mortfast.kernels.losses import CLOGLOG, evaluate_loss
from mortfast.kernels.workspace import (
    CURVATURE,
    FACTOR,
    GRADIENT,
    INFORMATION,
    PARAMETERS,
    PINNED,
    POINT,
    SCORE,
    SLOPE,
    STEP,
    TRIAL,
)

RIDGE = 1e-13  # Keeps a parameter that the data cannot tell apart from making a pivot zero.
_MOST_STEPS = 600
_FLAT_STEPS = 12  # So many steps in a row that gain next to nothing end a crawl along a ridge.


@helper
def sum_products(work: Array, size: int, weights: int, free: Array, state: Array) -> None:
    """CURVATURE becomes the sum over ages of a row of `weights` times gradient times gradient."""
    for i in range(len(free)):
        one = uint64(GRADIENT + free[i])
        for j in range(i + 1):
            other, total = uint64(GRADIENT + free[j]), 0.0
            for row in range(size):
                total += work[weights, row] * work[one, row] * work[other, row]
            state[CURVATURE + i, j] = state[CURVATURE + j, i] = total


@inline
def _linearise(work: Array, size: int, free: Array, state: Array) -> None:
    sum_products(work, size, INFORMATION, free, state)
    for i in range(len(free)):
        gradient, total = uint64(GRADIENT + free[i]), 0.0
        for row in range(size):
            total += work[SCORE, row] * work[gradient, row]
        state[SLOPE, i] = total


@helper
def solve(state: Array, count: int, damping: float) -> None:
    """Solve the damped CURVATURE for the right side in STEP. PINNED entries are the answer."""
    for i in range(count):
        for j in range(count):
            state[FACTOR + i, j] = 0.0 if state[PINNED, i] else state[CURVATURE + i, j]
        diagonal = state[CURVATURE + i, i] * (1.0 + RIDGE + damping) + 1e-100
        state[FACTOR + i, i] = 1.0 if state[PINNED, i] else diagonal
    for i in range(count):
        state[FACTOR + i, i] = inverse = 1.0 / state[FACTOR + i, i]
        for below in range(i + 1, count):
            multiple = state[FACTOR + below, i] * inverse
            state[STEP, below] -= multiple * state[STEP, i]
            for j in range(i + 1, count):
                state[FACTOR + below, j] -= multiple * state[FACTOR + i, j]
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            state[STEP, i] -= state[FACTOR + i, j] * state[STEP, j]
        state[STEP, i] *= state[FACTOR + i, i]


@inline
def _propose(state: Array, free: Array, bounds: Array, damping: float) -> float:
    """Fill TRIAL, pinning in turn each parameter that hits a bound. Returns the expected gain."""
    count = len(free)
    for i in range(count):
        value = state[TRIAL, free[i]] = state[POINT, free[i]]
        state[PINNED, i] = value == bounds[1 if state[SLOPE, i] < 0 else 0, free[i]]
    hit = 0
    while hit >= 0:
        for i in range(count):
            moved = state[TRIAL, free[i]] - state[POINT, free[i]]
            state[STEP, i] = moved if state[PINNED, i] else -state[SLOPE, i]
        solve(state, count, damping)
        hit, soonest, edge = -1, 1.0, 0.0
        for i in range(count):
            bound = bounds[1 if state[STEP, i] > 0 else 0, free[i]]
            room = abs(bound - state[POINT, free[i]])
            wanted = abs(state[STEP, i])
            if not state[PINNED, i] and room < soonest * wanted:
                hit, soonest, edge = i, room / wanted, bound
        if hit >= 0:
            state[PINNED, hit], state[TRIAL, free[hit]] = 1.0, edge
    gain = 0.0
    for i in range(count):
        if not state[PINNED, i]:
            state[TRIAL, free[i]] += state[STEP, i]
        gain -= state[STEP, i] * state[SLOPE, i]
        for j in range(count):
            gain -= state[STEP, i] * state[CURVATURE + i, j] * state[STEP, j] / 2
    return gain


@helper
def minimise(
    model: tuple[int, int, Array, Array], centre: float, work: Array, size: int, state: Array
) -> tuple[float, bool]:
    """Move POINT downhill. Returns the loss, and whether it is a minimum.

    `model` holds the formula, the loss, the free parameters and the bounds. On return, `work`
    and CURVATURE are those of POINT.
    """
    formula, loss, free, bounds = model
    for parameter in range(PARAMETERS):
        state[TRIAL, parameter] = state[POINT, parameter]
    best = gain = damping = tolerance = floor = 0.0
    growth, flat, moved, converged = 2.0, 0, False, False
    for step in range(_MOST_STEPS):
        evaluate_law(formula, state[TRIAL], centre, work, size)
        value = evaluate_loss(loss, work, size)
        moved = step == 0 or (gain > 0 and value <= best + 1e-14 * abs(best))
        if moved:
            if step == 0:
                floor = 1e-24 * value
            else:
                quality = 2 * (best - value) / gain - 1
                damping = max(damping, 0.01) * 2 if quality < -0.8 else damping
                damping *= max(0.1, 1 - quality**3) if quality > 0 else 1.0
                flat = flat + 1 if best - value < 100 * tolerance else 0
            best, growth = value, 2.0
            tolerance = 1e-11 * best + floor if loss <= CLOGLOG else 1e-11 + 1e-16 * abs(best)
            for parameter in range(PARAMETERS):
                state[POINT, parameter] = state[TRIAL, parameter]
            _linearise(work, size, free, state)
        else:
            damping, growth = max(damping * growth, 1e-7), growth * 2
        gain = _propose(state, free, bounds, damping)
        converged = abs(gain) <= tolerance * (1.0 if damping < 1e-6 else 1e-3) or flat > _FLAT_STEPS
        if converged or damping > 1e20:
            break
    if not moved:
        evaluate_law(formula, state[POINT], centre, work, size)
        evaluate_loss(loss, work, size)
    return best, converged
