"""Pictures of life tables, of the steps that finish a table, and of impaired lives."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mortfast.figures.cohorts import AGE
from mortfast.figures.style import (
    COLOURS,
    GREY,
    groups_of,
    legend,
    log_scale,
    note_omitted,
    panels,
    single,
)

Q, EXPECTANCY = "Probability of dying", "Life expectancy (years)"


def _pair(x_label: str, left: str, right: str, lines: int = 1) -> tuple[Any, ...]:
    """A figure, and its axes two to a line. The first has a log scale."""
    figure = Figure(figsize=(9, 1.2 + 3 * lines), layout="constrained")
    first, second, *others = figure.subplots(lines, 2).flat
    first.set(xlabel=x_label, ylabel=left)
    second.set(xlabel=x_label, ylabel=right)
    log_scale(first)
    return figure, first, second, *others


def _closed(result: Any) -> Any:
    is_closed = np.isfinite(result.table["width"])
    return result.table[is_closed] if is_closed.any() else result.table


def life_tables(result: Any) -> Figure:
    groups, total = groups_of(_closed(result), result.by, 6)
    is_smoothed = "qx_observed" in result.table
    figure, rates, expectancies, *changes = _pair(AGE, Q, EXPECTANCY, lines=1 + is_smoothed)
    for (name, rows), colour in zip(groups, COLOURS, strict=False):
        rates.plot(rows["age"], rows["qx"], color=colour, label=name)
        if is_smoothed:
            replaced = rows[rows["qx"] != rows["qx_observed"]]
            seen = replaced[replaced["qx_observed"] > 0]
            changes[0].plot(
                seen["age"], 100 * (seen["qx"] / seen["qx_observed"] - 1), "o-", color=colour
            )
            changes[1].plot(rows["age"], rows["ex"] - rows["ex_observed"], color=colour)
            rates.plot(
                replaced["age"], replaced["qx_observed"], "o", color=colour, markerfacecolor="white"
            )
        expectancies.plot(rows["age"], rows["ex"], color=colour)
        expectancies.fill_between(
            rows["age"], rows["ex_lower"], rows["ex_upper"], color=colour, alpha=0.2, linewidth=0
        )
    if is_smoothed:
        for axes, label in zip(changes, ("q (%)", "e (years)"), strict=True):
            axes.set(xlabel=AGE, ylabel=f"What smoothing adds to {label}")
            axes.axhline(0, color=GREY, linewidth=0.8)
        rates.set_title("Circles: observed, where smoothing replaced them", color=GREY)
    expectancies.set_ylim(bottom=0)
    legend(rates)
    note_omitted(figure, len(groups), total)
    return figure


def graduated(result: Any) -> Figure:
    groups, total = groups_of(_closed(result), result.by, 4)
    figure, rates, ratios = _pair(AGE, f"{Q}: observed and graduated", "Ratio to the preceding age")
    for (name, rows), colour in zip(groups, COLOURS, strict=False):
        rates.plot(rows["age"], rows["qx_observed"], "o", color=colour, markerfacecolor="white")
        rates.plot(rows["age"], rows["qx"], color=colour, label=name)
        ratios.plot(rows["age"], rows["ratio"], color=colour)
    legend(rates)
    note_omitted(figure, len(groups), total)
    return figure


def _finished(result: Any, inputs: dict[str, str], label: str, changed: Any) -> Figure:
    """The result beside its inputs, from ten years before they part."""
    table = _closed(result)
    start = table["age"][changed].min()
    groups, total = groups_of(table[~(table["age"] < start - 10)], result.by)
    figure, grid = panels(groups, total, AGE, Q)
    for axes, (_, rows) in zip(grid, groups, strict=True):
        for (column, name), colour in zip(inputs.items(), COLOURS[1:], strict=False):
            axes.plot(
                rows["age"],
                rows[column],
                "o",
                color=colour,
                markerfacecolor="white",
                markersize=4,
                label=name,
            )
        axes.plot(rows["age"], rows["qx"], color=COLOURS[0], label=label)
        axes.locator_params("x", integer=True)
    legend(grid[0])
    return figure


def blended(result: Any) -> Figure:
    """For Carriere's method, the first group as in that paper's figures 2 and 3."""
    inputs = {"qx_first": "first table", "qx_second": "second table"}
    if result._window is None:
        return _finished(result, inputs, "blended", _closed(result)["qx_source"] != "first")
    groups, total = groups_of(result._window, result.by, 2)
    (name, window), rows = groups[0], groups_of(_closed(result), result.by, 2)[0][0][1]
    rows = rows[rows["age"] >= window["age"].min() - 5]
    figure, rates, line = _pair(AGE, Q, "ln(−ln(1 − q)) of the first table")
    for (column, label), colour in zip(inputs.items(), COLOURS[1:], strict=False):
        rates.plot(
            rows["age"],
            rows[column],
            "o",
            color=colour,
            markerfacecolor="white",
            markersize=4,
            label=label,
        )
    rates.plot(rows["age"], rows["qx"], color=COLOURS[0], label="blended by Carriere's method")
    closed = window[window["age"] <= rows["age"].max()]
    rates.plot(closed["age"], closed["linear"], "--", color=GREY, label="blended linearly")
    window = window.dropna(subset="first")
    line.plot(window["second"], window["line"], color=COLOURS[0])
    line.plot(window["second"], window["first"], "o", color=COLOURS[1], markersize=4)
    line.set_xlabel("The same of the second, in the window")
    figure.suptitle(name if total == 1 else f"{name}, the first of {total:,} groups")
    legend(rates)
    return figure


def extended(result: Any) -> Figure:
    is_new = _closed(result)["qx_source"] == result._method
    return _finished(result, {"qx_observed": "observed"}, "extended", is_new)


def impaired(result: Any) -> Figure:
    table = result._lives
    if result.is_portfolio:
        figure, axes = single(
            "Reference life expectancy (years)", "Impaired life expectancy (years)"
        )
        for name, rows in groups_of(table, ["method"])[0]:
            rows = rows.iloc[:: len(rows) // 2000 + 1]
            axes.plot(rows["reference_ex"], rows["ex"], "o", markersize=2, alpha=0.6, label=name)
        legend(axes)
        return figure
    groups, total = groups_of(table, [name for name in result.by if name != "method"], 2)
    title, table = groups[0]
    figure, rates, expectancies = _pair(AGE, "Death rate (per year)", EXPECTANCY)
    figure.suptitle(title if total == 1 else f"{title}, the first of {total:,} groups")
    methods = groups_of(table, ["method"])[0]
    for axes, column in ((rates, "mx"), (expectancies, "ex")):
        for name, rows in methods:
            axes.plot(rows["age"], rows[column], label=name)
        for name, look in (("reference", "--"), ("true", ":")):
            if f"{name}_{column}" in rows:
                axes.plot(rows["age"], rows[f"{name}_{column}"], look, color="black", label=name)
    legend(rates)
    return figure
