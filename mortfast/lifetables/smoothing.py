"""Old-age smoothing: the presets, and replacing observed rates by fitted ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypedDict

import numpy as np

from mortfast.core.arrays import Array
from mortfast.core.errors import UsageError, choose
from mortfast.core.ranges import Ranges, RangeSpec
from mortfast.core.results import Notes
from mortfast.fitting.choosing import Limits, Values, choose_law
from mortfast.fitting.curves import Curves
from mortfast.fitting.law import Law
from mortfast.fitting.laws import LAWS
from mortfast.fitting.problems import problem_of
from mortfast.fitting.search import fit_curves
from mortfast.kernels import life_tables as kernel
from mortfast.kernels.groups import SAME_AGE
from mortfast.table.codes import encode, first_rows, group_rows
from mortfast.table.conversions import q_from_m
from mortfast.table.match import rows_at, rows_covering
from mortfast.table.schedules import Schedules, nominal_ages

_FEW_DEATHS, _HMD_FIRST_AGE = 100, 80


@dataclass(frozen=True)
class Smoothing:
    """`from_age` is the first age that takes the fit, and `to_age` the open one that ends it."""

    name: str
    law: Law
    loss: str
    weights: str | None
    fit_ages: RangeSpec
    from_age: float
    to_age: float
    a0: str
    by_deaths: bool = False  # Start sooner where deaths are few.
    uncrosses: bool = False  # Where fitted female q exceeds male q, give both their mean.

    def __str__(self) -> str:
        fixed = "".join(f", {name} = {value:g}" for name, value in self.law.fixed.items())
        start = f"{self.from_age:g}{', or sooner where deaths are few' if self.by_deaths else ''}"
        return (
            f"Smoothing '{self.name}': {self.law.name}{fixed}, fitted by {self.loss} on ages "
            f"{Ranges.parse('--fit-ages', self.fit_ages)}, and used from age {start}."
        )


_MARTINELLE = LAWS["martinelle"]
_PRESETS = (
    Smoothing(
        "scb",
        _MARTINELLE.fixing({"k": 0.12}),
        "wls",
        "deaths",
        "90-100",
        95,
        115,
        "scb",
        uncrosses=True,
    ),
    Smoothing("scb-paper", _MARTINELLE, "wls", "deaths-squared", "90-100", 95, 115, "scb"),
    Smoothing(
        "hmd",
        LAWS["kannisto"],
        "poisson",
        None,
        "80-110",
        95,
        110,
        "andreev-kingkade",
        by_deaths=True,
    ),
)
PRESETS = {preset.name: preset for preset in _PRESETS}


class Overrides(TypedDict):
    law: str | None
    start: Values | None
    bounds: Limits | None
    fix: Values | None
    fit_ages: RangeSpec | None
    from_age: float | None
    to_age: float | None


def smoothing_of(smooth: str, overrides: Overrides, regional: bool = False) -> Smoothing | None:
    given: dict[str, Any] = {name: value for name, value in overrides.items() if value is not None}
    if (name := choose("--smooth", smooth, ("none", *PRESETS))) == "none":
        if given:
            raise UsageError(
                f"--{min(given).replace('_', '-')} adjusts a preset. Choose one with --smooth."
            )
        return None
    preset = PRESETS[name]
    if regional:
        preset = replace(preset, from_age=90, by_deaths=False, uncrosses=False)
        preset = preset if name == "hmd" else replace(preset, fit_ages="80-100")
    named = str(given.pop("law", preset.law.name))
    settings = given.pop("fix", None), given.pop("start", None), given.pop("bounds", None)
    law = choose_law(preset.law if named.lower() == preset.law.name else named, *settings)
    preset = replace(
        preset, law=law, by_deaths=preset.by_deaths and "from_age" not in given, **given
    )
    if not preset.from_age <= preset.to_age <= 150:
        raise UsageError("--to-age must lie between --from-age and 150.")
    return preset


def fit_old_ages(
    found: Schedules, measure: str, smoothing: Smoothing, threads: int | None, notes: Notes
) -> Curves:
    rows = found.at_ages(smoothing.fit_ages, "--fit-ages")
    if smoothing.name == "hmd":  # Its last row, 110+, is fitted as the single age 110.
        rows = rows.with_columns(width=np.where(rows["age"] >= 110, 1, rows["width"]))
    return fit_curves(
        problem_of(rows, measure, smoothing.loss, smoothing.weights, notes), smoothing.law, threads
    )


def first_fitted_ages(found: Schedules, smoothing: Smoothing) -> Array:
    if not smoothing.by_deaths:
        return np.full(len(found), smoothing.from_age)
    few = (found["age"] >= _HMD_FIRST_AGE) & (found["deaths"] <= _FEW_DEATHS)
    own = np.minimum.reduceat(np.where(few, found["age"], np.inf), found.firsts)
    couples, count = found.regroup(name for name in found.by if name != "sex")
    shared = np.full(count, float(smoothing.from_age))
    np.minimum.at(shared, couples, own)
    return shared[couples]


class Tails(NamedTuple):
    """Each group has `kept` observed rows, and then the fitted `rates` from `first` to `stop`.

    `donors` names the fits that they came from.
    """

    kept: Array
    rates: Array
    first: Array
    stop: Array
    donors: Sequence[str]


def fitted_tails(
    found: Schedules,
    curves: Curves,
    which: Array,
    donors: Sequence[str],
    smoothing: Smoothing,
    notes: Notes,
) -> Tails:
    """`which` numbers each group's curve. A group whose curve failed keeps all its rows."""
    from_ages, is_fitted = first_fitted_ages(found, smoothing), curves.ok[which]
    ages = found.with_columns(age=nominal_ages(found.columns))
    last = rows_covering(ages, np.arange(len(found)), from_ages - 2 * SAME_AGE)
    last -= (last >= 0) & np.isinf(found["width"][last])
    kept = np.where(is_fitted, np.maximum(last + 1 - found.firsts, 0), found.sizes)
    start = np.where(
        kept > 0, found["age"][last] + found["width"][last], found["age"][found.firsts]
    )
    if (early := is_fitted & (start <= from_ages - 1)).any():
        notes.warn(
            f"The closed age groups of {found.name_groups(early)} end at {start[early].min():g}, "
            "so the fit is used from there, and is extrapolated over the deaths of any open "
            "group."
        )
    # Groups with the same curve and the same start share one tail.
    shared, count = group_rows([encode(which), encode(start)], len(found))
    heads = first_rows(shared, count)
    start, which = start[heads], which[heads]
    sizes = (
        (np.maximum(np.floor(smoothing.to_age - start + 0.1), 0) + 1) * curves.ok[which]
    ).astype(int)
    tail = Schedules(found.name, found.labels_at(heads), np.arange(count + 1), {}).on_grid(
        start, sizes
    )
    rates = _fitted_rates(tail, curves.take(which), smoothing)
    rates[kernel.SOURCE] = tail.spread(kernel.FITTED + np.minimum(which, len(donors) - 1))
    return Tails(kept, rates, tail.offsets[shared], tail.offsets[shared + 1], donors)


def _fitted_rates(tail: Schedules, curves: Curves, smoothing: Smoothing) -> Array:
    hazard, gradient = curves.hazards(tail["age"] + 0.5, tail.sizes)
    central = smoothing.name == "hmd"
    qx = q_from_m(hazard, tail["age"], tail["width"]) if central else -np.expm1(-hazard)
    shocks = curves.shocks(gradient, tail.sizes) * ((1 - qx / 2) ** 2 if central else 1 - qx)
    if smoothing.uncrosses and "sex" in tail.by:
        qx = _uncrossed(tail, qx)
    width, last = tail["width"].copy(), tail.lasts[tail.sizes > 0]
    width[last], shocks[:, last] = np.inf, -shocks[:, last] / np.maximum(qx[last], 1e-50) ** 2
    columns = {"age": tail["age"], "width": width, "mx": qx / (1 - qx / 2), "qx": qx, "ax": 0.5}
    rates = np.vstack([np.full((kernel.SHOCKS, len(qx)), np.nan), shocks])
    for name, values in (columns | {"variance": 0}).items():
        rates[kernel.RATES.index(name)] = values
    return rates


def _uncrossed(tail: Schedules, qx: Array) -> Array:
    couples, count = tail.regroup(name for name in tail.by if name != "sex")
    sex, husbands = tail.labels["sex"].decoded().to_numpy(), np.full(count, -1)
    husbands[couples[sex == "male"]] = np.flatnonzero(sex == "male")
    if not len(qx):
        return qx
    males = rows_at(
        tail, tail.spread(np.where(sex == "female", husbands[couples], -1)), tail["age"]
    )
    females = np.flatnonzero((males >= 0) & (qx > qx[males]))
    qx[females] = qx[males[females]] = (qx[females] + qx[males[females]]) / 2
    return qx
