"""A picture for each result. Figures are made without pyplot, so they need no display."""

from matplotlib.figure import Figure

from mortfast.core.errors import UsageError
from mortfast.core.results import Result
from mortfast.io.sources import PathLike
from mortfast.plots import cohorts, fits, rates, tables
from mortfast.plots.style import save, styled

# By name, so that drawing one result does not import the code behind all the others.
_DRAWINGS = {
    "Counts": cohorts.counts,
    "Hazards": cohorts.hazards,
    "Fits": fits.fits,
    "Simulation": cohorts.simulation,
    "Deceleration": cohorts.curvatures,
    "Study": cohorts.curvatures,
    "LifeTables": tables.life_tables,
    "RegionalLifeTables": tables.regions,
    "Graduated": tables.graduated,
    "Blended": tables.blended,
    "Extended": tables.extended,
    "ImpairedLives": tables.impaired,
    "Rates": rates.rates,
    "Standardized": rates.standardized,
    "Trends": rates.trends,
    "Comparison": rates.comparison,
    "Survivors": rates.survivors,
}


def draw(result: Result, path: PathLike | None = None) -> Figure:
    if type(result).__name__ not in _DRAWINGS:
        raise UsageError("This result has no picture. Plot its table.")
    with styled():
        figure = _DRAWINGS[type(result).__name__](result)
        if path is not None:
            save(figure, path)
    return figure
