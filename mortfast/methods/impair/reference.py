"""Any table of rates, as a hazard for each year of age and the life expectancy that it gives."""

from typing import Any

import numpy as np

from mortfast.core.arrays import Array, frozen
from mortfast.core.errors import DataError
from mortfast.core.notes import Notes
from mortfast.core.ranges import RangeSpec
from mortfast.kernels.impairment import life_expectancies, work_shape
from mortfast.methods.lifetable.rates import YOUNGEST_CLOSING, early_end
from mortfast.table.load import TableOptions, load_table
from mortfast.table.match import rows_covering
from mortfast.table.measures import central_rates, measured
from mortfast.table.schedules import Schedules


def read_reference(
    source: Any,
    options: TableOptions,
    use: str | None,
    ages: RangeSpec | None,
    reach: float,
    notes: Notes,
) -> Schedules:
    """Columns `mx` and `ex` by single years, continued to the age `reach` if they end before it.

    `listed` marks the ages that the table itself covers.
    """
    rows, measure = measured(
        load_table(source, options, notes), options, use, notes, ("mx", "qx", "counts")
    )
    rows = rows.only_ages(ages, notes)
    rows.require_no_gaps()
    hazard = central_rates(rows, measure)
    if measure == "qx":
        with np.errstate(divide="ignore", invalid="ignore"):
            constant = -np.log1p(-rows["qx"]) / rows["width"]
        hazard = np.where(np.isfinite(rows["width"]) & (rows["qx"] < 1), constant, hazard)
    # The last positive rate continues, past any empty cells at the highest ages.
    rows = rows.with_columns(mx=hazard).keep(rows.running_sums(hazard > 0, backward=True) > 0)
    if (rows.sizes == 0).any():
        raise DataError(
            f"No one dies in {rows.name_groups(rows.sizes == 0)} of {rows.name}. Check its rates."
        )
    rows.refuse(
        np.isnan(rows["mx"]), "the rate is missing. Fill it in, or stop before it with --ages."
    )
    ends = np.isin(np.arange(len(rows["age"])), rows.lasts)
    if (early := ends & (rows["age"] + rows["width"] < YOUNGEST_CLOSING)).any():
        notes.warn(early_end(rows, early[rows.lasts], rows["age"][early].min()))
    notes.say("The hazard is constant within each year of age, and the last one continues.")

    first, last = rows["age"][rows.firsts], rows["age"][rows.lasts]
    years = rows.on_grid(first, np.ceil(np.maximum(last, reach) - first - 1e-6).astype(int) + 1)
    mx = _yearly_hazards(rows, years)
    ex, work = np.empty(len(mx)), np.zeros(work_shape(years.sizes.max()))
    life_expectancies(frozen(mx), frozen(years.offsets, np.int64), work, ex)
    return years.with_columns(mx=mx, ex=ex, listed=years["age"] < years.spread(last) + 1 - 1e-6)


def _yearly_hazards(schedules: Schedules, years: Schedules) -> Array:
    starts, ends = (
        rows_covering(schedules, years.group, years["age"] + step) for step in (0, 0.999)
    )
    if (starts == ends).all():
        return schedules["mx"][starts]
    steps = schedules["mx"] * np.where(np.isinf(schedules["width"]), 0, schedules["width"])
    before = schedules.running_sums(steps) - steps

    def cumulative(rows: Array, age: Array) -> Array:
        return before[rows] + schedules["mx"][rows] * (age - schedules["age"][rows])

    return cumulative(ends, years["age"] + 1) - cumulative(starts, years["age"])
