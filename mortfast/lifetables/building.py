"""The one life table: from completed rates to its columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array, frozen, ratio
from mortfast.core.errors import DataError, UsageError, choose
from mortfast.core.intervals import Z
from mortfast.core.results import Notes
from mortfast.kernels.life_tables import life_columns
from mortfast.lifetables.observed import FITTED, SOURCES, completed, report_rules
from mortfast.lifetables.separation import parse_a0
from mortfast.lifetables.smoothing import Smoothing
from mortfast.tables.matching import rows_at
from mortfast.tables.schedules import Schedules, whole_numbers


@dataclass(frozen=True)
class Conventions:
    a0: str | float
    closing: str
    radix: float

    @classmethod
    def of(
        cls, a0: str | float | None, closing: str, radix: float, smoothing: Smoothing | None
    ) -> "Conventions":
        if not radix > 0:
            raise UsageError(f"--radix must be positive, not {radix}.")
        usual = smoothing.a0 if smoothing else "andreev-kingkade"
        closing = choose("--closing", closing, ("constant", "truncate"))
        return cls(parse_a0(usual if a0 is None else a0), closing, radix)


def _columns(rates: Schedules, fitted_shocks: Array | None = None) -> Array:
    size = len(rates["age"])
    shocks = np.zeros((0 if fitted_shocks is None else len(fitted_shocks), size))
    if fitted_shocks is not None:
        shocks[:, rates["source"] >= FITTED] = fitted_shocks
    rows = tuple(frozen(rates[name]) for name in ("width", "qx", "ax", "variance"))
    out = np.empty((5, size))
    life_columns(frozen(rates.offsets, np.int64), rows, shocks, np.empty(len(shocks)), out)
    return out


def life_table_frame(
    observed: Schedules,
    conventions: Conventions,
    notes: Notes,
    smoothed: tuple[Schedules, Array] | None = None,
    donors: Sequence[str] = (),
) -> pd.DataFrame:
    """`smoothed` holds rates and their shocks, and `donors` names the fits that they came from."""
    rates, shocks = smoothed or (observed, None)
    rates = completed(rates, conventions.closing)
    report_rules(rates, conventions.closing, notes)
    if (deathless := np.isnan(rates["ax"][rates.lasts])).any():
        problem = (
            f"No one dies in {rates.name_groups(deathless)} of {rates.name}, so life expectancy "
            "is unknown."
        )
        if deathless.all():
            raise DataError(f"{problem} Check the deaths, or pool more years.")
        notes.warn(problem)
    lx, dx, years, ex, error = _columns(rates, shocks)
    radix = conventions.radix
    columns = {name: rates[name] for name in ("width", "mx", "qx", "ax")}
    columns |= {
        "lx": radix * lx,
        "dx": radix * dx,
        "Lx": radix * years,
        "Tx": radix * lx * ex,
        "ex": ex,
    }
    columns |= {"ex_lower": np.maximum(ex - Z * error, 0), "ex_upper": ex + Z * error}
    columns["qx_source"] = np.array([*SOURCES, *donors], object)[rates["source"].astype(int)]
    if smoothed:
        columns |= _unsmoothed(observed, rates, conventions)
        change = (ex - columns["ex_observed"])[rates.firsts]
        if not np.isnan(change).all():
            notes.say(
                "Smoothing changed life expectancy at the first age by "
                f"{np.nanmedian(change):+z.3f} years at the median, and by "
                f"{change[np.nanargmax(abs(change))]:+z.3f} where it changed most."
            )
    return rates.tidy(age=whole_numbers(rates["age"]), **columns)


def _unsmoothed(
    observed: Schedules, rates: Schedules, conventions: Conventions
) -> dict[str, Array]:
    """q and e without smoothing, at the rows of the smoothed table."""
    rows = rows_at(observed, rates.group, rates["age"])
    qx = np.where((rows >= 0) & np.isfinite(observed["width"][rows]), observed["qx"][rows], np.nan)
    try:
        plain = completed(observed, conventions.closing)
    except DataError:  # Smoothing has covered a missing cell.
        return {"qx_observed": qx, "ex_observed": ratio(qx, 0)}
    at = rows + rates.spread(plain.firsts - observed.firsts)
    return {"qx_observed": qx, "ex_observed": np.where(rows >= 0, _columns(plain)[3][at], np.nan)}
