"""Schedules as what the optimizer takes: the usable rows, under one loss."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mortfast.core.arrays import Array, frozen
from mortfast.core.errors import DataError, UsageError, plural
from mortfast.core.results import Notes
from mortfast.kernels import fitting, losses
from mortfast.laws.curves import Curves
from mortfast.table.measures import (
    at_risk_of,
    dispersion_of,
    exposure_of,
    has_counts,
    probabilities,
)
from mortfast.table.schedules import Schedules

LOSSES = {
    "wls": losses.WLS,
    "cloglog": losses.CLOGLOG,
    "poisson": losses.POISSON,
    "binomial": losses.BINOMIAL,
    "truncated": losses.TRUNCATED,
}
LEAST_SQUARES = ("wls", "cloglog")
WEIGHTS = ("none", "deaths", "deaths-squared", "exposure")


@dataclass(frozen=True)
class Problem:
    """`rows` has the columns `middle`, `width`, `deaths`, `size` and `weight`.

    `size` is the number at risk, the exposure under `poisson`, 1 where only rates are known, and
    the cohort under `truncated`. `dispersion` is how far record weights inflate each group's
    variances.
    """

    rows: Schedules
    loss: str
    errors: int = fitting.FROM_INFORMATION
    dispersion: Array | None = None

    @cached_property
    def ages_used(self) -> Array:
        """How many rows of each group have a weight."""
        weightless = np.flatnonzero(self.rows["weight"] == 0)
        return self.rows.sizes - np.diff(np.searchsorted(weightless, self.rows.offsets))

    @property
    def has_likelihood(self) -> bool:
        return self.errors == fitting.FROM_INFORMATION

    def kernel_rows(self, on_log_age: bool = False) -> fitting.Rows:
        rows = self.rows
        times = np.log(rows["middle"]) if on_log_age else rows["middle"]
        width, deaths, size, weight = (
            frozen(rows[n]) for n in ("width", "deaths", "size", "weight")
        )
        return frozen(times), width, deaths, size, weight

    def expected(self, curves: Curves) -> Array:
        """Each row's expected deaths or, where people are at risk, its cumulative hazard."""
        rows = self.rows
        hazard = np.nan_to_num(curves.hazards(rows["middle"], rows.sizes)[0])
        if self.loss != "truncated":
            return hazard * rows["size" if self.loss == "poisson" else "width"]
        starts = np.flatnonzero(np.diff(rows["size"], prepend=-1))
        cohorts = replace(rows, offsets=np.append(starts, len(hazard)))
        steps = hazard * rows["width"]
        chances = np.exp(steps - cohorts.running_sums(steps)) * -np.expm1(-steps)
        return chances * cohorts.spread(
            cohorts.sums(rows["deaths"]) / (cohorts.sums(chances) + 1e-300)
        )

    def in_records(self) -> "Problem":
        """Weighted counts, scaled down to the information that their records hold."""
        if self.dispersion is None:
            return self
        rows, names = self.rows, ["deaths"] if self.loss == "truncated" else ["deaths", "size"]
        scaled = {name: rows[name] / rows.spread(self.dispersion) for name in names}
        return replace(self, rows=rows.with_columns(**scaled), dispersion=None)

    def of_groups(self, groups: Array) -> "Problem":
        dispersion = None if self.dispersion is None else self.dispersion[groups]
        return replace(self, rows=self.rows.keep_groups(groups), dispersion=dispersion)


def default_loss(found: Schedules, measure: str) -> str:
    return "wls" if measure != "counts" else "binomial" if "at_risk" in found else "poisson"


def problem_of(
    found: Schedules, measure: str, loss: str, weights: str | None, notes: Notes
) -> Problem:
    """`weights` is one of `WEIGHTS`, or a column of the schedules."""
    if measure != "counts" and loss not in LEAST_SQUARES:
        raise DataError(
            f"The {loss} loss needs deaths with exposure or at_risk, and {found.name} gives only "
            f"{measure}. Add the counts, or choose --loss wls or cloglog."
        )
    if (is_open := np.isinf(found["width"])).any():
        notes.say("The open age group has no middle, and is left out of the fit.")
        found = found.keep(~is_open)
    if measure == "counts":
        deaths = found["deaths"]
        size = exposure_of(found) if loss == "poisson" else at_risk_of(found)
    else:
        size = at_risk_of(found) if has_counts(found) else np.ones(len(found["age"]))
        deaths = probabilities(found, measure) * size
    weight = weights_of(found, weights or "none")
    usable = _usable(found, deaths, size, loss, notes) & (weight >= 0)
    columns = {
        "middle": found["age"] + found["width"] / 2,
        "deaths": deaths,
        "size": size,
        "weight": weight,
    }
    rows = replace(found, columns={"age": found["age"], "width": found["width"], **columns})
    if loss not in LEAST_SQUARES and weights in (None, "none"):
        errors = fitting.FROM_INFORMATION
    else:
        errors = fitting.FROM_COUNTS if has_counts(found) else fitting.FROM_RESIDUALS
    return Problem(rows.keep(usable), loss, errors, dispersion_of(found))


def weights_of(found: Schedules, weights: str) -> Array:
    if weights == "none":
        return np.ones(len(found["age"]))
    if weights in found:
        found.refuse(found[weights] < 0, f"the weight {weights} is negative. Mend the cell.")
        return found[weights]
    if weights == "deaths-squared" and "deaths" in found:
        return found["deaths"] ** 2
    if weights == "exposure" and has_counts(found):
        return exposure_of(found)
    raise UsageError(
        f"--weights {weights} needs a column that {found.name} does not have. Name one of its "
        f"columns, or choose from: {', '.join(WEIGHTS)}."
    )


def _usable(found: Schedules, deaths: Array, size: Array, loss: str, notes: Notes) -> Array:
    usable = (size > 0) & (deaths >= 0)
    if not usable.all():
        if missing := np.count_nonzero(np.isnan(deaths) | np.isnan(size)):
            notes.say(f"Left out of the fit: {plural(missing, 'cell')} with a missing value.")
        if unexposed := np.count_nonzero((size == 0) & (deaths > 0)):
            notes.warn(
                f"Left out of the fit: {plural(unexposed, 'cell')} with deaths but no exposure."
            )
    if (
        loss != "poisson"
        and "at_risk" not in found
        and (capped := np.count_nonzero(usable & (deaths >= size)))
    ):
        notes.say(f"q reaches 1, and is held there, in {plural(capped, 'cell')}.")
    if loss == "cloglog" and (ends := usable & ((deaths == 0) | (deaths >= size))).any():
        notes.warn(f"cloglog cannot use q = 0 or 1, so it dropped {plural(ends.sum(), 'cell')}.")
        return usable & ~ends
    return usable
