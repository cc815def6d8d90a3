"""Pictures of life tables, of the steps that finish a table, and of impaired lives."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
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
_MOST_BARS = 600


def _pair(x_label: str, left: str, right: str) -> tuple[Figure, Axes, Axes]:
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    first, second = figure.subplots(1, 2)
    first.set(xlabel=x_label, ylabel=left)
    second.set(xlabel=x_label, ylabel=right)
    log_scale(first)
    return figure, first, second


def _closed(result: Any) -> Any:
    is_closed = np.isfinite(result.table["width"])
    return result.table[is_closed] if is_closed.any() else result.table


def life_tables(result: Any) -> Figure:
    groups, total = groups_of(_closed(result), result.by, 6)
    figure, rates, expectancies = _pair(AGE, Q, EXPECTANCY)
    for (name, rows), colour in zip(groups, COLOURS, strict=False):
        rates.plot(rows["age"], rows["qx"], color=colour, label=name)
        if "qx_observed" in rows:
            replaced = rows[rows["qx"] != rows["qx_observed"]]
            rates.plot(
                replaced["age"], replaced["qx_observed"], "o", color=colour, markerfacecolor="white"
            )
        expectancies.plot(rows["age"], rows["ex"], color=colour)
        expectancies.fill_between(
            rows["age"], rows["ex_lower"], rows["ex_upper"], color=colour, alpha=0.2, linewidth=0
        )
    if "qx_observed" in result.table:
        rates.set_title("Circles: observed, where smoothing replaced them", color=GREY)
    expectancies.set_ylim(bottom=0)
    legend(rates)
    note_omitted(figure, len(groups), total)
    return figure


def regions(result: Any) -> Figure:
    table = result._first_rows
    # A label that follows from the region, as its parent does, makes no panel.
    by = [
        name
        for name in result.by
        if table.groupby(result.region, observed=True)[name].nunique().max() > 1
    ]
    groups, total = groups_of(table, by, 6)
    label = f"Life expectancy at age {table['age'].min():g}, with 95% interval"
    figure, grid = panels(groups, total, "Regions, ranked", label, log=False)
    for axes, (_, rows) in zip(grid, groups, strict=True):
        rows = rows.sort_values("ex")
        rank = np.arange(1, len(rows) + 1)
        if len(rows) <= _MOST_BARS:
            axes.vlines(rank, rows["ex_lower"], rows["ex_upper"], color=COLOURS[5], linewidth=0.7)
        else:  # The bars would run together, so neighbours in rank share a band.
            bins = rows.assign(rank=rank).groupby(rank * 100 // (len(rows) + 1))
            band = bins[["rank", "ex_lower", "ex_upper"]].median().to_numpy().T
            axes.fill_between(
                *band, color=COLOURS[5], alpha=0.4, linewidth=0, label="median interval"
            )
            axes.legend(loc="upper center")
            axes.xaxis.set_major_formatter("{x:,.0f}")
            axes.locator_params("x", nbins=5)
        axes.plot(
            rank, rows["ex"], "o", color=COLOURS[0], markersize=2, rasterized=len(rows) > _MOST_BARS
        )
        for at, offset in ((0, (6, -10)), (-1, (-6, 6))):
            name, place = str(rows[result.region].iloc[at]), (rank[at], rows["ex"].iloc[at])
            axes.annotate(
                name, place, offset, textcoords="offset points", ha="right" if at else "left"
            )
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
    return _finished(
        result,
        {"qx_first": "first table", "qx_second": "second table"},
        "blended",
        _closed(result)["qx_source"] != "first",
    )


def extended(result: Any) -> Figure:
    return _finished(
        result, {"qx_observed": "observed"}, "extended", _closed(result)["qx_source"] != "observed"
    )


def impaired(result: Any) -> Figure:
    table = result.table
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
