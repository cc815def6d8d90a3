"""Pictures of rates, their trends and their ratios."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mortfast.figures.cohorts import AGE
from mortfast.figures.style import COLOURS, GREY, groups_of, legend, note_omitted, panels, single

_MOST_LINES = 10
_FEW_EXPECTED = 5


def _lines(
    table: pd.DataFrame, by: Any, x: str, y: str, label: str, log: bool, fitted: str | None = None
) -> Figure:
    groups, total = groups_of(table, [name for name in by if name != x], _MOST_LINES)
    figure, axes = single(AGE if x == "age" else "Year", label, log)
    for (name, rows), colour in zip(groups, COLOURS, strict=False):
        axes.plot(rows[x], rows[y], "o" if fitted else "o-", color=colour, label=name)
        if fitted:
            axes.plot(rows[x], rows[fitted], color=colour)
        if "lower" in rows:
            axes.fill_between(
                rows[x], rows["lower"], rows["upper"], color=colour, alpha=0.2, linewidth=0
            )
    if table[x].dtype.kind in "iuf":
        axes.locator_params("x", integer=True)
    legend(axes)
    note_omitted(figure, len(groups), total)
    return figure


def _dots(table: pd.DataFrame, by: Any, value: str, label: str) -> Figure:
    groups, total = groups_of(table, by, 30)
    rows = pd.concat([group for _, group in groups])
    figure, axes = single(label, "")
    if "lower" in rows:
        axes.hlines(np.arange(len(rows)), rows["lower"], rows["upper"], color=COLOURS[5])
    axes.plot(rows[value], np.arange(len(rows)), "o", markersize=5)
    axes.set_yticks(range(len(groups)), [name for name, _ in groups])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    note_omitted(figure, len(groups), total)
    return figure


def rates(result: Any) -> Figure:
    return _lines(result.table, result.by, "age", "mx", "Central death rate (per year)", log=True)


def standardized(result: Any) -> Figure:
    label = "Age-standardized death rate"
    if "year" in result.by and result.table["year"].nunique() > 1:
        return _lines(result.table, result.by, "year", "rate", label, log=False)
    return _dots(result.table, result.by, "rate", label)


def trends(result: Any) -> Figure:
    if "age" in result.by and result.table["age"].nunique() > _MOST_LINES:
        return _lines(
            result.table,
            result.by,
            "age",
            "decline_percent",
            "Average annual decline (%)",
            log=False,
        )
    return _lines(
        result.series, result.by, "year", "value", "Rate, with its trend", log=True, fitted="fitted"
    )


def exposure(result: Any) -> Figure:
    table = result.table.assign(mx=result.table["deaths"] / result.table["exposure"])
    return _lines(table, result.by, "age", "mx", "Deaths per person-year", log=True)


def _actual_to_expected(result: Any) -> Figure:
    """Ages at which hardly a death is expected are left out, since they would set the scale."""
    table = result.ratios
    groups, total = groups_of(table, result.by, 4)
    ways = [
        (words, end)
        for words, end in (("By lives", ""), ("By amounts", "_amount"))
        if f"ratio{end}" in table
    ]
    figure, grid = panels(
        [(words, table) for words, _ in ways],
        1,
        AGE,
        "Actual over expected, with 95% interval",
        log=False,
    )
    least = min(_FEW_EXPECTED, table["expected"].max() / 2)
    for axes, (_, end) in zip(grid, ways, strict=True):
        for at, (name, rows) in enumerate(groups):
            rows = rows[rows["expected"] >= least]
            age = rows["age"] + 0.6 * at / len(groups)
            axes.vlines(age, rows[f"lower{end}"], rows[f"upper{end}"], color=COLOURS[at], alpha=0.4)
            axes.plot(age, rows[f"ratio{end}"], "o", color=COLOURS[at], label=name)
        axes.axhline(1, color=GREY, linewidth=0.8)
    legend(grid[0])
    note_omitted(figure, len(groups), total)
    return figure


def comparison(result: Any) -> Figure:
    table = result.ratios
    if "first" not in table:
        return _actual_to_expected(result)
    if "age" not in table and "year" not in table:
        return _dots(table, result.by, "ratio", "Ratio")
    figure = _lines(
        table, result.by, "age" if "age" in table else "year", "ratio", "Ratio", log=False
    )
    figure.axes[0].axhline(1, color=GREY, linewidth=0.8)
    return figure


def survivors(result: Any) -> Figure:
    table = result.table.sort_values("year", kind="stable")
    return _lines(
        table,
        result.by,
        "year",
        "actual",
        "Survivors: counted, and by Gompertz",
        log=True,
        fitted="expected",
    )
