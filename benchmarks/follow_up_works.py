"""The benchmarks that sum person-years, with their peers."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import polars as pl

import mortfast
from benchmarks import inputs
from benchmarks.commands import Finished
from benchmarks.work import Setting, Work, work

_AGES = 131
# It prints its seconds from the file to the table, and then the deaths and person-years.
_PYEARS = """
suppressMessages({library(survival); library(data.table)}); setDTthreads(2)
seconds <- system.time({
  d <- fread(commandArgs(TRUE)[1], select = c("sex", "birth", "entry", "exit", "died"))
  age <- tcut(as.numeric(d$entry - d$birth), 0:131 * 365.25)
  table <- pyears(Surv(as.numeric(d$exit - d$entry), d$died) ~ age + d$sex, scale = 365.25)
})[["elapsed"]]
cat(seconds, sum(table$event), format(sum(table$pyears), digits = 15))
"""


def running_sums(path: Path) -> np.ndarray:
    """Deaths and person-years, by sex and age."""
    ages = ((pl.col(name) - pl.col("birth")).dt.total_days() / 365.25 for name in ("entry", "exit"))
    lines = pl.scan_csv(path, schema_overrides=dict.fromkeys(["birth", "entry", "exit"], pl.Date))
    rows = lines.select(*ages, "died", is_male=pl.col("sex") == "male").collect(engine="streaming")
    first, years = rows["is_male"].to_numpy() * _AGES, 0
    for sign, name in ((-1, "entry"), (1, "exit")):
        age = rows[name].to_numpy()
        cells = first + (whole := age.astype(int))
        lives, parts = (
            np.bincount(cells, each, 2 * _AGES).reshape(2, -1) for each in (None, age - whole)
        )
        years = years + sign * (parts + lives.sum(axis=1, keepdims=True) - lives.cumsum(axis=1))
    return np.array([np.bincount(cells, rows["died"].to_numpy(), 2 * _AGES), years.ravel()])


def pyears(path: Path) -> Finished:
    printed = subprocess.run(
        ["Rscript", "-e", _PYEARS, path], check=True, capture_output=True
    ).stdout
    seconds, *totals = map(float, printed.split())
    return Finished(seconds, 0, totals)


def _has_r() -> bool:
    check = ["Rscript", "-e", "library(survival); library(data.table)"]
    return (
        bool(shutil.which("Rscript")) and subprocess.run(check, capture_output=True).returncode == 0
    )


def _agree(ours, theirs) -> bool:
    sums = ours[["deaths", "exposure"]].to_numpy().T
    if isinstance(theirs, Finished):
        return np.allclose(sums.sum(axis=1), theirs.output, 1e-9)
    return np.allclose(sums, theirs[:, (ours["sex"] == "male") * _AGES + ours["age"]], 1e-9, 1e-6)


@work("Person-years by sex and age")
def by_sex(setting: Setting) -> Work:
    path = inputs.portfolio(setting, records := setting.of(5e6))
    peers = {"Polars and NumPy": lambda: running_sums(path)}
    return Work(
        f"{records:,} records",
        lambda threads: mortfast.exposure(path, by="sex", threads=threads).table,
        peers | ({"R's pyears": lambda: pyears(path)} if _has_r() else {}),
        _agree,
    )


@work("The same by year too (floor: without)")
def by_year(setting: Setting) -> Work:
    path = inputs.portfolio(setting, records := setting.of(5e6))
    return Work(
        f"{records:,} records",
        lambda threads: mortfast.exposure(path, by="sex,year", threads=threads).table,
        floor=lambda: mortfast.exposure(path, by="sex", threads=2).table,
    )
