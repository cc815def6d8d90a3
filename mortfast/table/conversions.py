"""Between q, the probability of dying in an interval, and m, its central death rate."""

import numpy as np

from mortfast.core.arrays import Array, compact


def wide_rows(width: Array) -> Array:
    """The closed groups of more than a year. In all others, deaths fall at the middle."""
    if not np.fmax.reduce(compact(width), initial=0) > 1:
        return np.arange(0)
    return np.flatnonzero((width > 1) & np.isfinite(width))


def years_before_dying(qx: Array, age: Array, width: Array) -> Array:
    """a, by Greville's rule, in a form that stays within a wide group however high q is."""
    ageing = np.select([age < 1, age < 5], [-1.5, -0.33], 0.095)
    fall = -np.log1p(-np.minimum(qx, 1 - 1e-12)) - ageing * width * (1 - qx)
    fall = np.where(abs(fall) < 1e-5, 1e-5, fall)
    return width * (1 / fall - 1 / np.expm1(fall))


def m_from_q(qx: Array, age: Array, width: Array) -> Array:
    ax, wide = width / 2, wide_rows(width)
    ax[wide] = years_before_dying(qx[wide], age[wide], width[wide])
    with np.errstate(invalid="ignore"):
        return qx / (width - (width - ax) * qx)


def q_from_m(mx: Array, age: Array, width: Array) -> Array:
    with np.errstate(invalid="ignore"):
        qx = np.minimum(mx * width / (1 + mx * width / 2), 1)
    if len(wide := wide_rows(width)):
        rate, age, width = mx[wide], age[wide], width[wide]
        low, high = 0 * rate, np.ones(len(wide))
        for _ in range(55):
            middle = (low + high) / 2
            below = m_from_q(middle, age, width) < rate
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        qx[wide] = low
    return qx
