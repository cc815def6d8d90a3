"""The one column of a table whose level, trend or ratio is wanted. It may be in any unit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mortfast.core.arrays import ratio
from mortfast.core.notes import Notes
from mortfast.table.groups import schedules_of
from mortfast.table.load import TableOptions, load_table, select_rows
from mortfast.table.measures import (
    COUNT_COLUMNS,
    choose_measure,
    exposure_of,
    require_probabilities,
)
from mortfast.table.roles import NUMBERS, role_of
from mortfast.table.schedules import Schedules
from mortfast.table.table import Table


def load_values(
    source: Any, value: str | None, options: TableOptions, notes: Notes, labels: Sequence[str] = ()
) -> Table:
    return load_table(
        source, options, notes, labels=labels, numbers=["rate", "value", *filter(None, [value])]
    )


def valued(
    table: Table, value: str | None, preference: Sequence[str], options: TableOptions, notes: Notes
) -> tuple[Schedules, str]:
    """Schedules with the column `value`, and what it holds. Counts come along if there are any.

    A table with no ages gets the age 0 throughout.
    """
    if value is not None and value not in table and role_of(value) in NUMBERS:
        value = role_of(value)
    name = choose_measure(table, value, [*preference, "counts", "value"], "Name one with --value.")
    table = select_rows(
        table, options, notes, exposed=name == "counts" or options.get("population_at") is not None
    )
    if "age" not in table:
        table = table.with_columns(age=np.zeros(table.offsets[-1]))
    rows = schedules_of(table, (*COUNT_COLUMNS, name), notes)
    notes.say(f"Used {'deaths over exposure' if name == 'counts' else name}.")
    values = ratio(rows["deaths"], exposure_of(rows)) if name == "counts" else rows[name]
    rows = rows.with_columns(value=values)
    rows.refuse(values < 0, "the value is {value:g}, and cannot be negative. Mend the cell.")
    if name == "qx":
        require_probabilities(rows)
    return rows, name
