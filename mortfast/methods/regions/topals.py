"""De Beer's TOPALS, in the Poisson form of Gonzaga and Schmertmann.

An area's ln m is a standard's ln m + Bα, where Bα is a broken line with the heights α at seven
ages. α maximises the Poisson log-likelihood, less the sum of the squared steps from each α to the
next.
"""

from typing import Any, NamedTuple

import numpy as np

from mortfast.core.arrays import Array, compact, constant, frozen
from mortfast.core.errors import DataError
from mortfast.core.notes import Notes
from mortfast.core.threads import in_slices
from mortfast.kernels import topals as kernel
from mortfast.kernels.topals import AGES
from mortfast.table.match import require_partners
from mortfast.table.reference import Reference
from mortfast.table.schedules import Schedules

KNOTS = np.array([0, 1, 10, 20, 40, 70, 99])
LAST_AGE = int(KNOTS[-1])
MOST_STEPS = 100
# The covariance of α among real areas: they differ most at young ages, and alike at neighbouring
# knots.
_SPREADS = np.array([0.2, 0.2, 0.2, 0.2, 0.18, 0.13, 0.08])
USUAL_SPREAD = np.outer(_SPREADS, _SPREADS) * 0.8 ** abs(np.arange(7) - np.arange(7)[:, None])
_FINE_KNOTS = np.array([0, 1, 3, 6, 10, 13, 16, 19, 22, *range(25, 100, 5), LAST_AGE])
_FINE_STEP = 0.2  # How far a standard's departure may be expected to move from one to the next.
_UNKNOWN_LEVEL = 0.3  # The spread of an area's log level, where it has no death to show it.
_LAW_FROM = 85  # The ages from which the slope of Kannisto's law is taken.
_AS_GOOD_AS_KNOWN = 1e5  # Deaths, for a rate that is given without any.


def hats(knots: Array) -> Array:
    """B, with a row for each knot and a column for each age."""
    return np.array([np.interp(np.arange(AGES), knots, row) for row in np.eye(len(knots))])


def roughness(count: int) -> Array:
    """The sum of the squared steps is α·roughness·α."""
    steps = np.diff(np.eye(count), axis=0)
    return steps.T @ steps


def with_old_age_law(rates: Array) -> Array:
    """Beyond the last knot, continue each row by Kannisto's law: a straight line in the logit."""
    logits = -np.log(1 / np.minimum(rates[:, _LAW_FROM : LAST_AGE + 1], 0.9) - 1)
    slopes = np.polyfit(np.arange(logits.shape[1]), logits.T, 1)[0].clip(0)
    law = 1 / (1 + np.exp(-logits[:, -1:] - slopes[:, None] * np.arange(AGES - LAST_AGE)))
    return np.hstack([rates[:, :LAST_AGE], rates[:, LAST_AGE, None] * law / law[:, :1]])


def _typical() -> Array:
    """A modern schedule. It gives a standard its shape where the data are too few, or too
    coarse."""
    age = np.arange(AGES) + 0.5
    young = 0.004 * (age < 1) + 5e-4 * np.exp(-0.4 * age) + 6e-5 + 3e-4 / (1 + np.exp(16.5 - age))
    return (young + 1 / (1 + np.exp(11.6 - 0.112 * age)))[None]


class Fitted(NamedTuple):
    """Each area's α and its covariance, about the rates `standards[standard_of]`."""

    points: Array
    covariances: Array
    standards: Array
    standard_of: Array


class Fitter:
    """Holds each area's α, so that a fit under a new prior goes on from the last."""

    def __init__(
        self,
        rows: Schedules,
        standards: Array,
        standard_of: Array,
        threads: int | None,
        knots: Array = KNOTS,
    ) -> None:
        counts = {name: frozen(rows[name]) for name in ("age", "width", "deaths", "exposure")}
        which = frozen(standard_of, np.int64)
        self._areas = kernel.Areas(
            frozen(rows.offsets, np.int64), **counts, standards=frozen(standards), standard_of=which
        )
        self._knots, self._threads, count = knots, threads, len(knots)
        self.fitted = Fitted(
            np.zeros((len(rows), count)), np.empty((len(rows), count, count)), standards, which
        )

    def run(
        self, means: Array, mean_of: Array, precisions: Array, precision_of: Array, steps: int
    ) -> Fitted:
        knots, count = self._knots, len(self._knots)
        priors = kernel.Priors(
            frozen(means),
            frozen(mean_of, np.int64),
            frozen(precisions),
            frozen(precision_of, np.int64),
        )
        place = np.interp(np.arange(AGES), knots, np.arange(count))
        knot = np.minimum(place.astype(np.int64), count - 2)

        def fit(first: int, stop: int) -> None:
            work = kernel.Work(
                knot, place - knot, np.empty(AGES), np.empty(AGES), np.empty((count + 2, count))
            )
            kernel.fit_areas(
                self._areas, knots, priors, steps, (first, stop), work, *self.fitted[:2]
            )

        in_slices(fit, len(mean_of), self._threads, grain=500)
        return self.fitted


def _penalised(fitter: Fitter, rows: Schedules, penalty: Array) -> tuple[Fitted, Array, Array]:
    """An area with no death, or no one alive, has no best level. It is drawn toward the
    standard's."""
    deaths, exposure = rows["deaths"], rows["exposure"]
    unused = rows.keep(rows["age"] > LAST_AGE)
    is_blank = (rows.sums(deaths) <= unused.sums(unused["deaths"]) + 1e-9) | (
        rows.sums(exposure) == 0
    )
    precisions = np.array([penalty, penalty + np.eye(len(penalty)) / _UNKNOWN_LEVEL**2])
    fitted = fitter.run(
        np.zeros((1, len(penalty))), np.zeros(len(rows)), precisions, is_blank, MOST_STEPS
    )
    return fitted, precisions, is_blank.view(np.uint8)


def topals(rows: Schedules, standards: Array, standard_of: Array, threads: int | None) -> Fitted:
    """The errors are those of sampling, and the penalty's bias where areas differ in the usual way.

    The penalty itself, taken as a prior, would allow far more, and give needlessly wide intervals.
    """
    fitter = Fitter(rows, standards, standard_of, threads)
    fitted, precisions, which = _penalised(fitter, rows, 2 * roughness(len(KNOTS)))
    excess = precisions - precisions @ USUAL_SPREAD @ precisions

    def correct(first: int, stop: int) -> None:
        covariances = fitted.covariances[first:stop]
        covariances -= covariances @ excess[which[first:stop]] @ covariances

    in_slices(correct, len(rows), threads, grain=2000)
    return fitted


def graduated(rows: Schedules, about: Array | None = None, which: Array | None = None) -> Array:
    """Smooth rates at single ages, from pooled counts: the same model, with many more knots."""
    about = _typical() if about is None else about
    fitter = Fitter(rows, about, np.zeros(len(rows)) if which is None else which, 1, _FINE_KNOTS)
    fitted = _penalised(fitter, rows, roughness(len(_FINE_KNOTS)) / _FINE_STEP**2)[0]
    return with_old_age_law(about[fitted.standard_of] * np.exp(fitted.points @ hats(_FINE_KNOTS)))


def given_standards(source: Any, rows: Schedules, notes: Notes) -> tuple[Array, Array]:
    """The user's rates at single ages, and which of them each area takes."""
    rates = Reference.read(source, notes, "Standard").rates
    which, first = require_partners(rows, rates, strictly=True), int(rows["age"].min())
    rates = rates.keep((rates["mx"] > 0) & (rates["age"] <= LAST_AGE))
    require_whole_ages(rates)
    youngest, oldest = rates.extremes(rates["age"])
    if not ((youngest <= first + 1) & (oldest >= min(rows["age"].max(), _LAW_FROM) - 5)).all():
        raise DataError(
            f"{rates.name} does not cover the ages of {rows.name}, from {first}. Give a longer "
            "standard, or choose fewer ages with --ages."
        )
    deaths = constant(_AS_GOOD_AS_KNOWN, len(rates["age"]))
    standards = graduated(rates.with_columns(deaths=deaths, exposure=deaths / rates["mx"]))
    single = rates.keep(rates["width"] == 1)
    standards[single.group, single["age"].astype(int)] = single["mx"]
    if (single.sums(single["age"] >= first) <= LAST_AGE - first).any():
        notes.say(f"Where {rates.name} has no positive rate for a single age, it is interpolated.")
    return with_old_age_law(standards), which


def require_whole_ages(rows: Schedules) -> None:
    age, width = rows["age"], compact(rows["width"])
    rows.refuse(
        (np.floor(age) != age) | (np.floor(width) != width),
        "this smoothing needs whole years of age. Sum the counts with --age-groups.",
    )
