"""A picture for each result. Figures are made without pyplot, so they need no display."""

import importlib
from typing import Any

from matplotlib.figure import Figure

from mortfast.core.arguments import PathLike
from mortfast.figures.style import save, styled


def draw(drawing: str, result: Any, path: PathLike | None = None) -> Figure:
    module, function = drawing.split(".")
    with styled():
        figure = getattr(importlib.import_module(f"{__name__}.{module}"), function)(result)
        if path is not None:
            save(figure, path)
    return figure
