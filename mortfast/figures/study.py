"""The figures of a study's report."""

import base64
import io
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mortfast.figures.cohorts import AGE, HAZARD, hazard_points
from mortfast.figures.style import COLOURS, GREY, legend, single


def overlaid(series: Mapping[str, pd.DataFrame]) -> Figure:
    """Hazard tables on one scale. A column `fitted` is drawn as a line."""
    figure, axes = single(AGE, HAZARD, log=True)
    for (name, rows), colour in zip(series.items(), COLOURS, strict=False):
        hazard_points(axes, rows, colour, name)
        if "fitted" in rows:
            rows = rows[rows["at_risk"] >= 10]
            axes.plot(rows["hazard_age"], rows["fitted"], color=colour)
    axes.locator_params("x", integer=True)
    legend(axes)
    return figure


def year_effects(years: pd.DataFrame) -> Figure:
    figure, axes = single("Calendar year", "Hazard ratio to the trend, with 95% interval")
    axes.vlines(years["year"], years["lower"], years["upper"], color=COLOURS[5])
    axes.plot(years["year"], years["ratio"], "o", markersize=4)
    axes.axhline(1, color=GREY, linewidth=0.8)
    axes.set_ylim(0.9 * years["lower"].quantile(0.2), 1.1 * years["upper"].quantile(0.8))
    axes.locator_params("x", integer=True)
    return figure


def margins(by_year: pd.DataFrame, by_cohort: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for axes, table, label in zip(
        figure.subplots(1, 2), (by_year, by_cohort), ("Year of death", "Year of birth"), strict=True
    ):
        years, deaths = table.to_numpy().T
        filled = np.bincount(years - years.min(), deaths)
        axes.stairs(filled, years.min() + np.arange(len(filled) + 1) - 0.5, fill=True)
        axes.set(xlabel=label, ylabel="Sound records")
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.locator_params(integer=True, nbins=6)
    return figure


def as_data_uri(figure: Figure) -> str:
    """An image that a page can hold. In an <img>, nothing inside it can run."""
    content = io.BytesIO()
    figure.savefig(content, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()
