"""`trend`: the average annual decline of a rate."""

from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array
from mortfast.core.errors import DataError, plural
from mortfast.core.ranges import RangeSpec
from mortfast.core.regression import Lines, straight_lines
from mortfast.core.results import Notes, Result
from mortfast.table.codes import encode, first_rows, group_rows
from mortfast.table.load import TableOptions
from mortfast.table.schedules import Schedules, whole_numbers
from mortfast.trends.values import load_values, valued


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trends(Result):
    """One row for each group and age. `series` holds the values behind them, with the `fitted`."""

    series: pd.DataFrame


def trend(
    table: Any,
    *,
    value: str | None = None,
    ages: RangeSpec | None = None,
    **options: Unpack[TableOptions],
) -> Trends:
    """Give the yearly decline in percent: 100·(1 − exp(the slope of the log rate on the year)).

    Args:
        table: Rates in any unit, or counts, by year. Each age, if there are any, gets its trend.
        value: The column, or `counts`. By default `rate`, `qx`, `mx` or the counts.
        ages: The ages to keep.
        options: Those of every table: see `read_table`.
    """
    notes = Notes()
    rows = load_values(table, value, options, notes, ["year"])
    rows.require("a trend", "year")
    rows = replace(rows, group_by=(*(name for name in rows.group_by if name != "year"), "year"))
    found, _ = valued(rows, value, ("rate", "qx", "mx"), options, notes)
    found = found.at_ages(ages)
    usable = found["value"] > 0
    if not usable.all():
        notes.warn(
            f"Left out {plural((~usable).sum(), 'value')}, missing or zero, with no logarithm."
        )
    labels, series, lines = yearly_lines(
        found, np.log(np.where(usable, found["value"], np.nan)), "age" in rows
    )
    if (short := lines.points < 2).all():
        raise DataError(
            f"{found.name} has no series with two years or more. A trend needs them: check "
            "--years and --by."
        )
    if short.any():
        notes.warn(f"{short.sum():,} of the series have fewer than two years, and so no trend.")
    low, high = lines.slope_interval()
    declines = {
        name: -100 * np.expm1(v)
        for name, v in (("decline_percent", lines.slope), ("lower", high), ("upper", low))
    }
    fitted = np.exp(lines.intercept[series] + lines.slope[series] * years_of(found))
    points = (
        labels.iloc[series]
        .reset_index(drop=True)
        .assign(year=years_of(found), value=found["value"], fitted=fitted)
    )
    return Trends(
        table=labels.assign(**declines, years=lines.points),
        by=tuple(labels),
        series=points,
        **notes.fields(),
    )


def years_of(found: Schedules) -> Array:
    """Each row's year, or the middle of its period."""
    which, labels = pd.factorize(found.labels["year"].decoded())
    ends = labels.astype(str).str.extract(r"^(\d+(?:\.\d+)?)(?:-(\d+))?$").astype(float)
    if (unread := ends[0].isna()).any():
        raise DataError(
            f"{found.name} has the year {labels[unread][0]!r}, which is no number. Mend it, or "
            "select --years."
        )
    return whole_numbers(found.spread(ends.mean(axis=1).to_numpy()[which]))


def yearly_lines(
    found: Schedules, values: Array, by_age: bool
) -> tuple[pd.DataFrame, Array, Lines]:
    """The labels of each series over the years, each row's series, and the series' lines."""
    by = [name for name in found.by if name != "year"]
    groups, _ = found.regroup(by)
    width = np.where(np.isinf(found["width"]), 0, found["width"].round(6))
    series, count = group_rows(
        [encode(pd.Series(v)) for v in (found.spread(groups), found["age"], width)], len(width)
    )
    heads = first_rows(series, count)
    labels = found.per_group()[by].iloc[found.group[heads]].reset_index(drop=True)
    if by_age:
        labels["age"] = whole_numbers(found["age"][heads])
        if labels.duplicated().any():  # As when 85+ gives way to single ages.
            labels["width"] = found["width"][heads]
    known = np.isfinite(values)
    return (
        labels,
        series,
        straight_lines(series[known], count, years_of(found)[known], values[known]),
    )
