"""Tables of q, as every step here reads and writes them, so that one feeds the next."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mortfast.arrays.conversions import m_from_q
from mortfast.core.notes import Notes
from mortfast.core.ranges import RangeSpec
from mortfast.io.columns import Columns
from mortfast.table.load import TableOptions, load_table
from mortfast.table.measures import RATES_FIRST, central_rates, measured, probabilities
from mortfast.table.schedules import Schedules, whole_numbers


def read_q(
    source: Any,
    options: TableOptions,
    use: str | None,
    notes: Notes,
    ages: RangeSpec | None = None,
    preference: Sequence[str] = RATES_FIRST,
    extra: Sequence[str] = (),
) -> tuple[Schedules, str]:
    """Schedules with `qx`, and with `mx` for an open row, whose q says nothing."""
    rows, measure = measured(
        load_table(source, options, notes, numbers=extra), options, use, notes, preference, extra
    )
    rows = rows.only_ages(ages, notes)
    qx = probabilities(rows, measure)
    if np.isinf(rows["width"][rows.lasts[rows.sizes > 0]]).any():
        rows = rows.with_columns(mx=central_rates(rows, measure))
        qx = np.where(np.isinf(rows["width"]), 1, qx)
    return rows.with_columns(qx=qx), measure


def q_table(rows: Schedules, **columns: Any) -> Columns:
    """The rows' `age`, `width` and `qx`, then `columns`. With an open row, `mx` comes too."""
    rates = {"qx": rows["qx"]}
    if np.isinf(rows["width"][rows.lasts[rows.sizes > 0]]).any():
        rates["mx"] = np.where(
            np.isinf(rows["width"]), rows["mx"], m_from_q(rows["qx"], rows["age"], rows["width"])
        )
    return rows.tidy(age=whole_numbers(rows["age"]), width=rows["width"], **rates, **columns)
