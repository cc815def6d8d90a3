"""Fits, graduation and life tables in SciPy, NumPy and pandas, tuned as their expert would."""

import numpy as np
import pandas as pd
from scipy import linalg, optimize


def martinelle_fit(age, q, weight, k=0.14):
    """Weighted least squares with the Jacobian and bounds. Returns the objective and q(age)."""
    middle, root = age + 0.5, np.sqrt(weight)
    unit = np.exp(-k * 90)  # Brings both parameters near 0.1.

    def hazard(point, x):
        rise = np.exp(k * x) * unit
        share = 1 / (1 + point[1] * 0.25 * (rise - unit) / k)
        return (point[0] + point[1] * share) * rise, rise, share

    def residuals(point):
        return root * (-np.expm1(-hazard(point, middle)[0]) - q)

    def jacobian(point):
        mu, rise, share = hazard(point, middle)
        slope = root * np.exp(-mu) * rise
        return np.column_stack([slope, slope * share**2])

    fit = optimize.least_squares(residuals, [0.01, 0.25], jacobian, bounds=(0, np.inf))
    return 2 * fit.cost, lambda ages: -np.expm1(-hazard(fit.x, ages + 0.5)[0])


def _exponential(point, t, c=0.0):
    mu = np.exp(point[0] + point[1] * t + c * t * t)
    return mu, [mu, mu * t, mu * t * t]


def _perks(level, b, c, d, t):
    rise = np.exp(level + b * t)
    share = 1 / (1 + d * rise)
    mu, slope = (c + rise) * share, (1 - c * d) * rise * share**2
    return mu, [slope, slope * t, share, -mu * rise * share]


def _kannisto(level, b, c, t):
    mu, gradient = _perks(level, b, 0, 1, t)
    return mu + c, [*gradient[:2], np.ones(len(t))]


def _picked(result, *slots):
    return result[0], [result[1][slot] for slot in slots]


def _martinelle(point, t):
    rise = np.exp(1.4 * t)
    share = 1 / (1 + point[1] * 0.25 * (rise - np.exp(-0.14 * 90)) / 0.14)
    return (point[0] + point[1] * share) * rise, [rise, rise * share**2]


# Each law's hazard and gradient in decades from age 90, its start, and how many of its last
# parameters cannot be negative.
LAWS = {
    "constant": (lambda p, t: _picked(_exponential((p[0], 0), t), 0), [-2], 0),
    "gompertz": (lambda p, t: _picked(_exponential(p, t), 0, 1), [-1.7, 1], 0),
    "makeham": (lambda p, t: _picked(_perks(*p, 0, t), 0, 1, 2), [-1.7, 1, 0.005], 1),
    "kannisto": (lambda p, t: _picked(_kannisto(*p, 0, t), 0, 1), [-1.5, 1.2], 0),
    "kannisto-makeham": (lambda p, t: _kannisto(*p, t), [-1.5, 1.2, 0.005], 1),
    "beard": (lambda p, t: _picked(_perks(p[0], p[1], 0, p[2], t), 0, 1, 3), [-1.5, 1.2, 1], 1),
    "perks": (lambda p, t: _perks(*p, t), [-1.5, 1.2, 0.005, 1], 2),
    "log-quadratic": (lambda p, t: _exponential(p, t, p[2]), [-1.7, 1, 0], 0),
    "weibull": (lambda p, t: _picked(_exponential(p, 9 * np.log1p(t / 9)), 0, 1), [-1.7, 1], 0),
    "martinelle": (_martinelle, [0.01, 0.25], 2),
}


def poisson_fit(law, age, deaths, exposure, method, start=None):
    """Half the least deviance, and the standard errors there."""
    hazard, usual, bounded = LAWS[law]
    t = (age + 0.5 - 90) / 10
    total = deaths.sum()
    start = usual if start is None else start
    saturated = total - np.sum(deaths * np.log(np.maximum(deaths, 1e-300) / exposure))

    def loss(point):
        mu, gradient = hazard(point, t)
        mu = mu + 1e-300
        return (exposure @ mu - deaths @ np.log(mu) - saturated) / total, np.array(gradient) @ (
            exposure - deaths / mu
        ) / total

    bounds = [(None, None)] * (len(start) - bounded) + [(0, None)] * bounded
    options = {"ftol": 1e-10} | ({"gtol": 1e-7} if method == "L-BFGS-B" else {})
    fit = optimize.minimize(
        loss, start, jac=True, method=method, bounds=bounds if bounded else None, options=options
    )
    mu, gradient = hazard(fit.x, t)
    information = (np.array(gradient) * exposure / (mu + 1e-300)) @ np.transpose(gradient)
    return fit.fun * total, information


def banded_graduation(q, weights, smoothing, order):
    steps = np.diff(np.eye(q.shape[1]), order, axis=0)
    penalty = smoothing * steps.T @ steps
    band = np.array([np.pad(np.diagonal(penalty, -k), (0, k)) for k in range(order + 1)])
    out, right = np.empty_like(q), q * weights
    for row in range(len(q)):
        matrix = band.copy()
        matrix[0] += weights[row]
        out[row] = linalg.solveh_banded(
            matrix, right[row], lower=True, overwrite_ab=True, check_finite=False
        )
    return out


def eilers_graduation(q, weights, smoothing, order):
    from whittaker_eilers import WhittakerSmoother

    largest = weights.max()  # It takes weights up to 1.
    rows = zip(q.tolist(), (weights / largest).tolist(), strict=True)
    return np.array(
        [
            WhittakerSmoother(smoothing / largest, order, len(y), weights=w).smooth(y)
            for y, w in rows
        ]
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


def impaired_life_by_life(h, anchors, rr):
    e = _reference_expectancies(h)
    return np.array(
        [_five_methods(h, e, anchor, risk) for anchor, risk in zip(anchors, rr, strict=True)]
    )


def impaired_all_at_once(h, anchors, rr):
    e, out = _reference_expectancies(h), np.empty((len(anchors), 5))
    for anchor in np.unique(anchors):
        out[anchors == anchor] = _five_methods(h, e, anchor, rr[anchors == anchor, None])
    return out


def regional_expectancies(table, own_fit):
    """Statistics Sweden's procedure for 2011-2015. Returns e₀ by municipality and sex."""
    rows = table[table["year"].between(2010, 2015)]
    year = rows["year"].to_numpy()
    rows = rows.assign(
        deaths=rows["deaths"] * (year > 2010),
        exposure=rows["population"] * np.where(np.isin(year, (2010, 2015)), 0.5, 1),
    )
    pooled = (
        rows.groupby(["municipality", "county", "sex", "age"])[["deaths", "exposure"]]
        .sum()
        .unstack("age")
    )
    fitted, ages = {}, np.arange(80, 100)
    donors = [pooled.groupby(["county", "sex"]).sum(), pooled.loc[own_fit].droplevel("county")]
    for counts in donors:
        for key, deaths, exposure in zip(
            counts.index,
            counts["deaths"][ages].to_numpy(),
            counts["exposure"][ages].to_numpy(),
            strict=True,
        ):
            q = np.minimum(deaths / np.maximum(exposure + deaths / 2, 1e-9), 1)
            fitted[key] = martinelle_fit(ages, q, deaths, k=0.12)[1](np.arange(90, 116))
    deaths, exposure = (pooled[name].to_numpy()[:, :90] for name in ("deaths", "exposure"))
    young = np.minimum(deaths / (exposure + deaths / 2 * (np.arange(90) > 0)), 1)
    young = pd.DataFrame(young).ffill(axis=1).to_numpy()
    q = np.hstack(
        [
            young,
            [
                fitted[town if town in own_fit else county, sex]
                for town, county, sex in pooled.index
            ],
        ]
    )
    alive = np.cumprod(np.hstack([np.ones((len(q), 1)), 1 - q[:, :-1]]), axis=1)
    lived = alive * (1 - q / 2)
    lived[:, 0], lived[:, -1] = 1 - 0.87 * q[:, 0], lived[:, -1] / q[:, -1]
    return pd.Series(lived.sum(axis=1), pooled.index)
