"""Slow, obvious twins of the kernels behind `mortfast.arrays`."""

from collections import Counter

import numpy as np
from scipy import optimize
from scipy.special import xlogy


def life_spans(births, deaths):
    """How many have each year of birth and life span in months, from Python's dates."""
    spans = Counter()
    for born, died in zip(births, deaths, strict=True):
        spans[born.year, 12 * (died.year - born.year) + died.month - born.month] += 1
    return spans


def nelson_aalen(exit, died, entry):
    """A row for each age of death: the age, deaths, at risk, hazard, its error, and survival."""
    rows = []
    hazard, variance, survival = 0.0, 0.0, 1.0
    for age in sorted(set(exit[died])):
        dying = died & (exit == age)
        deaths = dying.sum()
        at_risk = (((entry < age) & (exit >= age)) | dying).sum()
        hazard += deaths / at_risk
        variance += deaths * (at_risk - deaths) / at_risk**3
        survival *= 1 - deaths / at_risk
        rows.append([age, deaths, at_risk, hazard, variance**0.5, survival])
    return np.array(rows).reshape(-1, 6)


def person_years(entry, exit, died, age):
    """The deaths and the exposure at one age."""
    lived = np.maximum(np.minimum(exit, age + 1) - np.maximum(entry, age), 0)
    last_age = np.where(exit > entry, np.ceil(exit) - 1, np.floor(exit))
    return (died & (last_age == age)).sum(), lived.sum()


def lee_carter_deviance(deaths, exposure):
    """The least that a general optimizer finds, from the singular value decomposition."""
    ages = len(deaths)
    logs = np.log((deaths + 0.5) / exposure)
    level = logs.mean(axis=1)
    left, sizes, right = np.linalg.svd(logs - level[:, None])

    def residuals(point):
        a, b, k = np.split(point, [ages, 2 * ages])
        fitted = exposure * np.exp(a[:, None] + np.outer(b, k))
        parts = 2 * (xlogy(deaths, deaths / fitted) - deaths + fitted)
        return (np.sign(deaths - fitted) * np.sqrt(np.maximum(parts, 0))).ravel()

    start = np.concatenate([level, left[:, 0], sizes[0] * right[0]])
    return 2 * optimize.least_squares(residuals, start, ftol=1e-13, xtol=1e-13).cost


def crude_line(middle, deaths, exposure, usual_slope):
    """The mean age at death, and the log hazard and its slope there after one Newton step."""
    centre = np.average(middle, weights=deaths)
    expected = exposure * np.exp(usual_slope * middle)
    mean = np.average(middle, weights=expected)
    variance = np.average((middle - mean) ** 2, weights=expected)
    change = np.clip((centre - mean) / variance, -2 * usual_slope, usual_slope)
    level = np.log(deaths.sum() / expected.sum()) + usual_slope * centre
    return centre, level - change * (mean - centre) / 2, usual_slope + change
