"""Each law's hazard and its gradient, in the parameters that the optimizer moves.

Time is the age less a centre, which uncouples the level from the slope. `laws/catalogue.py`
converts the parameters back.
"""

from mortfast.core.arrays import Array
from mortfast.kernels.elementary import exp
from mortfast.kernels.jit import helper, inline
from mortfast.kernels.workspace import GRADIENT, HAZARD, TIME

LOG_QUADRATIC, PERKS, PERKS_FIXED_D, KANNISTO, MARTINELLE, OVERSTATED = range(6)


@inline
def _store(work: Array, row: int, hazard: float, gradient: tuple[float, ...]) -> None:
    work[HAZARD, row] = hazard
    work[GRADIENT, row], work[GRADIENT + 1, row] = gradient[0], gradient[1]
    work[GRADIENT + 2, row], work[GRADIENT + 3, row] = gradient[2], gradient[3]


@helper
def _log_quadratic(level: float, b: float, c: float, work: Array, size: int) -> None:
    for row in range(size):
        t = work[TIME, row]
        hazard = exp(level + t * (b + t * c))
        _store(work, row, hazard, (hazard, hazard * t, hazard * t * t, 0.0))


@helper
def _perks(level: float, b: float, c: float, d: float, tied: bool, work: Array, size: int) -> None:
    """If `tied`, d is in units of a, and so the inverse of the plateau."""
    unit = 1.0 if tied else exp(-level)
    for row in range(size):
        t = work[TIME, row]
        rise = exp(level + b * t)
        share = 1.0 / (1.0 + d * unit * rise)
        hazard = (c + rise) * share
        by_exponent = (1.0 - c * d * unit) * (rise * share) * share
        by_level = by_exponent if tied else rise * share
        _store(work, row, hazard, (by_level, by_exponent * t, share, -hazard * unit * rise * share))


@helper
def _kannisto(level: float, b: float, c: float, work: Array, size: int) -> None:
    for row in range(size):
        t = work[TIME, row]
        rise = exp(level + b * t)
        share = 1.0 / (1.0 + rise)
        by_level = rise * share * share
        _store(work, row, c + rise * share, (by_level, by_level * t, 1.0, 0.0))


@helper
def _martinelle(
    c: float, u: float, variance: float, k: float, centre: float, work: Array, size: int
) -> None:
    """u = η/(1 + η), so that an infinite η, which small samples often prefer, is in reach."""
    at_birth, per_k = exp(-k * centre), 1.0 / k
    for row in range(size):
        t = work[TIME, row]
        rise = exp(k * t)
        cumulative = (rise - at_birth) * per_k
        share = 1.0 / (1.0 - u + u * variance * cumulative)
        hazard = (c + u * share) * rise
        by_u = share * share * rise
        cumulative_by_k = (t * rise + centre * at_birth - cumulative) * per_k
        by_k = t * hazard - by_u * u * u * variance * cumulative_by_k
        _store(work, row, hazard, (rise, by_u, -by_u * u * u * cumulative, by_k))


@helper
def _overstated(level: float, b: float, share: float, years: float, work: Array, size: int) -> None:
    """Gompertz, with a share of each birth cohort on record as so many years too old."""
    relief = 1.0 - exp(-b * years)  # The part of the hazard that the younger are spared.
    for row in range(size):
        t = work[TIME, row]
        rise = exp(level + b * t)
        advantage = relief * rise / b
        honest = exp(-advantage)  # The survival of the others, relative to theirs.
        scale = 1.0 / (share + (1.0 - share) * honest)
        wrong = share * scale
        hazard = rise * (1.0 - wrong * relief)
        by_advantage = -rise * relief * wrong * (1.0 - wrong)
        by_level = hazard + by_advantage * advantage
        by_relief = by_advantage * rise / b - rise * wrong
        by_b = by_level * t - by_advantage * advantage / b + by_relief * (1.0 - relief) * years
        by_share = -rise * relief * honest * scale * scale
        _store(work, row, hazard, (by_level, by_b, by_share, by_relief * (1.0 - relief) * b))


@helper
def evaluate_law(formula: int, point: Array, centre: float, work: Array, size: int) -> None:
    first, second, third, fourth = point[0], point[1], point[2], point[3]
    if formula == LOG_QUADRATIC:
        _log_quadratic(first, second, third, work, size)
    elif formula == KANNISTO:
        _kannisto(first, second, third, work, size)
    elif formula == MARTINELLE:
        _martinelle(first, second, third, fourth, centre, work, size)
    elif formula == OVERSTATED:
        _overstated(first, second, third, fourth, work, size)
    else:
        _perks(first, second, third, fourth, formula == PERKS, work, size)
