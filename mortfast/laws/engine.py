"""Fit one law to every group of a problem, and judge each fit."""

from dataclasses import replace

import numpy as np

from mortfast.core.arrays import Array, frozen, ratio
from mortfast.core.threads import in_slices
from mortfast.kernels import fitting
from mortfast.kernels.laws import LOG_QUADRATIC
from mortfast.kernels.workspace import LANES, PARAMETERS, STATE_ROWS, WORK_ROWS
from mortfast.laws import curves
from mortfast.laws.catalogue import Law, Point
from mortfast.laws.curves import Curves
from mortfast.laws.problems import LEAST_SQUARES, LOSSES, Problem
from mortfast.table.schedules import Schedules

_USUAL_SLOPE, _USUAL_HAZARD_AT_90 = 0.1, 0.18
_WEAK_SLOPE_ERROR = 0.02  # With a slope less certain than this, a loss may have several minima.
_FEW_DEATHS = 40  # A likelihood has them only below this, doubled for each parameter.
_FEW_SPARE_AGES, _FEW_YEARS = 2, 5
_HORIZON, _ABSURD_HAZARD = 120.0, 20.0


def fit_curves(
    problem: Problem, law: Law, threads: int | None, nested: Curves | None = None
) -> Curves:
    """Given the fits of a `nested` law, the search goes on from there, and looks nowhere else
    unless it fails."""
    search = _Search(problem, law, threads)
    starts = search.starts()
    first = starts.pop(0)
    if nested is not None:
        first = [np.where(nested.ok, *pair) for pair in zip(nested.points.T, first, strict=True)]
    search.run(first, search.fittable)
    if (weak := search.fittable & search.is_weak(only_if_failed=nested is not None)).any():
        for start in starts:
            search.run(start, weak)
    return _judged(search.curves(), problem)


class _Search:
    """The best fit so far for each group."""

    def __init__(self, problem: Problem, law: Law, threads: int | None) -> None:
        self._problem, self._law, self._threads = problem, law, threads
        self._rows = problem.kernel_rows(law.on_log_age)
        self._offsets = frozen(problem.rows.offsets, np.int64)
        self._slots = frozen([law.parameters[name].slot for name in law.free], np.int64)
        self._bounds = np.repeat([[-np.inf], [np.inf]], PARAMETERS, axis=1)
        for parameter in law.parameters.values():
            self._bounds[:, parameter.slot] = parameter.bounds
        count, free = len(problem.rows), len(law.free)
        self._deaths, self._middles, self._levels, self._slopes = self._crude_lines()
        self._centres = frozen(self._middles * law.is_centred)
        self._enough_ages = problem.ages_used >= max(
            1, free + (problem.errors == fitting.FROM_RESIDUALS)
        )
        self.fittable = self._enough_ages & (self._deaths > 0)
        self._points = np.full((count, PARAMETERS), np.nan)
        self._covariances = np.full((count, free, free), np.nan)
        self._values = np.full(count, np.inf)
        self._converged = np.zeros(count, bool)

    def _crude_lines(self) -> Array:
        lines = np.empty((4, len(self._problem.rows)))
        per_time = 90 if self._law.on_log_age else 1
        loss, slope = LOSSES[self._problem.loss], _USUAL_SLOPE * per_time

        def work(first: int, stop: int) -> None:
            part = np.empty((4, stop - first))
            fitting.crude_lines(self._rows, self._offsets[first : stop + 1], loss, slope, part)
            lines[:, first:stop] = part

        in_slices(work, lines.shape[1], self._threads, grain=8192)
        if self._problem.loss == "truncated":  # No one's number at risk is known.
            age = np.exp(lines[1]) if self._law.on_log_age else lines[1]
            lines[2] = np.log(_USUAL_HAZARD_AT_90) + 0.085 * (np.clip(age, 30, 110) - 90)
            lines[3] = slope
        return lines

    def starts(self) -> list[Point]:
        law = self._law
        with np.errstate(all="ignore"):
            starts = law.starts(self._levels, self._slopes)
            return (
                starts
                if law.is_centred
                else [law.uncentred(start, self._middles) for start in starts]
            )

    def run(self, start: Point, chosen: Array) -> None:
        groups, law = np.flatnonzero(chosen), self._law
        points = np.empty((len(groups), PARAMETERS))
        for slot, value in enumerate(start):
            points[:, slot] = np.clip(
                value[groups] if np.ndim(value) else value, *self._bounds[:, slot]
            )
        for name, value in law.fixed.items():
            points[:, law.parameters[name].slot] = law.parameters[name].stored(value)
        model = law.formula, LOSSES[self._problem.loss], self._slots, self._bounds
        data = self._rows, self._offsets, self._centres
        out = self._points, self._covariances, self._values, self._converged
        longest = int(self._problem.rows.sizes.max(initial=0))

        def work(first: int, stop: int) -> None:
            scratch = np.empty((WORK_ROWS, longest + LANES)), np.empty((STATE_ROWS, PARAMETERS))
            errors, part = self._problem.errors, slice(first, stop)
            fitting.fit_groups(model, errors, data, groups[part], points[part], scratch, out)

        in_slices(work, len(groups), self._threads, grain=1 + 8000 // (longest + 1))

    def is_weak(self, only_if_failed: bool) -> Array:
        """Whether a group's fit may be a false minimum."""
        law, weak = self._law, ~self._converged
        if only_if_failed or not law.is_centred:
            return weak | (not only_if_failed)
        name = next((name for name in ("b", "k") if name in law.free), None)
        if name is None or (
            len(law.free) < 3 and law.formula == LOG_QUADRATIC and self._problem.loss != "wls"
        ):
            return weak
        index = law.free.index(name)
        error = np.sqrt(abs(self._covariances[:, index, index])) / (90 if law.on_log_age else 1)
        doubtful = ~(error < _WEAK_SLOPE_ERROR)
        if self._problem.has_likelihood and self._problem.loss != "truncated":
            doubtful &= self._deaths < _FEW_DEATHS << len(law.free)
        return weak | doubtful

    def curves(self) -> Curves:
        problem = self._problem
        status = np.where(
            self._converged & np.isfinite(self._values), curves.OK, curves.NO_CONVERGENCE
        )
        status[~self._enough_ages] = curves.TOO_FEW_AGES
        status[~(self._deaths > 0) & (problem.rows.sizes > 0)] = curves.NO_DEATHS
        objective = self._values * (2 if problem.loss in LEAST_SQUARES else 1)
        if problem.has_likelihood and problem.loss != "truncated":
            objective = objective - self._likelihood_constants()
        if problem.dispersion is not None and problem.errors != fitting.FROM_RESIDUALS:
            self._covariances *= problem.dispersion[:, None, None]
        found = Curves(self._law, self._points, self._centres, self._covariances, objective, status)
        found.erase(~found.ok)
        if problem.errors != fitting.FROM_RESIDUALS:
            return found
        from scipy.special import stdtrit

        return replace(found, quantiles=stdtrit(problem.ages_used - len(self._slots), 0.975))

    def _likelihood_constants(self) -> Array:
        constants, loss = np.empty(len(self._values)), LOSSES[self._problem.loss]

        def work(first: int, stop: int) -> None:
            fitting.likelihood_constants(
                self._rows, self._offsets[first : stop + 1], loss, constants[first:stop]
            )

        in_slices(work, len(constants), self._threads, grain=4096)
        return constants


def _judged(found: Curves, problem: Problem) -> Curves:
    """Mark the fits that converged, but should not be believed."""
    law, status = found.law, found.status
    if "a" in law.free:  # The printed formula must give the fitted hazards back.
        level = found.value("a")
        status[found.ok & ~((level > 1e-290) & (level < 1e290))] = curves.IMPLAUSIBLE
    scant = np.flatnonzero(found.ok & (problem.ages_used - len(law.free) <= _FEW_SPARE_AGES))
    if len(scant):
        hazard, _ = found.take(scant).hazards(
            np.full(len(scant), _HORIZON), np.ones(len(scant), int)
        )
        status[scant[hazard > _ABSURD_HAZARD]] = curves.IMPLAUSIBLE
    if problem.loss == "truncated":
        unpinned = (status == curves.NO_CONVERGENCE) | (found.ok & ~_is_pinned(found, problem.rows))
        status[unpinned | (status == curves.TOO_FEW_AGES)] = curves.WINDOW_TOO_SHORT
    return found


def _is_pinned(found: Curves, rows: Schedules) -> Array:
    """A short window shows how deaths rise or fall, but not the level of the hazard."""
    mean_ages = ratio(rows.sums(rows["deaths"] * rows["middle"]), rows.sums(rows["deaths"]), 0)
    with np.errstate(all="ignore"):
        hazard, lower, _ = found.bands(mean_ages, np.ones(len(rows), int))
    youngest, oldest = np.full(len(rows), np.inf), np.zeros(len(rows))
    np.minimum.at(youngest, rows.group, rows["middle"])
    np.maximum.at(oldest, rows.group, rows["middle"])
    # Over a few years the standard error itself is unreliable, so more is asked of it.
    return lower > hazard / np.where(oldest - youngest < _FEW_YEARS, 1.25, 3)
