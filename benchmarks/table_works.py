"""The benchmarks that start from tables."""

import os
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import mortfast
from benchmarks import inputs
from benchmarks import table_peers as peers
from benchmarks.work import Peer, Setting, Work, work

_SAMPLE = 200  # Of the groups, for a loop that would take minutes.
_TOWNS = ["0000", "0100", "0101"]


def _sampled(setting: Setting) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, float]:
    table = inputs.schedules(regions := setting.of(35_000))
    sample = min(regions, _SAMPLE, setting.of(10_000))
    deaths, exposure = (
        table[name].to_numpy().reshape(regions, -1)[:sample] for name in ("deaths", "exposure")
    )
    return table, deaths, exposure, sample / regions


@work("Martinelle, wls")
def martinelle(setting: Setting) -> Work:
    table, deaths, exposure, share = _sampled(setting)
    age, q = np.arange(80, 101), deaths / (exposure + deaths / 2)
    return Work(
        f"{len(table) // 21:,} regions",
        lambda threads: mortfast.fit(
            table, law="martinelle", loss="wls", weights="deaths", threads=threads
        ),
        {
            "least_squares": Peer(
                lambda: [peers.martinelle_fit(age, *row)[0] for row in zip(q, deaths, strict=True)],
                share,
            )
        },
        lambda ours, theirs: np.allclose(ours.table["objective"][: len(theirs)], theirs, rtol=1e-4),
    )


def poisson(law: str, setting: Setting) -> Work:
    table, deaths, exposure, share = _sampled(setting)
    age = np.arange(80, 101)
    saturated = -stats.poisson.logpmf(deaths, deaths).sum(axis=1)

    def loop(method: str) -> list[float]:
        return [
            peers.poisson_fit(law, age, *row, method)[0]
            for row in zip(deaths, exposure, strict=True)
        ]

    def agree(ours: mortfast.Fits, theirs: list[float]) -> bool:
        """Ours is never higher, and as a rule the same. Now and then SciPy stops short."""
        gap = theirs + saturated - ours.table["objective"][: len(theirs)].to_numpy()
        return gap.min() > -1e-6 and np.median(gap) < 1e-3

    return Work(
        f"{len(table) // 21:,} regions",
        lambda threads: mortfast.fit(table, law=law, threads=threads),
        {method: Peer(partial(loop, method), share) for method in ("L-BFGS-B", "SLSQP")},
        agree,
    )


for name in peers.LAWS:
    work(f"{name.capitalize()}, Poisson")(partial(poisson, name))


@work("Regional life tables")
def regions(setting: Setting) -> Work:
    real = os.environ.get("MORTFAST_DATA")
    if real and setting.scale == 1:
        table = pd.read_csv(
            f"{real}/sweden/municipal_counts.csv.gz", dtype={"municipality": str, "county": str}
        )
        towns, size = ["0180", "1280", "1480"], "Sweden's 290 municipalities"
    else:
        table, towns = inputs.municipalities(count := max(setting.of(290), 28)), _TOWNS
        size = f"{count} municipalities"
    settings = {
        "by": "sex",
        "years": "2011-2015",
        "population_at": "end",
        "open_age": 100,
        "own_fit": towns,
    }
    return Work(
        size,
        lambda _: mortfast.regional_life_tables(
            table, region="municipality", parent="county", **settings
        ),
        {"pandas and SciPy": Peer(lambda: peers.regional_expectancies(table, towns))},
        lambda ours, theirs: np.allclose(ours.table.query("age == 0")["ex"], theirs, 0, 1e-3),
        threaded=False,
    )


@work("Graduation")
def graduation(setting: Setting) -> Work:
    counts = inputs.schedules(groups := setting.of(20_000), 65, 35)
    table = counts.assign(qx=counts["deaths"] / (counts["exposure"] + counts["deaths"] / 2)).drop(
        columns="deaths"
    )
    arguments = *(table[name].to_numpy().reshape(groups, -1) for name in ("qx", "exposure")), 5e5, 3
    return Work(
        f"{groups:,} schedules",
        lambda threads: mortfast.graduate(
            table, smoothing=5e5, order=3, weights="exposure", threads=threads
        ),
        {
            "solveh_banded": Peer(lambda: peers.banded_graduation(*arguments)),
            "whittaker-eilers": Peer(lambda: peers.eilers_graduation(*arguments)),
        },
        lambda ours, theirs: np.allclose(ours.table["qx"], theirs.ravel(), 0, 1e-9),
    )


@work("Impaired lives")
def impaired(setting: Setting) -> Work:
    table = mortfast.read_table("example:us-1979-81").table
    random = np.random.default_rng(4)
    hazards, lives = -np.log1p(-table["qx"].to_numpy()), setting.of(100_000)
    anchors = random.integers(20, 80, lives)
    risks = random.uniform(1.2, 5, lives)
    sample = min(lives, 2000)
    return Work(
        f"{lives:,} lives",
        lambda threads: mortfast.impair(table, anchor_age=anchors, rr=risks, threads=threads),
        {
            "NumPy over ages": Peer(
                lambda: peers.impaired_life_by_life(hazards, anchors[:sample], risks[:sample]),
                sample / lives,
            ),
            "NumPy over lives too": Peer(
                lambda: peers.impaired_all_at_once(hazards, anchors, risks)
            ),
        },
        lambda ours, theirs: np.allclose(ours.table["ex"][: theirs.size], theirs.ravel(), 1e-9),
    )
