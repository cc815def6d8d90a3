"""The benchmarks that start from tables."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

import mortfast
from benchmarks import inputs, nation_peer, table_peers as peers
from benchmarks.array_peers import fits
from benchmarks.commands import Finished, command
from benchmarks.work import Setting, Work, work
from mortfast.arrays.laws.catalogue import LAWS
from mortfast.arrays.laws.curves import Curves

_OLD_AGES = np.arange(80, 101)


def _rectangles(table, *names):
    """The peers take a row for each group."""
    return [table[name].to_numpy().reshape(table["region"].iloc[-1] + 1, -1) for name in names]


def two_parameters(law: str, full_size: int, setting: Setting) -> Work:
    table = inputs.schedules(regions := setting.of(full_size))
    return Work(
        f"{regions:,} regions",
        lambda threads: mortfast.fit(table, law=law, threads=threads).table,
        {"NumPy": lambda: fits(law, _OLD_AGES, *_rectangles(table, "deaths", "exposure"))},
        lambda ours, theirs: np.allclose(ours["b"], theirs[0], 0, 1e-6),
    )


for name in ("gompertz", "kannisto"):
    work(f"Fit: {name.capitalize()}, Poisson")(partial(two_parameters, name, 35_000))
work("Fit: Kannisto, few regions")(partial(two_parameters, "kannisto", 290))


@work("Fit: Martinelle, wls")
def martinelle(setting: Setting) -> Work:
    table = inputs.schedules(regions := setting.of(35_000))
    settings = {"law": "martinelle", "loss": "wls", "weights": "deaths"}
    counts = _rectangles(table, "deaths", "exposure")
    return Work(
        f"{regions:,} regions",
        lambda threads: mortfast.fit(table, threads=threads, **settings).table,
        {"NumPy": lambda: peers.martinelle_squares(_OLD_AGES, *counts)},
        lambda ours, theirs: np.allclose(ours["objective"], theirs, rtol=1e-6),
    )


def whole_life(name: str, setting: Setting) -> Work:
    """The peer is told the truth to start from. mortfast finds its own start."""
    law, age, groups = LAWS[name], np.arange(100), setting.of(5000)
    rates = Curves.known(law.fixing(law.usual)).hazards(age + 0.5, np.array([100]))[0]
    exposure = np.tile(2e5 * np.exp(-np.cumsum(rates)), (groups, 1))
    deaths = np.random.default_rng(5).poisson(exposure * rates).astype(float)
    columns = {"age": np.tile(age, groups), "deaths": deaths.ravel(), "exposure": exposure.ravel()}
    table = pd.DataFrame({"region": np.repeat(np.arange(groups), 100), **columns})
    start = [law.usual[parameter] for parameter in law.free]
    return Work(
        f"{groups:,} regions",
        lambda threads: mortfast.fit(table, law=name, threads=threads).table,
        {"NumPy": lambda: peers.whole_life_deviances(name, start, age, deaths, exposure)},
        lambda ours, theirs: np.allclose(ours["deviance"], theirs, 0, 1e-3),
    )


work("Fit: Siler, five parameters")(partial(whole_life, "siler"))
work("Fit: Heligman-Pollard, eight parameters")(partial(whole_life, "heligman-pollard"))


def _same_life_tables(ours: Finished, theirs: Finished) -> bool:
    """From age 1, since the script has no rule for infants."""

    def read(path: Path) -> pl.DataFrame:
        rows = (pl.scan_csv if path.suffix == ".csv" else pl.scan_parquet)(path)
        rows = rows.filter(pl.col("age") == 1).select(pl.col("commune", "sex").cast(str), "ex")
        return rows.sort("commune", "sex").collect()

    mine, peer = read(ours.output), read(theirs.output)
    return mine.drop("ex").equals(peer.drop("ex")) and np.allclose(mine["ex"], peer["ex"], 0, 1e-4)


def _nation_command(setting: Setting, smooth: str, suffix: str = "parquet") -> Finished:
    path, ours = inputs.nation(setting, setting.of(35_000)), setting.folder / f"ours.{suffix}"
    flags = f"--region commune --parent department --by sex --open-age 100 --smooth {smooth}"
    return command("-m", "mortfast", "regions", path, *flags.split(), "-o", ours, output=ours)


def nation(suffix: str, setting: Setting) -> Work:
    path, theirs = (
        inputs.nation(setting, communes := setting.of(35_000)),
        setting.folder / f"theirs.{suffix}",
    )
    return Work(
        f"{communes:,} communes",
        lambda _: _nation_command(setting, "hmd", suffix),
        {"Polars and NumPy": lambda: command(nation_peer.__file__, path, theirs, output=theirs)},
        _same_life_tables,
        threaded=False,
    )


def small_areas(smooth: str, setting: Setting) -> Work:
    return Work(
        f"{setting.of(35_000):,} communes",
        lambda _: _nation_command(setting, smooth),
        floor=lambda: _nation_command(setting, "hmd"),
        threaded=False,
    )


work("A nation's life tables, to Parquet")(partial(nation, "parquet"))
work("A nation's life tables, to CSV")(partial(nation, "csv"))


for smooth in ("topals", "empirical-bayes"):
    work(f"The same by {smooth} (floor: by hmd)")(partial(small_areas, smooth))


def sweden(setting: Setting) -> Work:
    def regions(table: str, flags: str) -> Finished:
        common = "--parent county --by sex --open-age 100 -o", setting.folder / "ours.csv"
        return command(
            "-m", "mortfast", "regions", table, *f"{flags} {common[0]}".split(), common[1]
        )

    path = f"{os.environ['MORTFAST_DATA']}/sweden/municipal_counts.csv.gz"
    flags = "--region municipality --years 2011-2015 --population-at end --own-fit 0180,1280,1480"
    return Work(
        "290 municipalities",
        lambda _: regions(path, flags),
        floor=lambda: regions("example:simulated-regions", "--region town"),
        threaded=False,
    )


if "MORTFAST_DATA" in os.environ:
    work("Sweden's life tables (floor: twelve towns)")(sweden)


@work("Graduation")
def graduation(setting: Setting) -> Work:
    table = inputs.schedules(groups := setting.of(20_000), 65, 35)
    deaths = table.pop("deaths")
    table["qx"] = deaths / (table["exposure"] + deaths / 2)
    settings = {"smoothing": 5e5, "order": 3, "weights": "exposure"}
    rows = _rectangles(table, "qx", "exposure")
    return Work(
        f"{groups:,} schedules",
        lambda threads: mortfast.graduate(table, threads=threads, **settings).table,
        {"solveh_banded": lambda: peers.banded_graduation(*rows, 5e5, 3)},
        lambda ours, theirs: np.allclose(ours["qx"], theirs, 0, 1e-9),
    )


@work("Impaired lives")
def impaired(setting: Setting) -> Work:
    table = mortfast.read_table("example:us-1979-81").table
    random = np.random.default_rng(4)
    hazards, lives = -np.log1p(-table["qx"].to_numpy()), setting.of(100_000)
    anchors = random.integers(20, 80, lives)
    risks = random.uniform(1.2, 5, lives)
    return Work(
        f"{lives:,} lives",
        lambda threads: mortfast.impair(table, anchor_age=anchors, rr=risks, threads=threads).table,
        {"NumPy": lambda: peers.impaired_all_at_once(hazards, anchors, risks)},
        lambda ours, theirs: np.allclose(ours["ex"], theirs.ravel(), 1e-9),
    )
