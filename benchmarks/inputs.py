"""Simulated inputs. Files are made once, and kept in the setting's folder."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

import mortfast
from benchmarks.work import Setting


def _kept(setting: Setting, name: str, make: Callable[[Path], object]) -> Path:
    path = setting.folder / name
    if not path.exists():
        draft = path.with_name(f"draft-{name}")
        make(draft)
        draft.replace(path)
    return path


def dmf(setting: Setting, records: int, suffix: str = "txt", **options: float) -> Path:
    name = "-".join(["dmf", str(records), *options])
    return _kept(
        setting,
        f"{name}.{suffix}",
        lambda path: mortfast.simulate(path, records=records, **options),
    )


def portfolio(setting: Setting, records: int) -> Path:
    return _kept(
        setting,
        f"portfolio-{records}.csv",
        lambda path: mortfast.simulate(path, records=records, portfolio=True),
    )


def people(records: int, cohorts: tuple[int, int] = (1890, 1940)) -> dict[str, np.ndarray]:
    """Gompertz life spans from age 65."""
    random = np.random.default_rng(0)
    age = np.log(np.exp(6.5) + random.exponential(size=records) * 0.1 / 2.3e-5) / 0.1
    birth = random.uniform(cohorts[0], cohorts[1] + 1, records)
    births = (12 * birth).astype(int)
    deaths = (12 * (birth + age)).astype(int)
    return {
        "byear": births // 12,
        "bmonth": births % 12 + 1,
        "dyear": deaths // 12,
        "dmonth": deaths % 12 + 1,
    }


def _register(records: int) -> pl.DataFrame:
    """The 21 columns of a file like BUNMD."""
    random = np.random.default_rng(1)
    dates = people(records, (1860, 1910))

    def among(*words: str) -> pl.Series:
        return pl.Series(words).gather(random.integers(len(words), size=records))

    names = among("MARY", "JOHN", "ELIZABETH", "WILLIAM", "ANNA", "GEORGE")
    surnames = among("SMITH", "JOHNSON", "WILLIAMS", "ANDERSON", "LEE")
    columns = {
        "ssn": random.integers(10**7, 7 * 10**8, records),
        "fname": names,
        "mname": names.reverse(),
        "lname": surnames,
    }
    columns |= {
        "byear": dates["byear"],
        "bmonth": dates["bmonth"],
        "bday": random.integers(1, 29, records),
    }
    columns |= {
        "dyear": dates["dyear"],
        "dmonth": dates["dmonth"],
        "dday": random.integers(1, 29, records),
    }
    columns |= {"death_age": dates["dyear"] - dates["byear"], "sex": random.integers(1, 3, records)}
    columns |= {
        name: random.integers(1, most, records)
        for name, most in (("race", 6), ("bpl", 9000), ("socstate", 57), ("number_apps", 4))
    }
    columns |= {
        "zip_residence": random.integers(10**4, 10**5, records),
        "father_lname": surnames.reverse(),
    }
    columns |= {
        "mother_lname": surnames.shuffle(1),
        "age_first_app": random.integers(14, 70, records),
    }
    return pl.DataFrame(columns | {"weight": random.uniform(1, 3, records).round(6)})


def csv(setting: Setting, records: int) -> Path:
    return _kept(
        setting, f"register-{records}.csv", lambda path: _register(records).write_csv(path)
    )


def parquet(setting: Setting, records: int) -> Path:
    return _kept(
        setting, f"register-{records}.parquet", lambda path: _register(records).write_parquet(path)
    )


def insee(setting: Setting, records: int) -> Path:
    def make(path: Path) -> None:
        def date(event: str) -> pl.Expr:
            return (
                pl.col(f"{event}year") * 10_000
                + pl.col(f"{event}month") * 100
                + pl.col(f"{event}day")
            ).cast(pl.String)

        name = pl.format("{}*{}/", "lname", "fname").str.pad_end(80)
        birthplace = pl.lit("75056PARIS".ljust(65))
        end = pl.lit("7505612".ljust(36))
        line = pl.concat_str(
            name, pl.col("sex").cast(pl.String), date("b"), birthplace, date("d"), end
        )
        _register(records).select(line).write_csv(
            path, include_header=False, line_terminator="\r\n"
        )

    return _kept(setting, f"insee-{records}.txt", make)


def schedules(regions: int, first_age: int = 80, ages: int = 21) -> pd.DataFrame:
    """Regions of 1,000 to 10,000 deaths, under a logistic hazard."""
    random, age = np.random.default_rng(2), first_age + np.arange(ages)
    rise = random.lognormal(0, 0.1, (regions, 1)) * 3e-6 * np.exp(0.124 * (age + 0.5))
    hazard = 0.005 + rise / (1 + rise)
    exposure = random.uniform(1000, 10_000, (regions, 1)) * np.exp(
        hazard / 2 - np.cumsum(hazard, axis=1)
    )
    counts = {
        "deaths": random.poisson(exposure * hazard).ravel().astype(float),
        "exposure": exposure.ravel(),
    }
    return pd.DataFrame(
        {"region": np.repeat(np.arange(regions), ages), "age": np.tile(age, regions), **counts}
    )


def nation(setting: Setting, communes: int) -> Path:
    """Five years, two sexes and 101 ages for each commune, 365 communes to a department."""

    def make(path: Path) -> None:
        random = np.random.default_rng(3)
        hazard = np.outer([0.8, 1.25], 2e-4 + 1.6e-5 * np.exp(0.1 * np.arange(101)))
        hazard[:, 0] += 3e-3
        alive = np.exp(-np.cumsum(hazard, axis=1))
        with path.open("wb") as file:
            for codes in np.array_split(np.arange(communes), communes // 2000 + 1):
                commune, year, sex, age = np.indices((len(codes), 5, 2, 101)).reshape(4, -1)
                size = random.lognormal(2, 1, len(codes))[commune]
                exposure = (0.5 + size * alive[sex, age]).round(1)
                columns = {
                    "department": pl.Series([f"{c // 365:02}" for c in codes]).gather(commune),
                    "commune": pl.Series([f"{c:05}" for c in codes]).gather(commune),
                    "year": 2015 + year,
                    "sex": pl.Series(["female", "male"]).gather(sex),
                    "age": age,
                    "deaths": random.poisson(exposure * hazard[sex, age]),
                    "exposure": exposure,
                }
                pl.DataFrame(columns).write_csv(file, include_header=file.tell() == 0)

    return _kept(setting, f"nation-{communes}.csv", make)
