"""exp and log as plain arithmetic, good to about 1e-14.

A call to the C library keeps a loop from being vectorised, and costs four times as much.
"""

import math

from numpy import float64, floor, int32, int64

from mortfast.kernels.jit import inline

LARGEST_EXPONENT = 200.0  # A product of three such powers is still finite.

# In fours, which shortens the chain of steps that must wait for one another.
_EXP_SERIES = tuple(tuple(1 / math.factorial(first + k) for k in range(4)) for first in (9, 5, 1))
_ATANH_SERIES = tuple(2 / power for power in range(19, 0, -2))
_LN_2 = math.log(2)
_ROOT_HALF_BITS = int(float64(math.sqrt(0.5)).view(int64))


@inline
def _exp_parts(x: float) -> tuple[float, float]:
    """A power of two and a rest, with e^x = power·(1 + rest)."""
    x = -LARGEST_EXPONENT if x < -LARGEST_EXPONENT else x
    x = LARGEST_EXPONENT if x > LARGEST_EXPONENT else x
    twos = floor(x * (1 / _LN_2) + 0.5)
    reduced, rest = x - twos * _LN_2, 0.0
    square = reduced * reduced
    for a, b, c, d in _EXP_SERIES:
        rest = rest * (square * square) + ((a + b * reduced) + (c + d * reduced) * square)
    return int64((int64(int32(twos)) + 1023) << 52).view(float64), rest * reduced


@inline
def exp(x: float) -> float:
    power, rest = _exp_parts(x)
    return power + power * rest


@inline
def dying(hazard: float) -> float:
    """1 − e^(−hazard), which keeps its digits when the hazard is small."""
    power, rest = _exp_parts(-hazard)
    return -rest if power == 1.0 else 1.0 - power - power * rest


@inline
def log(x: float) -> float:
    """For a positive, normal number."""
    bits = float64(x).view(int64)
    twos = (bits - _ROOT_HALF_BITS) >> 52
    reduced = int64(bits - (twos << 52)).view(float64)
    ratio, series = (reduced - 1.0) / (reduced + 1.0), 0.0
    for coefficient in _ATANH_SERIES:
        series = series * (ratio * ratio) + coefficient
    return float64(int32(twos)) * _LN_2 + series * ratio
