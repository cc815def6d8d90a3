"""The benchmarks of `mortfast.arrays`: from arrays to arrays."""

from functools import partial

import numpy as np
from lifelines import NelsonAalenFitter

import mortfast
from benchmarks import array_peers as peers, inputs, table_peers
from benchmarks.work import Setting, Work, work
from mortfast import arrays
from mortfast.arrays.small_areas import HATS

_AGES = np.arange(100)
_RATES = 2e-4 + 2e-5 * np.exp(0.1 * _AGES)


def _all_close(ours, theirs) -> bool:
    return all(np.allclose(a, b, 1e-7, 1e-12) for a, b in zip(ours, theirs, strict=False))


def _old_ages(regions: int, first: int = 80, ages: int = 21):
    table = inputs.schedules(regions, first, ages)
    columns = (table[name].to_numpy(float).reshape(-1, ages) for name in ("deaths", "exposure"))
    return first + np.arange(ages), *columns


def _whole_lives(regions: int):
    random = np.random.default_rng(6)
    exposure = random.lognormal(5, 0.7, (regions, 1)) * np.exp(-np.cumsum(_RATES)) + 1
    return random.poisson(exposure * _RATES).astype(float), exposure


def _rates(regions: int, seed: int):
    return _RATES * np.random.default_rng(seed).lognormal(0, 0.05, (regions, len(_AGES)))


def _lives(people: int):
    """Entries, exits and deaths of pensioners who are followed for up to 25 years."""
    random = np.random.default_rng(7)
    entry = random.uniform(60, 80, people)
    death = entry + random.gamma(4, 4, people)
    end = entry + random.uniform(0, 25, people)
    return entry, np.minimum(death, end), death < end


def fits(law: str, full_size: int, setting: Setting) -> Work:
    counts = _old_ages(regions := setting.of(full_size))
    return Work(
        f"{regions:,} regions",
        lambda threads: arrays.fit_law(*counts, law, threads=threads),
        {"NumPy": lambda: peers.fits(law, *counts)},
        lambda ours, theirs: (
            np.allclose(ours.parameters["b"], theirs[0], 0, 1e-6)
            and np.allclose(ours.errors["b"], theirs[1], 1e-3)
        ),
    )


work("Arrays: fit_law, Gompertz")(partial(fits, "gompertz", 35_000))
work("Arrays: fit_law, Kannisto")(partial(fits, "kannisto", 35_000))
work("Arrays: fit_law, Kannisto, few regions")(partial(fits, "kannisto", 290))


@work("Arrays: count_deaths")
def counting(setting: Setting) -> Work:
    random, people = np.random.default_rng(8), setting.of(10_000_000)
    birth = np.datetime64("1880-01-01") + random.integers(0, 11_000, people)
    death = birth + random.integers(22_000, 40_000, people)
    return Work(
        f"{people:,} records",
        lambda threads: arrays.count_deaths(birth, death, threads=threads).deaths,
        {"NumPy": lambda: peers.death_counts(birth, death)},
        np.array_equal,
    )


@work("Arrays: cohort_hazards")
def cohort_hazards(setting: Setting) -> Work:
    cohorts = setting.of(10_000)
    deaths = 1.0 + np.random.default_rng(9).poisson(np.linspace(200, 1, 300), (cohorts, 300))
    return Work(
        f"{cohorts:,} cohorts",
        lambda threads: arrays.cohort_hazards(deaths, threads=threads),
        {"NumPy": lambda: peers.cohort_hazards(deaths, 1 / 12)},
        _all_close,
    )


def nelson_aalen(is_followed: bool, setting: Setting) -> Work:
    entry, exit, died = _lives(people := setting.of(1_000_000))
    lives = (exit, died, entry) if is_followed else (exit, None, None)

    def lifelines():
        fitter = NelsonAalenFitter(nelson_aalen_smoothing=False)
        return fitter.fit(lives[0], lives[1], entry=lives[2]).cumulative_hazard_

    def agree(ours, theirs):
        if isinstance(theirs, tuple):
            return _all_close(ours, theirs)
        return np.allclose(ours.cumulative_hazard, theirs.loc[ours.age].iloc[:, 0], 1e-9)

    return Work(
        f"{people:,} lives",
        lambda threads: arrays.nelson_aalen(*lives, threads=threads),
        {"NumPy": lambda: peers.nelson_aalen(*lives), "lifelines": lifelines},
        agree,
    )


work("Arrays: nelson_aalen")(partial(nelson_aalen, False))
work("Arrays: nelson_aalen, with entry and censoring")(partial(nelson_aalen, True))


@work("Arrays: person_years")
def person_years(setting: Setting) -> Work:
    lives = *_lives(people := setting.of(5_000_000)), np.arange(people) % 20

    def agree(ours, theirs):
        deaths, exposure = (each[:, ours.age] for each in theirs)
        return np.array_equal(ours.deaths, deaths) and np.allclose(ours.exposure, exposure, 0, 1e-4)

    return Work(
        f"{people:,} lives",
        lambda threads: arrays.person_years(*lives, threads=threads),
        {"NumPy": lambda: peers.person_years(*lives)},
        agree,
    )


@work("Arrays: life_table")
def life_tables(setting: Setting) -> Work:
    mx = _rates(regions := setting.of(35_000), 10)
    return Work(
        f"{regions:,} regions",
        lambda threads: arrays.life_table(_AGES, mx, a0="half", threads=threads),
        {"NumPy": lambda: peers.life_tables(mx)},
        _all_close,
    )


@work("Arrays: graduate")
def graduation(setting: Setting) -> Work:
    _, deaths, exposure = _old_ages(groups := setting.of(20_000), 65, 35)
    qx = deaths / (exposure + deaths / 2)
    return Work(
        f"{groups:,} schedules",
        lambda threads: arrays.graduate(qx, exposure, 5e5, threads=threads),
        {"solveh_banded": lambda: table_peers.banded_graduation(qx, exposure, 5e5, 3)},
        lambda ours, theirs: np.allclose(ours.ravel(), theirs, 0, 1e-9),
    )


@work("Arrays: lee_carter")
def lee_carter(setting: Setting) -> Work:
    groups = setting.of(1000)
    rates = _RATES[55:90, None] * np.exp(np.outer(np.linspace(-0.02, -0.01, 35), np.arange(51)))
    exposure = np.full((groups, *rates.shape), 50_000.0)
    deaths = np.random.default_rng(11).poisson(exposure * rates).astype(float)
    return Work(
        f"{groups:,} fits",
        lambda threads: arrays.lee_carter(deaths, exposure, threads=threads).deviance,
        {"NumPy": lambda: peers.lee_carter_deviances(deaths, exposure)},
        lambda ours, theirs: np.allclose(ours, theirs, 1e-7),
    )


@work("Arrays: topals")
def topals(setting: Setting) -> Work:
    """The peer gives the departures alone, with no rates and no intervals."""
    deaths, exposure = _whole_lives(areas := setting.of(70_000))
    return Work(
        f"{areas:,} areas",
        lambda threads: arrays.topals(_AGES, deaths, exposure, _RATES, threads=threads).alpha,
        {"NumPy": lambda: table_peers.topals_points(_RATES, HATS[:, :100], deaths, exposure)},
        lambda ours, theirs: np.allclose(ours, theirs, 0, 1e-6),
    )


def blend(method: str, setting: Setting) -> Work:
    first, second = (_rates(setting.of(35_000), seed) for seed in (12, 13))
    peer = peers.linear_blend if method == "linear" else peers.carriere_blend
    return Work(
        f"{len(first):,} regions",
        lambda threads: arrays.blend(_AGES, first, second, method=method, threads=threads).qx,
        {"NumPy": lambda: peer(first, second, 85, 95)},
        lambda ours, theirs: np.allclose(ours, theirs, 1e-10),
    )


work("Arrays: blend, linear")(partial(blend, "linear"))
work("Arrays: blend, Carriere")(partial(blend, "carriere"))


@work("Arrays: impair")
def impaired(setting: Setting) -> Work:
    hazards = -np.log1p(-mortfast.read_table("example:us-1979-81").table["qx"].to_numpy())
    random, lives = np.random.default_rng(4), setting.of(100_000)
    anchors = random.integers(20, 80, lives)
    risks = random.uniform(1.2, 5, lives)
    age = np.arange(len(hazards))
    return Work(
        f"{lives:,} lives",
        lambda threads: arrays.impair(age, hazards, anchors, rr=risks, threads=threads).ex,
        {"NumPy": lambda: table_peers.impaired_all_at_once(hazards, anchors, risks)},
        lambda ours, theirs: np.allclose(list(ours.values()), theirs.T, 1e-9),
    )
