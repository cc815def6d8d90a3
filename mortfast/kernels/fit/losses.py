"""One row's part of each loss, with its score and information by the log of the prediction.

Sums of squares are halved. The truncated loss ties a cohort's rows together: see `sums.py`.
"""

from typing import NamedTuple

from mortfast.kernels.fit.rows import BINOMIAL, CLOGLOG, POISSON, WLS
from mortfast.kernels.vectors import Vector

_CERTAIN_DEATH = 1e100  # A cumulative hazard whose square is still finite.


class Terms(NamedTuple):
    loss: Vector
    score: Vector
    information: Vector


def poisson(rate: Vector, log_rate: Vector, deaths: Vector, exposure: Vector) -> Terms:
    expected = exposure * rate
    return Terms(expected - deaths * log_rate, expected - deaths, expected)


def binomial(hazard: Vector, _: Vector, deaths: Vector, at_risk: Vector) -> Terms:
    hazard = hazard.minimum(_CERTAIN_DEATH) + 1e-300
    q = -(-hazard).expm1()
    per_q = hazard / q
    return Terms(
        (at_risk - deaths) * hazard - deaths * q.log(),
        at_risk * hazard - deaths * per_q,
        at_risk * hazard * per_q * (1 - q),
    )


def wls(hazard: Vector, _: Vector, deaths: Vector, at_risk: Vector) -> Terms:
    hazard = hazard.minimum(_CERTAIN_DEATH)
    q = -(-hazard).expm1()
    residual, rise = q - deaths / at_risk, hazard * (1 - q)
    return Terms(0.5 * residual * residual, residual * rise, rise * rise)


def cloglog(_: Vector, log_hazard: Vector, deaths: Vector, at_risk: Vector) -> Terms:
    residual = log_hazard - (-(-deaths / at_risk).log1p()).log()
    return Terms(0.5 * residual * residual, residual, residual.like(1.0))


TERMS = {POISSON: poisson, BINOMIAL: binomial, WLS: wls, CLOGLOG: cloglog}
