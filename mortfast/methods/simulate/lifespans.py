"""Who is born when, and dies when: one table of probabilities, and draws from it."""

from dataclasses import dataclass

import numpy as np

from mortfast.core.arrays import Array, ratio
from mortfast.core.errors import UsageError
from mortfast.fitting.curves import Curves
from mortfast.fitting.law import Law
from mortfast.kernels.scan.codes import AGES

_STEPS = 4  # To a month, for integrating.
_TREND_FROM = 1900
_CERTAIN_DEATH = 1e100  # The hazard where a law, such as one of q above 1, has come to its end.


@dataclass(frozen=True)
class Mortality:
    """`frailty` is the variance of a gamma multiplier, and `trend` the fall across cohorts."""

    law: Law
    frailty: float
    trend: float

    def curves(self, cohorts: Array) -> tuple[Array, Array]:
        """Each cohort's survival and hazard, every quarter of a month from birth."""
        ages = np.arange(2 * _STEPS * (AGES + 1)) / (24 * _STEPS)
        hazard, _ = Curves.known(self.law).hazards(ages, np.array([len(ages)]))
        if not (hazard[1 : 24 * _STEPS * 100] >= 0).all():
            raise UsageError(
                f"{self.law.name} gives no hazard, or a negative one, at some age under 100."
            )
        hazard = np.clip(np.nan_to_num(hazard, nan=_CERTAIN_DEATH), 0, _CERTAIN_DEATH)
        cumulative = np.append(0, np.cumsum(hazard[1:-1:2]) / (12 * _STEPS))
        level = (1.0 - self.trend) ** (cohorts[:, None] - _TREND_FROM)
        selection = self.frailty * level * cumulative
        total = np.log1p(selection) / self.frailty if self.frailty else level * cumulative
        return np.exp(-total), level * hazard[::2] / (1 + selection)

    def yearly_hazards(self, cohorts: Array) -> Array:
        return self.curves(cohorts)[1][:, :: 12 * _STEPS]

    def monthly_deaths(self, cohorts: Array) -> Array:
        """The chance of each difference of calendar months, given an even spread of birthdays."""
        survival = self.curves(cohorts)[0][:, : AGES * _STEPS + 1]
        mean = (survival[:, 1:] + survival[:, :-1]).reshape(len(cohorts), AGES, _STEPS).mean(
            axis=2
        ) / 2
        return -np.diff(mean, prepend=1)


class LifeSpans:
    """Each cohort gets its share of the records, among the deaths that the window lets through."""

    def __init__(
        self, cohorts: Array, shares: Array, deaths: Array, window: tuple[int, int], min_age: int
    ) -> None:
        self._births = (12 * cohorts[:, None] + np.arange(12)).ravel()
        dates = self._births.reshape(-1, 12, 1) + np.arange(AGES)
        seen = deaths[:, None] * (
            (dates >= window[0]) & (dates <= window[1]) & (np.arange(AGES) >= 12 * min_age)
        )
        chances = seen.sum(axis=(1, 2))
        seen *= ratio(shares * (chances > 1e-12), chances, 0)[:, None, None]
        self._cumulative = np.cumsum(seen)
        if not self._cumulative[-1] > 0:
            raise UsageError(
                "No one of those cohorts dies within --observed at --min-age or more. Widen them."
            )

    def draw(self, size: int, random: np.random.Generator) -> tuple[Array, Array]:
        """Month numbers of birth and death."""
        # Sorted keys search faster.
        sorted_draws = np.sort(random.random(size)) * self._cumulative[-1]
        cells = np.searchsorted(self._cumulative, sorted_draws, "right")
        random.shuffle(cells)
        which, ages = np.divmod(cells, AGES)
        return self._births[which], self._births[which] + ages


def overstate(deaths: Array, share: float, years: int) -> Array:
    """The same deaths, with a share of each cohort on record as so many years too old."""
    return (1 - share) * deaths + share * np.pad(deaths, ((0, 0), (12 * years, 0)))[:, :AGES]
