"""What graduation in one dimension and in two have in common."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mortfast.arrays.graduation import HIGHEST_ORDER, MOST_SMOOTHING
from mortfast.core.arrays import Array
from mortfast.core.errors import UsageError


@dataclass(frozen=True)
class Graduation:
    """As in `arrays/graduation.py`, with each curve's or surface's smoothing in a `summary`."""

    fitted: Array
    variance: Array
    scale: Array
    summary: pd.DataFrame


def _for_each(option: str, spec: Any, directions: int) -> list[str]:
    parts = spec.split(",") if isinstance(spec, str) else np.ravel(np.array(spec, object)).tolist()
    if len(parts) not in (1, directions):
        raise UsageError(f"{option} takes one value, or two with --across.")
    return [str(part).strip().lower() for part in parts] * (directions // len(parts))


def parse_smoothing(spec: Any, directions: int) -> list[float]:
    """NaN stands for `auto`."""
    try:
        values = [
            math.nan if part == "auto" else float(part)
            for part in _for_each("--smoothing", spec, directions)
        ]
    except UsageError:
        raise
    except ValueError:
        values = [-1]
    if any(value <= 0 or value > MOST_SMOOTHING for value in values):
        raise UsageError(f"--smoothing must be a positive number or auto, not {spec}.")
    return values


def parse_orders(spec: Any, directions: int) -> list[int]:
    parts = _for_each("--order", spec, directions)
    if not all(part.isdecimal() and 1 <= int(part) <= HIGHEST_ORDER for part in parts):
        raise UsageError(f"--order must be a whole number from 1 to {HIGHEST_ORDER}, not {spec}.")
    return [int(part) for part in parts]
