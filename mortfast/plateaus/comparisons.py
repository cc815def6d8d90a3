"""Likelihood-ratio tests of a law against a wider one that can decelerate."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from mortfast.core.arrays import Array, frozen
from mortfast.kernels.resampling import draw_binomial, draw_poisson
from mortfast.laws.catalogue import LAWS
from mortfast.laws.curves import Curves
from mortfast.laws.engine import fit_curves
from mortfast.laws.problems import Problem

_ROWS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Test:
    """`laws` runs from Gompertz to the wider law, each nested in the next."""

    name: str
    laws: tuple[str, ...]

    def fits(
        self, problem: Problem, threads: int | None, known: dict[str, Curves] | None = None
    ) -> dict[str, Curves]:
        """The fits of its laws, added to those that are `known`."""
        fits, nested = {} if known is None else known, None
        for name in self.laws:
            nested = fits[name] = fits.get(name) or fit_curves(problem, LAWS[name], threads, nested)
        return fits

    def statistic(self, fits: dict[str, Curves]) -> Array:
        """Twice the gain in log-likelihood. It is negative where the curve bends upward."""
        null, wider = fits[self.laws[-2]], fits[self.laws[-1]]
        gain = 2 * (null.objective - wider.objective)
        gain = np.where(gain < 1e-7, 0, gain)
        return -np.sign(wider.value("c")) * gain if self.laws[-1] == "log-quadratic" else gain

    def p_value(self, statistic: Array) -> Array:
        """One-sided. On a boundary this is the even mixture of 0 and χ²₁."""
        p = ndtr(-np.sign(statistic) * np.sqrt(abs(statistic)))
        return p if self.laws[-1] == "log-quadratic" else np.where(statistic == 0, 1, p)

    def bootstrap(
        self,
        problem: Problem,
        fits: dict[str, Curves],
        groups: Array,
        draws: int,
        seed: int,
        threads: int | None,
    ) -> Array:
        """The p-values of the numbered groups, from so many samples drawn from the narrower law."""
        null, observed = fits[self.laws[-2]], self.statistic(fits)
        rows = problem.rows.with_columns(expected=problem.expected(null))
        # A group's draws depend on its own data, and not on which other groups are there.
        salts = np.nan_to_num(null.objective).astype(np.float32).view(np.uint32).astype(np.uint64)
        salts = (salts << np.uint64(32)) + np.random.SeedSequence(seed).generate_state(1, np.uint64)
        p, step = np.empty(len(groups)), max(1, _ROWS_AT_ONCE // (draws * rows.sizes.max()))
        for first in range(0, len(groups), step):
            part = groups[first : first + step]
            samples = rows.take_groups(np.repeat(part, draws))
            seeds = (salts[part, None] + np.arange(draws, dtype=np.uint64)).ravel()
            inputs = frozen(samples["expected"]), frozen(samples.offsets, np.int64), seeds
            if problem.loss == "binomial":
                draw_binomial(*inputs, samples["deaths"], samples["size"])
            else:
                draw_poisson(*inputs, samples["deaths"])
            drawn = self.statistic(self.fits(replace(problem, rows=samples), threads)).reshape(
                -1, draws
            )
            as_large = (drawn >= observed[part, None]).sum(axis=1)
            p[first : first + step] = (1 + as_large) / (1 + np.isfinite(drawn).sum(axis=1))
        return p


BEARD = Test("beard", ("gompertz", "beard"))
TESTS = (
    BEARD,
    Test("perks", ("gompertz", "makeham", "perks")),
    Test("log_quadratic", ("gompertz", "log-quadratic")),
)


def holm(p: Array) -> Array:
    """p-values adjusted for having tested every group."""
    order = np.argsort(p)[: np.isfinite(p).sum()]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted
