"""Fast, checked measurement of mortality at old ages.

Every name here is public, and every module below is private. Names are imported on first use,
so that `mortfast --help` loads neither Numba nor pandas.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mortfast.core.errors import DataError, MortfastError, MortfastWarning, UsageError
from mortfast.core.results import Result

if TYPE_CHECKING:
    from mortfast.cohorts.hazards import Hazards, hazard
    from mortfast.fitting.fits import Fits, fit, laws
    from mortfast.graduation.blending import Blended, blend
    from mortfast.graduation.extension import Extended, extend
    from mortfast.graduation.whittaker import Graduated, graduate
    from mortfast.lifetables.impairment import ImpairedLives, impair
    from mortfast.lifetables.regions import RegionalLifeTables, regional_life_tables
    from mortfast.lifetables.tables import LifeTables, life_table
    from mortfast.plateaus.testing import Deceleration, deceleration
    from mortfast.records.audit import Audit
    from mortfast.records.counting import Counts, count
    from mortfast.records.layouts import Layout
    from mortfast.simulation.simulating import Simulation, simulate
    from mortfast.studies.demonstration import demo
    from mortfast.studies.studying import Study, study
    from mortfast.table.load import read_table
    from mortfast.trends.comparison import Comparison, compare
    from mortfast.trends.declines import Trends, trend
    from mortfast.trends.extinct import extinct_cohorts
    from mortfast.trends.rates import Rates, rates
    from mortfast.trends.standardization import Standardized, standardize
    from mortfast.trends.survivors import Survivors, gompertz_survivors

__version__ = "0.1.0"

_MODULES = {
    "cohorts.hazards": "Hazards hazard",
    "graduation.blending": "Blended blend",
    "graduation.extension": "Extended extend",
    "graduation.whittaker": "Graduated graduate",
    "fitting.fits": "Fits fit laws",
    "lifetables.impairment": "ImpairedLives impair",
    "lifetables.regions": "RegionalLifeTables regional_life_tables",
    "lifetables.tables": "LifeTables life_table",
    "plateaus.testing": "Deceleration deceleration",
    "records.audit": "Audit",
    "records.counting": "Counts count",
    "records.layouts": "Layout",
    "simulation.simulating": "Simulation simulate",
    "studies.demonstration": "demo",
    "studies.studying": "Study study",
    "table.load": "read_table",
    "trends.comparison": "Comparison compare",
    "trends.declines": "Trends trend",
    "trends.extinct": "extinct_cohorts",
    "trends.rates": "Rates rates",
    "trends.standardization": "Standardized standardize",
    "trends.survivors": "Survivors gompertz_survivors",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

__all__ = [
    "Audit",
    "Blended",
    "Comparison",
    "Counts",
    "DataError",
    "Deceleration",
    "Extended",
    "Fits",
    "Graduated",
    "Hazards",
    "ImpairedLives",
    "Layout",
    "LifeTables",
    "MortfastError",
    "MortfastWarning",
    "Rates",
    "RegionalLifeTables",
    "Result",
    "Simulation",
    "Standardized",
    "Study",
    "Survivors",
    "Trends",
    "UsageError",
    "blend",
    "compare",
    "count",
    "deceleration",
    "demo",
    "extend",
    "extinct_cohorts",
    "fit",
    "gompertz_survivors",
    "graduate",
    "hazard",
    "impair",
    "laws",
    "life_table",
    "rates",
    "read_table",
    "regional_life_tables",
    "simulate",
    "standardize",
    "study",
    "trend",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mortfast' has no attribute {name!r}")
    return getattr(importlib.import_module(f"mortfast.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
