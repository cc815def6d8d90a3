"""Pictures of many regions' life tables."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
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
)

_MOST_BARS = 600
_MOST_DOTS = 5000


def regions(result: Any) -> Figure:
    table = result._first_rows
    # A label that follows from the region, as its parent does, makes no panel.
    by = [
        name
        for name in result.by
        if table.groupby(result.region, observed=True)[name].nunique().max() > 1
    ]
    expectancy = f"Life expectancy at age {table['age'].min():g}"
    if result._shown is None:
        groups, total = groups_of(table, by, 6)
        figure, grid = panels(
            groups, total, "Regions, ranked", f"{expectancy}, with 95% interval", log=False
        )
        for axes, (_, rows) in zip(grid, groups, strict=True):
            _ranked(axes, rows, result.region)
        return figure
    groups, total = groups_of(table, by, 2)
    figure = Figure(figsize=(11, 0.5 + 3.4 * len(groups)), layout="constrained")
    for (one, ranks, shrunk), (name, rows) in zip(
        figure.subplots(len(groups), 3, squeeze=False), groups, strict=True
    ):
        _one_region(
            one, result._shown[(result._shown[by] == rows[by].iloc[0]).all(axis=1)], result.region
        )
        _ranked(ranks, rows, result.region)
        ranks.set(title=name, xlabel="Regions, ranked", ylabel=f"{expectancy}, with 95% interval")
        _shrinkage(shrunk, rows)
    note_omitted(figure, len(groups), total)
    return figure


def _one_region(axes: Axes, rows: pd.DataFrame, region: str) -> None:
    seen, lines = rows[rows["observed"] > 0], rows.dropna(subset="mx")
    axes.plot(
        seen["age"],
        seen["observed"],
        "o",
        color=COLOURS[1],
        markersize=2,
        label="observed, if not 0",
    )
    axes.fill_between(
        lines["age"], lines["mx_lower"], lines["mx_upper"], color=COLOURS[0], alpha=0.2, linewidth=0
    )
    axes.plot(lines["age"], lines["mx"], color=COLOURS[0], label="smoothed")
    axes.plot(lines["age"], lines["standard"], "--", color="black", linewidth=0.9, label="standard")
    axes.set(
        title=" ".join(map(str, [region, *rows[region][:1]])),
        xlabel=AGE,
        ylabel="Death rate (per year)",
    )
    log_scale(axes)
    legend(axes)


def _shrinkage(axes: Axes, rows: pd.DataFrame) -> None:
    rows = rows.iloc[:: len(rows) // _MOST_DOTS + 1]
    change = rows["ex"] - rows["ex_observed"]
    axes.plot(
        rows["exposure"], change, "o", markersize=2, alpha=0.6, rasterized=len(rows) > _MOST_BARS
    )
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel="Person-years", ylabel="Smoothed less observed life expectancy")
    log_scale(axes, "x")
    axes.xaxis.set_major_locator(ticker.LogLocator(numticks=4))
    if (reach := 1.5 * abs(change).quantile(0.99)) > 0:  # The tiniest regions would set the scale.
        axes.set_ylim(-reach, reach)


def _ranked(axes: Axes, rows: pd.DataFrame, region: str) -> None:
    rows = rows.sort_values("ex")
    rank = np.arange(1, len(rows) + 1)
    if len(rows) <= _MOST_BARS:
        axes.vlines(rank, rows["ex_lower"], rows["ex_upper"], color=COLOURS[5], linewidth=0.7)
    else:  # The bars would run together, so neighbours in rank share a band.
        bins = rows.assign(rank=rank).groupby(rank * 100 // (len(rows) + 1))
        band = bins[["rank", "ex_lower", "ex_upper"]].median().to_numpy().T
        axes.fill_between(*band, color=COLOURS[5], alpha=0.4, linewidth=0, label="median interval")
        axes.legend(loc="upper center")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.locator_params("x", nbins=5)
    axes.plot(
        rank, rows["ex"], "o", color=COLOURS[0], markersize=2, rasterized=len(rows) > _MOST_BARS
    )
    for at, offset in ((0, (6, -10)), (-1, (-6, 6))):
        name, place = str(rows[region].iloc[at]), (rank[at], rows["ex"].iloc[at])
        axes.annotate(name, place, offset, textcoords="offset points", ha="right" if at else "left")
