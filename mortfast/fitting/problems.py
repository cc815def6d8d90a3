"""Schedules as what the optimizer takes: the usable rows, under one loss."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from mortfast.core.arrays import Array, compact, frozen, ratio
from mortfast.core.caching import cached_property
from mortfast.core.errors import DataError, plural
from mortfast.core.notes import Notes
from mortfast.fitting.curves import Curves
from mortfast.kernels.fit import rows as kernel, workspace
from mortfast.table.measures import (
    at_risk_of,
    dispersion_of,
    exposure_of,
    has_counts,
    probabilities,
    weights_of,
)
from mortfast.table.schedules import Schedules

Loss = Literal["wls", "cloglog", "poisson", "binomial", "truncated"]
LOSSES = {
    "wls": kernel.WLS,
    "cloglog": kernel.CLOGLOG,
    "poisson": kernel.POISSON,
    "binomial": kernel.BINOMIAL,
    "truncated": kernel.TRUNCATED,
}
LEAST_SQUARES = ("wls", "cloglog")


class Effect(NamedTuple):
    """`level` is empty for the slope of a column of numbers."""

    covariate: str
    level: object


@dataclass(frozen=True)
class Problem:
    """`rows` has the columns `age`, `width`, `deaths`, `size` and `weight`.

    `size` is the number at risk, the exposure under `poisson`, 1 where only rates are known, and
    the cohort under `truncated`. `dispersion` is how far record weights inflate each group's
    variances. With `effects`, the columns `effects` and `loadings` say which apply to each row.
    """

    rows: Schedules
    loss: str
    errors: int = workspace.FROM_INFORMATION
    dispersion: Array | None = None
    effects: tuple[Effect, ...] = ()

    @cached_property
    def ages_used(self) -> Array:
        """How many rows of each group have a weight."""
        weightless = np.flatnonzero(compact(self.rows["weight"]) == 0)
        if not len(weightless):
            return self.rows.sizes
        return self.rows.sizes - np.diff(np.searchsorted(weightless, self.rows.offsets))

    @property
    def has_likelihood(self) -> bool:
        return self.errors == workspace.FROM_INFORMATION

    @cached_property
    def data(self) -> workspace.Data:
        rows, none = self.rows, np.zeros((0, 0))
        return workspace.Data(
            frozen(rows.offsets, np.int64),
            frozen(rows["age"]),
            frozen(compact(rows["width"])),
            frozen(rows["deaths"]),
            frozen(rows["size"]),
            frozen(compact(rows["weight"])),
            frozen(rows.columns.get("effects", none), np.int32),
            frozen(rows.columns.get("loadings", none)),
        )

    def predicted(self, curves: Curves) -> Array:
        """Each row's rate under the Poisson loss, and otherwise its cumulative hazard."""
        rows, shift = self.rows, np.zeros(1)
        if self.effects:
            shift = (curves.effects[rows.group[:, None], rows["effects"]] * rows["loadings"]).sum(
                axis=1
            )
        return curves.over_rows(
            rows["age"], rows["width"], rows.sizes, self.loss == "poisson", shift
        )[0]

    def expected(self, curves: Curves) -> Array:
        """Each row's expected deaths."""
        rows, values = self.rows, np.nan_to_num(self.predicted(curves))
        if self.loss != "truncated":
            return rows["size"] * (values if self.loss == "poisson" else -np.expm1(-values))
        cohorts = self.cohorts
        chances = np.exp(values - cohorts.running_sums(values)) * -np.expm1(-values)
        return chances * cohorts.spread(
            cohorts.sums(rows["deaths"]) / (cohorts.sums(chances) + 1e-300)
        )

    @property
    def cohorts(self) -> Schedules:
        """Under the truncated loss, the same rows with each cohort as a group."""
        starts = np.flatnonzero(np.diff(self.rows["size"], prepend=-1))
        return replace(self.rows, labels={}, offsets=np.append(starts, self.rows.offsets[-1]))

    def deaths_in_records(self) -> Array:
        return self.rows.sums(self.rows["deaths"]) / (
            1 if self.dispersion is None else self.dispersion
        )

    def cut_short(self, kept: Array, extinct: Array | None) -> "Problem":
        """The marked rows. Under `truncated`, the later deaths of an `extinct` cohort are known to
        be all its survivors, so one endless row takes them."""
        rows = self.rows
        if extinct is not None:
            cohort = rows["size"].astype(int)
            ends = (
                ~kept & np.append(False, kept[:-1] & (cohort[1:] == cohort[:-1])) & extinct[cohort]
            )
            later = self.cohorts.running_sums(rows["deaths"], backward=True)
            weight = np.where(ends, kernel.ALL_THE_REST, 1.0)
            rows, kept = (
                rows.with_columns(deaths=np.where(ends, later, rows["deaths"]), weight=weight),
                kept | ends,
            )
        return replace(self, rows=rows.keep(kept))

    def in_records(self) -> "Problem":
        """Weighted counts, scaled down to the information that their records hold."""
        if self.dispersion is None:
            return self
        rows, names = self.rows, ["deaths"] if self.loss == "truncated" else ["deaths", "size"]
        scaled = {name: rows[name] / rows.spread(self.dispersion) for name in names}
        return replace(self, rows=rows.with_columns(**scaled), dispersion=None)

    def of_groups(self, marked: Array) -> "Problem":
        return self if marked.all() else self.take_groups(np.flatnonzero(marked))

    def take_groups(self, groups: Array) -> "Problem":
        dispersion = None if self.dispersion is None else self.dispersion[groups]
        return replace(self, rows=self.rows.take_groups(groups), dispersion=dispersion)

    def joined(self, by: Sequence[str]) -> "Problem":
        """The groups that share the labels `by` share one law."""
        rows, dispersion = self.rows.joined(by), self.dispersion
        if dispersion is not None:
            (groups, count), deaths = self.rows.regroup(by), self.rows.sums(self.rows["deaths"])
            dispersion = ratio(
                np.bincount(groups, dispersion * deaths, count),
                np.bincount(groups, deaths, count),
                1,
            )
        return replace(self, rows=rows, dispersion=dispersion)


def default_loss(rows: Schedules, measure: str) -> Loss:
    return "wls" if measure != "counts" else "binomial" if "at_risk" in rows else "poisson"


def problem_of(
    schedules: Schedules, measure: str, loss: str, weights: str | None, notes: Notes
) -> Problem:
    """`weights` is one of `WEIGHTS`, or a column of the schedules."""
    if measure != "counts" and loss not in LEAST_SQUARES:
        raise DataError(
            f"The {loss} loss needs deaths with exposure or at_risk, and {schedules.name} gives "
            f"only {measure}. Add the counts, or choose --loss wls or cloglog."
        )
    if np.isinf(compact(schedules["width"])).any():
        notes.say("The open age group has no middle, and is left out of the fit.")
        schedules = schedules.keep(np.isfinite(schedules["width"]))
    if measure == "counts":
        deaths = schedules["deaths"]
        size = exposure_of(schedules) if loss == "poisson" else at_risk_of(schedules)
    else:
        size = at_risk_of(schedules) if has_counts(schedules) else np.ones(len(schedules["age"]))
        deaths = probabilities(schedules, measure) * size
    weight = weights_of(schedules, weights or "none")
    columns = {
        "age": schedules["age"],
        "width": schedules["width"],
        "deaths": deaths,
        "size": size,
        "weight": weight,
    }
    if loss not in LEAST_SQUARES and weights in (None, "none"):
        errors = workspace.FROM_INFORMATION
    else:
        errors = workspace.FROM_COUNTS if has_counts(schedules) else workspace.FROM_RESIDUALS
    rows = _usable(replace(schedules, columns=columns), loss, "at_risk" in schedules, notes)
    return Problem(rows, loss, errors, dispersion_of(schedules))


def _usable(rows: Schedules, loss: str, has_at_risk: bool, notes: Notes) -> Schedules:
    deaths, size, weight = rows["deaths"], rows["size"], rows["weight"]
    if not (
        size.min(initial=1) > 0
        and deaths.min(initial=0) >= 0
        and compact(weight).min(initial=0) >= 0
    ):
        if missing := np.count_nonzero(np.isnan(deaths + size + weight)):
            notes.say(f"Left out of the fit: {plural(missing, 'cell')} with a missing value.")
        if unexposed := np.count_nonzero((size == 0) & (deaths > 0)):
            notes.warn(
                f"Left out of the fit: {plural(unexposed, 'cell')} with deaths but no exposure."
            )
        rows = rows.keep((size > 0) & (deaths >= 0) & (weight >= 0))
        deaths, size = rows["deaths"], rows["size"]
    if loss != "poisson" and not has_at_risk and (capped := np.count_nonzero(deaths >= size)):
        notes.say(f"q reaches 1, and is held there, in {plural(capped, 'cell')}.")
    if loss == "cloglog" and (ends := (deaths == 0) | (deaths >= size)).any():
        notes.warn(f"cloglog cannot use q = 0 or 1, so it dropped {plural(ends.sum(), 'cell')}.")
        return rows.keep(~ends)
    return rows
