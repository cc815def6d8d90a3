"""Slow, obvious twins of the life-table, graduation and impairment kernels."""

import numpy as np
from scipy import linalg


def life_expectancies(qx, ax, width):
    """The last row is open, and its a is its life expectancy."""
    alive, lived = [1.0], []
    for q, a, w in zip(qx[:-1], ax[:-1], width[:-1], strict=True):
        lived.append(alive[-1] * (q * a + (1 - q) * w))
        alive.append(alive[-1] * (1 - q))
    lived.append(alive[-1] * ax[-1])
    return np.array([sum(lived[row:]) / alive[row] for row in range(len(qx))])


def steps(size, order):
    return np.diff(np.eye(size), order, axis=0)


def stacked_qr(y, weights, penalty_rows):
    """The fitted values and the triangle R. The heavy rows go first, which QR needs."""
    rows = np.vstack([penalty_rows, np.diag(np.sqrt(weights))])
    right = np.concatenate([np.zeros(len(penalty_rows)), np.sqrt(weights) * np.nan_to_num(y)])
    order = np.argsort(-abs(rows).max(axis=1), kind="stable")
    q, r = linalg.qr(rows[order], mode="economic")
    return linalg.solve_triangular(r, q.T @ right[order]), r


def poisson_graduation(deaths, exposure, penalty_rows):
    fitted = np.log((deaths + 0.5) / exposure)
    for _ in range(60):
        expected = exposure * np.exp(fitted)
        fitted, r = stacked_qr(fitted + deaths / expected - 1, expected, penalty_rows)
    return fitted, r


def restricted_deviance(y, weights, penalty_rows, poisson=False):
    """−2 log of the restricted likelihood, less constants. For Poisson, deaths and exposures."""
    fitted, r = (poisson_graduation if poisson else stacked_qr)(y, weights, penalty_rows)
    spectrum = linalg.svdvals(penalty_rows)[: np.linalg.matrix_rank(penalty_rows)]
    roughness = np.sum((penalty_rows @ fitted) ** 2)
    if poisson:
        misfit = 2 * np.sum(weights * np.exp(fitted) - y * fitted) + roughness
    else:
        misfit = len(spectrum) * np.log(weights @ (y - fitted) ** 2 + roughness)
    return misfit + 2 * np.log(abs(np.diag(r))).sum() - 2 * np.log(spectrum).sum()


def expectancy(hazards, first_width=1.0):
    alive, total = 1.0, 0.0
    for year, hazard in enumerate(hazards):
        surviving = np.exp(-hazard * (first_width if year == 0 else 1))
        total, alive = total + alive * (1 - surviving) / hazard, alive * surviving
    return total + alive / hazards[-1]


def impaired_hazards(method, h, anchor, rr, parity=100):
    """From the anchor age on, for a reference `h` that starts at age 0."""
    first = int(anchor)
    ages, rate = np.maximum(np.arange(first, len(h)), anchor), rr * h[first]
    if method == "rate-up":
        shifts = range(len(h) - first) if rr >= 1 else range(0, -first - 1, -1)
        shift = min(shifts, key=lambda k: abs(h[first + k] - rate))
        return h[np.minimum(np.arange(first, len(h)) + shift, len(h) - 1)]
    e = np.array([expectancy(h[int(age) :], 1 - age % 1) for age in ages])
    return {
        "edr": h[first:] + rate - h[first],
        "rr": h[first:] * rr,
        "ldr": h[first:] * rr ** np.maximum(1 - (ages - anchor) / (parity - anchor), 0),
        "ple": h[first:] + (rate - h[first]) * e[0] / e,
    }[method]
