"""From a table to its schedules: group, sum over the other labels, sort, and infer widths."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mortfast.core import limits
from mortfast.core.arrays import Array
from mortfast.core.errors import DataError, listing
from mortfast.core.results import Notes
from mortfast.tables.columns import AGES, COUNTS
from mortfast.tables.grouping import first_rows, in_order, rank, rank_values
from mortfast.tables.schedules import Schedules
from mortfast.tables.table import Table


def schedules_of(
    table: Table,
    measures: Iterable[str],
    notes: Notes,
    by: Sequence[str] | None = None,
    summed: Sequence[str] = (),
) -> Schedules:
    """Group the table's `measures`, summing counts, and `summed` too, over the other labels."""
    if len(table) == 0:
        raise DataError(f"No row of {table.name} is left to use. Check --years and --cohorts.")
    by = list(table.by if by is None else by)
    names = [name for name in (*AGES, *measures) if name in table.numbers]
    left_out = [
        name for name, label in table.labels.items() if name not in by and np.ptp(label.codes)
    ]
    table = replace(table, numbers={name: table.numbers[name] for name in names})
    table = table.without_totals(left_out, notes)
    keys, _ = table.keys(by)
    columns, rows = table.numbers, np.arange(0)
    if left_out or not in_order(keys, columns.get("age")):
        cells, size = table.groups(by, with_age=True)
        rows = first_rows(cells, size)
        keys, columns = keys[rows], {name: values[rows] for name, values in columns.items()}
        if size < len(table):
            columns |= _summed(table, cells, rows, left_out, (*COUNTS, *summed))
            notes.say(f"Counts are summed over {listing(_varying(table, left_out, rows[cells]))}.")
    offsets = np.concatenate([[0], np.flatnonzero(keys[1:] != keys[:-1]) + 1, [len(keys)]])
    if (count := len(offsets) - 1) > limits.GROUPS:
        raise DataError(f"{table.name} has over {limits.GROUPS:,} groups, the limit. Check --by.")
    heads = rows[offsets[:-1]] if len(rows) else offsets[:-1]
    labels = {
        name: table.labels[name].categories.take(table.labels[name].codes[heads]) for name in by
    }
    found = Schedules(table.name, pd.DataFrame(labels, index=range(count)), offsets, columns)
    return _with_widths(found, notes) if "age" in found else found


def merge_groups(rows: Schedules, by: Sequence[str], additive: Sequence[str]) -> Schedules:
    """Add up, age by age, the groups that share the labels `by`."""
    groups, count = rows.regroup(by)
    ages = rank_values(rows["age_months" if "age_months" in rows else "age"])
    limit = len(ages.categories)
    cells, size = rank(rows.spread(groups) * limit + ages.codes, count * limit)
    heads = first_rows(cells, size)
    columns = {
        name: np.bincount(cells, values, size) if name in additive else values[heads]
        for name, values in rows.columns.items()
    }
    rows.refuse(
        ~np.isclose(rows["width"], columns["width"][cells]),
        "the age group differs from that of the groups it is added to. Regroup the ages.",
    )
    labels = rows.labels_of(by, groups, count)
    offsets = np.searchsorted(groups[rows.group[heads]], np.arange(count + 1))
    return Schedules(rows.name, labels, offsets, columns)


def _varying(table: Table, labels: list[str], first_in_cell: Array) -> list[str]:
    return [
        n for n in labels if (table.labels[n].codes != table.labels[n].codes[first_in_cell]).any()
    ]


def _summed(
    table: Table, cells: Array, rows: Array, left_out: list[str], additive: Sequence[str]
) -> dict[str, Array]:
    sums = {}
    for name, values in table.numbers.items():
        if name in additive:
            sums[name] = np.bincount(cells, values, len(rows))
        elif name == "width":
            differs = abs(np.minimum(values, 1e3) - np.minimum(values[rows], 1e3)[cells]) > 1e-9
            if differs.any():
                raise DataError(
                    f"{table.describe(int(np.argmax(differs)))}: the age groups differ among the "
                    f"rows to be summed. Regroup the ages, or add {listing(left_out)} to --by."
                )
        elif name not in AGES:
            varying = listing(_varying(table, left_out, rows[cells]))
            raise DataError(
                f"{table.describe(int(np.argmax(np.bincount(cells)[cells] > 1)))}: the age is "
                f"repeated for each {varying}, and {name} cannot be summed. Add {varying} to --by, "
                "select one, or use the counts with --use counts."
            )
    return sums


def _with_widths(found: Schedules, notes: Notes) -> Schedules:
    """Infer the widths that are not given, taking an odd gap among regular ages for a hole."""
    given = found.columns.get("width")
    age = found["age"]
    gap = np.empty(len(age))
    np.subtract(age[1:], age[:-1], out=gap[:-1])
    gap[found.lasts] = np.nan
    least, most = np.fmin.reduce(gap), np.fmax.reduce(gap)
    if not least < most:
        width = gap if given is None else gap.copy()
        width[:] = 1.0 if np.isnan(least) else least
    elif given is None or np.isnan(given).any():
        step = found.spread(np.fmin.reduceat(gap, found.firsts))
        regular = found.spread(found.sums(gap < step + 1e-6) >= 2 / 3 * (found.sizes - 1))
        before, after = found.previous(gap), np.append(gap[1:], np.nan)
        width = np.where(regular, step, np.where((gap > before) & (gap > after), before, gap))
        grouped = (gap % 5 == 0) & (age % 5 == 0) & ((gap == before) | (gap == after))
        width = np.where(grouped, gap, np.where(np.isnan(gap), np.nan, width))
        holes = gap > width + 1e-6
        if (holes := holes if given is None else holes & np.isnan(given)).any():
            notes.say(
                f"Ages are missing after {age[holes][0]:g}, which is taken as {width[holes][0]:g} "
                "wide. If it is a wider group, write it like 85-89."
            )
        width = np.where(np.isnan(width), np.nan_to_num(found.previous(width), nan=1), width)
    if given is None:
        return found.with_columns(width=width)
    found = found.with_columns(
        width=np.where(np.isnan(given), width, given) if np.isnan(given).any() else given
    )
    found.refuse(
        found["width"] > gap + 1e-4,
        "the age group overlaps the next one. Remove rows that total other ages.",
    )
    return found
