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
    from mortfast.records.audit import Audit
    from mortfast.records.counting import Counts, count
    from mortfast.records.layouts import Layout
    from mortfast.tables.loading import read_table

__version__ = "0.1.0"

_MODULES = {
    "cohorts.hazards": "Hazards hazard",
    "records.audit": "Audit",
    "records.counting": "Counts count",
    "records.layouts": "Layout",
    "tables.loading": "read_table",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

__all__ = [
    "Audit",
    "Counts",
    "DataError",
    "Hazards",
    "Layout",
    "MortfastError",
    "MortfastWarning",
    "Result",
    "UsageError",
    "count",
    "hazard",
    "read_table",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mortfast' has no attribute {name!r}")
    return getattr(importlib.import_module(f"mortfast.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
