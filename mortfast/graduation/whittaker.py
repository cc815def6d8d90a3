"""`graduate`: Whittaker-Henderson smoothing of every group's rates."""

import math
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array, compact, frozen
from mortfast.core.errors import DataError, UsageError, choose, plural
from mortfast.core.ranges import RangeSpec
from mortfast.core.results import Notes, Result
from mortfast.core.threads import in_slices
from mortfast.fitting.problems import weights_of
from mortfast.graduation.diagnostics import diagnosed, gompertz_ratios
from mortfast.graduation.schedules import q_table, read_q
from mortfast.graduation.settings import Graduation, differences, parse_orders, parse_smoothing
from mortfast.kernels.lanes import lane_array
from mortfast.kernels.whittaker import band_columns, graduate_groups
from mortfast.table.load import TableOptions
from mortfast.table.measures import RATES_FIRST, exposure_of, row_dispersions
from mortfast.table.schedules import Schedules

_NAMED_WEIGHTS = ("none", "deaths", "exposure", "at_risk")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Graduated(Result):
    """`summary` gives each group's `smoothing` and effective degrees of freedom, `edf`."""

    summary: pd.DataFrame


def graduate(
    table: Any,
    *,
    smoothing: Any = "auto",
    order: Any = None,
    weights: str | None = None,
    form: str = "classical",
    across: str | None = None,
    ages: RangeSpec | None = None,
    gompertz: RangeSpec | None = None,
    use: str | None = None,
    threads: int | None = None,
    **options: Unpack[TableOptions],
) -> Graduated:
    """Graduate each group's rates by Whittaker-Henderson. Missing cells are filled.

    Args:
        table: Rates, or deaths with `exposure` or `at_risk`, at evenly spaced ages.
        smoothing: The weight on roughness, or `auto` to choose it by REML, group by group.
        order: The differences that measure roughness. By default 3, or 2 in the Poisson form.
        weights: A column, or `none`. By default `at_risk` or `exposure`, if the table has one.
        form: `classical` (type B, on q) or `poisson` (the likelihood, on log rates).
        across: `year` or `cohort`, to smooth in that direction too. Then `smoothing` and `order`
            may be pairs, with age first.
        ages: The ages to keep.
        gompertz: Ages on which to fit Gompertz to the result, for a column `gompertz_ratio`.
        use: `qx`, `mx` or `counts`, where the table has several.
        threads: By default, every core.
        options: Those of every table: see `read_table`.
    """
    notes = Notes()
    poisson = choose("--form", form, ("classical", "poisson")) == "poisson"
    directions = 1 if across is None else 2
    smoothings = parse_smoothing(smoothing, directions)
    orders = parse_orders(3 - poisson if order is None else order, directions)
    if poisson and (weights is not None or use not in (None, "counts")):
        raise UsageError("The Poisson form works from the counts, and takes no --weights or --use.")
    extra = [] if weights is None or weights in _NAMED_WEIGHTS else [weights]
    found, _ = read_q(
        table, options, use, notes, ages, ("counts",) if poisson else RATES_FIRST, extra
    )
    has_open = np.isinf(found["width"][found.lasts]).any()
    rows = _evenly_spaced(found.keep(np.isfinite(found["width"])) if has_open else found)
    if (rows["age"][rows.firsts] < 1).any():
        notes.warn(
            "Graduation smears the high rate of infancy over the next ages. Leave it out with "
            f"--ages 1+{'' if poisson else ', and use --form poisson for so wide a range'}."
        )
    if poisson:  # Weighted counts are scaled down to the information that their records hold.
        data, weight = (v / row_dispersions(rows) for v in (rows["deaths"], exposure_of(rows)))
    else:
        data, weight = rows["qx"], _weights(rows, weights, notes)
    if np.isnan(np.einsum("i,i", data, weight)):
        missing = np.isnan(data + weight)
        notes.say(f"Filled {plural(missing.sum(), 'missing cell')} from the neighbouring ages.")
        weight = np.where(missing, 0, weight)
    if across is None:
        result = _along_ages(rows, data, weight, poisson, smoothings[0], orders[0], threads)
    else:
        from mortfast.graduation.surfaces import graduate_surfaces  # It brings SciPy.

        result = graduate_surfaces(rows, across, data, weight, poisson, smoothings, orders)
    columns = diagnosed(rows, result, weight, poisson, threads)
    if gompertz is not None:
        columns["gompertz_ratio"] = gompertz_ratios(rows.with_columns(**columns), gompertz, notes)
    rows = rows.with_columns(**columns)
    _report(rows, result, orders[0], notes)
    if has_open:
        rows = rows.followed_by(found.keep(np.isinf(found["width"])))
    frame = q_table(rows, **{name: rows[name] for name in columns if name not in ("qx", "width")})
    return Graduated(table=frame, by=rows.by, summary=result.summary, **notes.fields())


def _evenly_spaced(found: Schedules) -> Schedules:
    """Give each missing age a row, so that differences are of neighbours."""
    if (found.sizes == 0).any():
        raise DataError(
            f"{found.name} has no age to graduate in {found.name_groups(found.sizes == 0)}. Check "
            "--ages."
        )
    width, first = found["width"][found.firsts], found["age"][found.firsts]
    sizes = np.rint((found["age"][found.lasts] - first) / width).astype(np.int64) + 1
    if (sizes == found.sizes).all() and np.ptp(compact(found["width"])) < 1e-6:
        return found
    steps = (found["age"] - found.spread(first)) / found.spread(width)
    found.refuse(
        (abs(found["width"] - found.spread(width)) > 1e-6) | (abs(steps - np.rint(steps)) > 1e-3),
        "graduation needs age groups of one width. Keep those with --ages.",
    )
    grid = found.on_grid(first, sizes, width)
    rows = found.spread(grid.firsts) + np.rint(steps).astype(np.int64)
    columns = {
        name: np.full(len(grid["age"]), np.nan)
        for name in found.columns.keys() - grid.columns.keys()
    }
    for name, values in columns.items():
        values[rows] = found[name]
    return grid.with_columns(**columns)


def _weights(rows: Schedules, weights: str | None, notes: Notes) -> Array:
    name = weights or next((name for name in ("at_risk", "exposure") if name in rows), "none")
    notes.say(f"Weights: {name}.")
    if name not in ("none", *rows.columns):
        raise DataError(
            f"{rows.name} has no column {name} for --weights. Name another, or give none."
        )
    return weights_of(rows, name)


def _along_ages(
    rows: Schedules,
    data: Array,
    weight: Array,
    poisson: bool,
    smoothing: float,
    order: int,
    threads: int | None,
) -> Graduation:
    data, weight, offsets = frozen(data), frozen(weight), frozen(rows.offsets, np.int64)
    (fitted, variance), summary = np.empty((2, len(data))), np.empty((len(rows), 3))
    shape = rows.sizes.max() + order + 1, band_columns(order)

    def work(first: int, stop: int) -> None:
        part, out = (
            (data, weight, offsets[first : stop + 1]),
            (fitted, variance, summary[first:stop]),
        )
        graduate_groups(differences(order), smoothing, poisson, part, lane_array(*shape), out)

    in_slices(work, len(rows), threads, grain=64 if math.isnan(smoothing) else 2048)
    chosen, edf, scale = summary.T
    return Graduation(fitted, variance, scale, rows.per_group(smoothing=chosen, edf=edf))


def _report(rows: Schedules, result: Graduation, order: int, notes: Notes) -> None:
    if (failed := np.isnan(result.scale)).any():
        problem = (
            f"{rows.name_groups(failed)} of {rows.name} cannot be graduated: differences of order "
            f"{order} need at least {order + 1} ages with a weight, and deaths in the Poisson form."
        )
        if failed.all():
            raise DataError(f"{problem} Lower --order, or pool groups.")
        notes.warn(problem)
    if np.fmin.reduce(rows["qx"]) < 0 or np.fmax.reduce(rows["qx"]) > 1:
        outside = (rows["qx"] < 0) | (rows["qx"] > 1)
        notes.warn(
            f"The graduated q is outside 0 to 1 in {plural(outside.sum(), 'cell')}. Use less "
            "smoothing, fewer --ages, or --form poisson, which cannot leave that range."
        )
    medians = ", ".join(
        f"{n} {result.summary[n].median():.4g}"
        for n in result.summary
        if n.startswith(("smoothing", "edf"))
    )
    notes.say(
        f"Differences of order {order}; {'at the median, ' * (len(result.summary) > 1)}{medians}."
    )
