"""Fits, graduation and impaired lives in NumPy and SciPy, with all groups in one pass."""

import numpy as np
from scipy import linalg


def _until_converged(step, point, *rows):
    """Take scoring steps on two parameters. Groups that have converged drop out."""
    active = np.arange(len(point))
    while active.size:
        (g0, g1), (h00, h01, h11) = step(point[active], *rows)
        move = np.column_stack([h11 * g0 - h01 * g1, h00 * g1 - h01 * g0])
        move /= (h00 * h11 - h01 * h01)[:, None]
        point[active] += move
        going = move[:, 0] * g0 + move[:, 1] * g1 > 1e-10
        if not going.all():
            active, rows = active[going], [values[going] for values in rows]
    return point


def martinelle_squares(age, deaths, exposure, k=0.14):
    """Each group's least sum of squares in q, weighted by deaths, with c at 0 or more."""
    rise = np.exp(k * (age + 0.5 - 90))
    selection = 0.25 * (rise - np.exp(-k * 90)) / k
    q = deaths / (exposure + deaths / 2)

    def model(point):
        share = 1 / (1 + point[:, 1:] * selection)
        return np.exp(-(point[:, :1] + point[:, 1:] * share) * rise), share * share

    def step(point, q, weight):
        surviving, by_eta = model(point)
        by_c = surviving * rise
        score, information = weight * by_c * (q - 1 + surviving), weight * by_c * by_c
        g0, g1 = score.sum(axis=1), np.einsum("ga,ga->g", score, by_eta)
        mixed = information * by_eta
        h00, h01 = information.sum(axis=1), mixed.sum(axis=1)
        h11 = np.einsum("ga,ga->g", mixed, by_eta)
        # Where c would turn negative, it steps to 0 and eta makes up for it.
        held = point[:, 0] + (h11 * g0 - h01 * g1) / (h00 * h11 - h01 * h01) < 0
        g0, g1 = np.where(held, -point[:, 0] * h00, g0), g1 + held * h01 * point[:, 0]
        return (g0, g1), (h00, h01 * ~held, h11)

    point = _until_converged(step, np.tile([0.01, 0.25], (len(q), 1)), q, deaths)
    return np.einsum("ga,ga->g", deaths, (q - 1 + model(point)[0]) ** 2)


def banded_graduation(q, weights, smoothing, order):
    """One solve of the block-diagonal system of all the schedules."""
    steps = np.diff(np.eye(q.shape[1]), order, axis=0)
    penalty = smoothing * steps.T @ steps
    block = np.array([np.pad(np.diagonal(penalty, -k), (0, k)) for k in range(order + 1)])
    band = np.tile(block, len(q))
    band[0] += weights.ravel()
    right = (q * weights).ravel()
    return linalg.solveh_banded(
        band, right, lower=True, overwrite_ab=True, overwrite_b=True, check_finite=False
    )


def _expectancy(hazards):
    """At the first age, along the last axis."""
    surviving = np.exp(-np.cumsum(hazards, axis=-1))
    alive = surviving * np.exp(hazards)
    return np.sum((alive - surviving) / hazards, axis=-1) + surviving[..., -1] / hazards[..., -1]


def _reference_expectancies(h):
    return np.array([_expectancy(h[age:]) for age in range(len(h))])


def _five_methods(h, e, anchor, rr):
    """For a column of relative risks at one anchor age."""
    age, rate = np.arange(anchor, len(h)), rr * h[anchor]
    later, excess = h[anchor:], rate - h[anchor]
    shift = np.argmin(abs(later - rate), axis=-1, keepdims=True)
    fading = rr ** np.maximum((100 - age) / (100 - anchor), 0)
    hazards = (
        later + excess,
        later * rr,
        h[np.minimum(age + shift, len(h) - 1)],
        later * fading,
        later + excess * (e[anchor] / e[anchor:]),
    )
    return np.stack([_expectancy(each) for each in hazards], axis=-1)


def impaired_all_at_once(h, anchors, rr):
    e, out = _reference_expectancies(h), np.empty((len(anchors), 5))
    for anchor in np.unique(anchors):
        out[anchors == anchor] = _five_methods(h, e, anchor, rr[anchors == anchor, None])
    return out


def _siler(point, x):
    a1, b1, c, a2, b2 = np.exp(point.T)[:, :, None]
    young, old = a1 * np.exp(-b1 * (x + 0.5)), a2 * np.exp(b2 * (x + 0.5))
    slopes = [young, -young * b1 * (x + 0.5), c + 0 * x, old, old * b2 * (x + 0.5)]
    return young + c + old, slopes


def _heligman_pollard(point, x):
    a, b, c, d, e, f, g, h = np.exp(point.T)[:, :, None]
    shifted, away = np.log(x + b), np.log(np.maximum(x, 1e-9)) - np.log(f)
    power = np.exp(c * shifted) * np.log(a)
    young, hump, old = np.exp(power), d * np.exp(-e * away**2), g * np.exp(np.log(h) * x)
    odds, child = young + hump + old, young * power
    slopes = [child / np.log(a), child * c * b / (x + b), child * c * shifted]
    slopes += [hump, -hump * e * away**2, 2 * hump * e * away, old, old * x]
    return np.log1p(odds), [slope / (1 + odds) for slope in slopes]


def whole_life_deviances(law, start, age, deaths, exposure):
    """Damped scoring on the log scale, from one good start, a few hundred groups at a time."""
    model = {"siler": _siler, "heligman-pollard": _heligman_pollard}[law]

    def evaluate(point, deaths, exposure):
        rate, slopes = model(point, age)
        expected, slopes = exposure * rate, np.stack(slopes, axis=1) / rate[:, None]
        deviance = 2 * (deaths * np.log(deaths / expected + 1e-300) - deaths + expected).sum(axis=1)
        return (
            deviance,
            slopes @ (deaths - expected)[..., None],
            slopes * expected[:, None] @ slopes.swapaxes(1, 2),
        )

    def fit(deaths, exposure):
        point, damping = np.tile(np.log(start), (len(deaths), 1)), np.full(len(deaths), 1e-3)
        state, active = evaluate(point, deaths, exposure), np.arange(len(deaths))
        while active.size:
            deviance, score, information = (values[active] for values in state)
            damped = information * (1 + damping[active, None, None] * np.eye(len(start)))
            step = np.linalg.solve(damped, score)
            trial = evaluate(point[active] + step[..., 0], deaths[active], exposure[active])
            better = trial[0] < deviance
            point[active[better]] += step[better, :, 0]
            for values, new in zip(state, trial, strict=True):
                values[active[better]] = new[better]
            damping[active] *= np.where(better, 0.1, 10)
            active = active[(step * score).sum(axis=(1, 2)) > 1e-6]
        return state[0]

    parts = range(0, len(deaths), 250)
    with np.errstate(all="ignore"):
        return np.concatenate([fit(deaths[at : at + 250], exposure[at : at + 250]) for at in parts])


def topals_points(standard, basis, deaths, exposure):
    """Newton's steps for all areas at once. Those that have converged drop out."""
    steps = np.diff(np.eye(len(basis)), axis=0)
    penalty, products = 2 * steps.T @ steps, (basis[:, None] * basis).reshape(-1, basis.shape[1])
    points, active = np.zeros((len(deaths), len(basis))), np.arange(len(deaths))
    seen, expected = deaths @ basis.T, exposure * standard
    while active.size:
        fitted = expected * np.exp(points[active] @ basis)
        score = seen - fitted @ basis.T - points[active] @ penalty
        information = (fitted @ products.T).reshape(-1, *penalty.shape) + penalty
        move = np.linalg.solve(information, score[..., None])[..., 0]
        longest = abs(move).max(axis=1, keepdims=True)
        points[active] += move / np.maximum(longest, 1)
        if not (going := longest[:, 0] > 1e-4).all():
            active, seen, expected = active[going], seen[going], expected[going]
    return points
