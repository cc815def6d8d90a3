"""Person-years from head counts."""

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array
from mortfast.core.errors import DataError, UsageError, choose
from mortfast.core.ranges import Ranges, RangeSpec, describe_runs
from mortfast.core.results import Notes
from mortfast.tables.grouping import rank, rank_values
from mortfast.tables.table import Table


def when_counted(table: Table, population_at: str | None) -> str:
    if population_at is None:
        raise UsageError(
            f"{table.name} has a population, but not when in the year it was counted. Give "
            "--population-at start (1 January), mid, or end (31 December)."
        )
    return choose("--population-at", population_at, ("start", "mid", "end"))


def neighbours(table: Table, years_later: int, years_older: int = 0) -> Array:
    """For each row, the row with the same labels so many years later and older, or -1."""
    series, count = table.keys([n for n in table.labels if n != "year"], with_age=not years_older)
    if count > len(table):
        series, count = rank(series, count)
    year = table.labels["year"]
    steps = [
        (year.codes, pd.to_numeric(year.categories, errors="coerce").to_numpy(float), years_later)
    ]
    if years_older:
        age = rank_values(table.numbers["age"])
        steps.append((age.codes, age.categories.to_numpy(float), years_older))
    keys, shift = series.astype(np.int64), 0
    for codes, values, step in steps:
        if not (values % 1 == 0).all():
            raise DataError(
                f"{table.name} must have single years and whole ages to pair its counts."
            )
        span = int(np.ptp(values)) + 1 + 2 * abs(step)
        keys *= span
        keys += (values - values.min() + abs(step)).astype(np.int32).take(codes)
        count, shift = count * span, shift * span + step
    own, wanted = keys, keys + shift
    if count > 8 * len(table):
        ranks, count = rank(np.concatenate([own, wanted]), count)
        own, wanted = np.split(ranks, 2)
    rows = np.full(count, -1, np.int32)
    rows[own] = np.arange(len(table), dtype=np.int32)
    return rows[wanted]


def year_ends(table: Table, when: str, years: RangeSpec | None, notes: Notes) -> Table:
    """The rows of the chosen years, with `first` and `last`: the counts at each year's ends."""
    if "year" not in table:
        raise DataError(
            f"{table.name} has no column year, so counts at the {when} of successive years cannot "
            "be paired. Add it, or give --population-at mid to use each count as it is."
        )
    other = neighbours(table, 1 if when == "start" else -1)
    own = table.numbers["population"]
    paired = np.where(other >= 0, table.numbers.get("population_before", own)[other], np.nan)
    first, last = (own, paired) if when == "start" else (paired, own)
    present = table.labels["year"].categories.to_numpy(float)
    lacking = present[~np.isin(present + (1 if when == "start" else -1), present)]
    if years is not None:
        lacking = lacking[Ranges.parse("--years", years).contains(lacking)]
    if len(lacking) and (years is not None or len(lacking) == len(present)):
        needed = describe_runs(lacking + (1 if when == "start" else -1))
        raise DataError(
            f"The person-years of {describe_runs(lacking)} need the population of {needed}, which "
            f"{table.name} does not have. Add it, choose other --years, or give --population-at "
            "mid."
        )
    table = table.with_numbers(first=first, last=last).select("year", years)
    if len(lacking):
        notes.say(f"{describe_runs(lacking)} is left out, having a count at only one end.")
        table = table.keep(~np.isin(table.years(), lacking))
    return table


def with_exposure(
    table: Table, population_at: str | None, years: RangeSpec | None, notes: Notes
) -> Table:
    when = when_counted(table, population_at)
    if when == "mid":
        return table.with_numbers(exposure=table.numbers["population"]).select("year", years)
    table = year_ends(table, when, years, notes)
    notes.say("Exposure is the mean of the counts at the start and the end of each year.")
    return table.with_numbers(exposure=(table.numbers["first"] + table.numbers["last"]) / 2)
