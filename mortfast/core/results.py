"""What every public function returns, and the notes that it gathers on the way."""

from __future__ import annotations

import inspect
import os
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mortfast.core.errors import MortfastWarning

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PICTURE_FORMATS = ("png", "svg", "pdf", "eps", "jpg", "jpeg", "tif", "tiff")
_PACKAGE = str(Path(__file__).parents[1]) + os.sep


@dataclass
class Notes:
    """What a calculation has to tell its user. A `quiet` one keeps its warnings to itself."""

    quiet: bool = False
    said: list[str] = field(default_factory=list)
    warned: list[str] = field(default_factory=list)

    def say(self, text: str) -> None:
        if text not in self.said:
            self.said.append(text)

    def warn(self, text: str) -> None:
        if text in self.warned:
            return
        self.warned.append(text)
        if not self.quiet:
            warnings.warn(text, MortfastWarning, stacklevel=_depth_of_caller())

    def repeat(self, other: Notes) -> None:
        for text in other.said:
            self.say(text)
        for text in other.warned:
            self.warn(text)

    def fields(self) -> dict[str, Any]:
        """The keywords that put these notes in a result."""
        return {"notes": tuple(self.said), "warnings": tuple(self.warned)}


def _depth_of_caller() -> int:
    """The stack level of the user's own code, so that a warning points at it."""
    depth, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        depth, frame = depth + 1, frame.f_back
    return depth


class _BuiltOnFirstUse:
    """A field that is given a frame, or the columns from which to build one."""

    def __get__(self, result: Result | None, _: type) -> pd.DataFrame:
        if result is None:
            raise AttributeError("table")  # To a dataclass, this means that it has no default.
        if isinstance(table := vars(result)["table"], Deferred):
            vars(result)["table"] = table.frame()
        return vars(result)["table"]

    def __set__(self, result: Result, table: pd.DataFrame | Deferred) -> None:
        vars(result)["table"] = table


class Deferred(ABC):
    """A table that becomes a frame only when it is asked for."""

    @abstractmethod
    def frame(self) -> pd.DataFrame: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A tidy `table`, its grouping columns `by`, and the `notes` and `warnings` about it."""

    table: Any = _BuiltOnFirstUse()
    by: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table as CSV, Parquet or xlsx, by extension. A failure leaves the old file."""
        from mortfast.io.writing import write_table

        write_table(vars(self)["table"], path)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Draw the result, and save the picture if a path is given."""
        from mortfast.plots import draw

        return draw(self, path)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"table": self.table}

    def __repr__(self) -> str:
        return "\n".join([type(self).__name__, *self.notes, *self.warnings, repr(self.table)])
