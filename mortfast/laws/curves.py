"""One law, fitted to many groups: its parameters and its hazards, with their errors."""

from dataclasses import dataclass, replace

import numpy as np

from mortfast.core.arrays import Array, frozen, offsets_of
from mortfast.core.intervals import Z, on_log_scale
from mortfast.kernels.fitting import evaluate_groups
from mortfast.kernels.workspace import PARAMETERS, WORK_ROWS
from mortfast.laws.catalogue import Law

STATUSES = ("ok", "no_deaths", "too_few_ages", "no_convergence", "implausible", "window_too_short")
OK, NO_DEATHS, TOO_FEW_AGES, NO_CONVERGENCE, IMPLAUSIBLE, WINDOW_TOO_SHORT = range(len(STATUSES))
_COMPLEX_STEP = 1e-40


@dataclass(frozen=True)
class Curves:
    """Each array has one row for each group. `covariances` are those of the free parameters, and
    `quantiles` turn standard errors into 95% margins. A group with no fit holds NaN."""

    law: Law
    points: Array
    centres: Array
    covariances: Array
    objective: Array
    status: Array
    quantiles: Array | float = Z

    @classmethod
    def known(cls, law: Law) -> "Curves":
        """The one curve of a law whose parameters are all fixed."""
        point = np.zeros((1, PARAMETERS))
        for name, value in law.fixed.items():
            point[0, law.parameters[name].slot] = law.parameters[name].stored(value)
        return cls(law, point, np.zeros(1), np.zeros((1, 0, 0)), np.zeros(1), np.full(1, OK))

    @property
    def ok(self) -> Array:
        return self.status == OK

    @property
    def slots(self) -> list[int]:
        return [self.law.parameters[name].slot for name in self.law.free]

    def take(self, groups: Array) -> "Curves":
        arrays = {n: v[groups] for n, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]

    def erase(self, groups: Array) -> None:
        self.points[groups] = self.covariances[groups] = self.objective[groups] = np.nan

    def value(self, name: str) -> Array:
        if name in self.law.fixed:
            return np.where(np.isnan(self.objective), np.nan, self.law.fixed[name])
        with np.errstate(all="ignore"):
            return self.law.parameters[name].printed(list(self.points.T), self.centres)

    def error(self, name: str) -> Array:
        """By the delta method. A complex step gives the derivatives to full precision."""
        if name in self.law.fixed:
            return 0 * self.value(name)
        parameter, slopes = self.law.parameters[name], {}
        with np.errstate(all="ignore"):
            for index, slot in enumerate(self.slots):
                point = list(self.points.T)
                point[slot] = point[slot] + _COMPLEX_STEP * 1j
                if np.iscomplexobj(value := parameter.printed(point, self.centres)):
                    slopes[index] = value.imag / _COMPLEX_STEP
            scale = sum(abs(slope) for slope in slopes.values()) + 1e-300  # Squares may underflow.
            slopes = {index: slope / scale for index, slope in slopes.items()}
            variance = sum(
                slopes[i] * slopes[j] * self.covariances[:, i, j] for i in slopes for j in slopes
            )
            return np.minimum(scale * np.sqrt(abs(variance)), 1e300)

    def estimates(self, name: str) -> dict[str, Array]:
        value, error = self.value(name), self.error(name)
        if self.law.parameters[name].is_positive:
            lower, upper = on_log_scale(value, error, self.quantiles)
        else:
            lower, upper = value - self.quantiles * error, value + self.quantiles * error
        return {name: value, f"{name}_se": error, f"{name}_lower": lower, f"{name}_upper": upper}

    def on_bound(self, name: str) -> Array:
        parameter = self.law.parameters[name]
        value = self.points[:, parameter.slot]
        return (value <= parameter.bounds[0]) | (value >= parameter.bounds[1])

    def hazards(self, ages: Array, sizes: Array) -> tuple[Array, Array]:
        """The hazard at `ages`, of which each group has `sizes`, and its gradient."""
        with np.errstate(divide="ignore"):
            times = np.log(np.maximum(ages, 1e-300)) if self.law.on_log_age else ages
        work = np.empty((WORK_ROWS, sizes.max(initial=0)))
        out = np.empty((5, len(ages)))
        groups = frozen(np.nan_to_num(self.points)), frozen(np.nan_to_num(self.centres))
        evaluate_groups(
            self.law.formula, *groups, frozen(times), frozen(offsets_of(sizes), np.int64), work, out
        )
        out[:, np.repeat(np.isnan(self.objective), sizes)] = np.nan
        return out[0], out[1:][self.slots]

    def shocks(self, gradient: Array, sizes: Array) -> Array:
        """How the hazards move with each of several independent errors of unit size."""
        if not self.slots:
            return gradient
        covariances = np.nan_to_num(self.covariances)
        scales = np.sqrt(abs(np.diagonal(covariances, axis1=1, axis2=2)))[:, :, None] + 1e-150
        variances, directions = np.linalg.eigh(covariances / scales / scales.transpose(0, 2, 1))
        roots = scales * directions * np.sqrt(np.maximum(variances, 0))[:, None, :]
        return np.einsum("pr,rpk->kr", gradient, np.repeat(roots, sizes, axis=0))

    def bands(self, ages: Array, sizes: Array) -> tuple[Array, Array, Array]:
        """The hazard at `ages`, and its interval."""
        hazard, gradient = self.hazards(ages, sizes)
        with np.errstate(over="ignore"):
            error = np.sqrt((self.shocks(gradient, sizes) ** 2).sum(axis=0))
        quantiles = np.repeat(np.broadcast_to(self.quantiles, len(sizes)), sizes)
        return hazard, *on_log_scale(hazard, error, quantiles)
