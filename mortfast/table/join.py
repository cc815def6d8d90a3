"""Several tables as one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array, offsets_of
from mortfast.core.errors import DataError, listing
from mortfast.core.notes import Notes
from mortfast.io.columns import Label
from mortfast.io.raw import require_few_rows
from mortfast.table.codes import encode, group_rows, stack_labels
from mortfast.table.groups import Merge
from mortfast.table.roles import LABELS
from mortfast.table.schedules import each_column
from mortfast.table.table import POSITION, Table


def combined(tables: list[Table], notes: Notes) -> Table:
    """Stack the tables that have the same measures, and join the stacks on their labels."""
    if len(tables) == 1:
        return tables[0]
    labels = dict.fromkeys(name for table in tables for name in table.labels if name in LABELS)
    stacks: dict[frozenset[str], list[Table]] = {}
    position = 0.0
    for table in tables:
        stacks.setdefault(_measures(table), []).append(moved_on(table, position))
        position += 1 + table.columns.get(POSITION, np.zeros(0)).max(initial=0)
    for table in tables:
        for label in (label for label in labels if label not in table):
            if any(label in other for other in stacks[_measures(table)]):
                raise DataError(
                    f"{table.name} has no column {label}, so it cannot be stacked on the other "
                    "tables. Give every table the same labels."
                )
            notes.warn(f"{table.name} has no column {label}, so its rows serve for every {label}.")
    table = reduce(_joined, (_without_repeats(stacked(stack)) for stack in stacks.values()))
    require_few_rows(table.name, table.offsets[-1])
    return replace(table, name=_name_of(tables))


def _measures(table: Table) -> frozenset[str]:
    return frozenset(table.columns) - {"width", POSITION}


def _name_of(tables: Sequence[Table]) -> str:
    names = dict.fromkeys(name for table in tables for name in table.name.split(" + "))
    return listing(names, 3).replace(", ", " + ")


def moved_on(table: Table, rows: float) -> Table:
    return table.with_columns(**{POSITION: table[POSITION] + rows}) if POSITION in table else table


def stacked(tables: Sequence[Table]) -> Table:
    """One table's series after another's. What one of them lacks is blank there."""

    def label(table: Table, name: str) -> Label:
        return table.labels.get(name) or Label.of_names(np.zeros(len(table), np.int32), [""])

    def column(table: Table, name: str) -> Array:
        return table.columns.get(name, np.broadcast_to(np.nan, table.offsets[-1]))

    labels = dict.fromkeys(name for table in tables for name in table.labels)
    columns = dict.fromkeys(name for table in tables for name in table.columns)
    offsets = offsets_of(np.concatenate([table.sizes for table in tables]))
    return Table(
        _name_of(tables),
        {name: stack_labels([label(table, name) for table in tables]) for name in labels},
        offsets,
        each_column(
            lambda name: np.concatenate([column(t, name) for t in tables]), columns, offsets[-1]
        ),
        headers=tuple(dict.fromkeys(header for table in tables for header in table.headers)),
    )


def _without_repeats(table: Table) -> Table:
    series, count = table.regroup(table.labels)
    if count == len(table):
        return table
    merge = Merge(table, series, count)
    table.refuse(
        merge.repeats(),
        "the row is repeated in more than one file. If the files hold different measures, name "
        "each with --column, such as --column deaths=FILE.",
    )
    labels = table.labels_of(table.labels, series, count)
    return replace(table, labels=labels, offsets=merge.offsets, columns=merge.columns(()))


def _joined(left: Table, right: Table) -> Table:
    """Every row of either. A table that lacks a label, or ages, serves for all of them."""
    both, keys = stacked([left, right]), [name for name in left.labels if name in right.labels]
    shared = _measures(left) & _measures(right)
    if shared - {"age"} or not (keys or shared):
        what = f"all have {listing(sorted(shared - {'age'}))}" if shared else "share no label"
        raise DataError(
            f"The tables {both.name} cannot be joined: they {what}. Give each measure once."
        )
    key, _ = both.regroup(keys)
    sides = [pd.DataFrame({"key": key, side: np.arange(len(key))}) for side in ("left", "right")]
    pairs = sides[0][: len(left)].merge(sides[1][len(left) :], "outer", "key")
    mine, theirs = (pairs[side].fillna(-1).to_numpy(np.int64) for side in ("left", "right"))
    labels = {}
    for name, label in both.labels.items():
        if name in keys:
            labels[name] = label[np.where(mine >= 0, mine, theirs)]
        else:
            side, at = (left, mine) if name in left.labels else (right, theirs - len(left))
            labels[name] = _or_blank(side.labels[name], at)
    series, count = group_rows(labels.values(), len(pairs))

    # Each side's rows, once for every series that they serve, merged age by age.
    members, is_mine = np.concatenate([mine, theirs]), np.arange(2 * len(pairs)) < len(pairs)
    has_ages = np.where(is_mine, "age" in left, "age" in right) | ("age" not in both)
    taken = (members >= 0) & has_ages
    rows = both.take_groups(members[taken])
    merge = Merge(rows, np.tile(series, 2)[taken], count)
    if not (merge.adds_rows if has_ages.all() else ((mine >= 0) & (theirs >= 0)).any()):
        raise DataError(
            f"The tables {both.name} have no {listing([*keys, *shared])} in common. Spell them "
            "alike."
        )
    order = np.argsort(series)
    table = replace(both, labels={n: v[order] for n, v in labels.items()}, offsets=merge.offsets)
    columns = {}
    for name in (name for name in both.columns if name != POSITION):
        side, partners = (left, mine) if name in left.columns else (right, theirs)
        if "age" in both and "age" not in side:
            values = np.where(partners >= 0, both[name][both.firsts[partners]], np.nan)
            columns[name] = table.spread(values[order])
        else:
            known = ~np.isnan(rows[name])
            columns[name] = np.full(len(merge.heads), np.nan)
            columns[name][merge.cells[known]] = rows[name][known]
    if "width" in columns:
        widths = np.minimum(rows["width"], 1e3), np.minimum(columns["width"], 1e3)[merge.cells]
        if (abs(np.subtract(*widths)) > 1e-9).any():
            raise DataError(
                f"The tables {both.name} have different age groups. Regroup one of them."
            )
    return replace(table, columns=columns).keep_groups(table.sizes > 0)


def _or_blank(label: Label, rows: Array) -> Label:
    """The label at those rows, and blank at a negative one."""
    if (rows >= 0).all():
        return label[rows]
    return encode(pd.Series(label.decoded(), dtype=object).reindex(rows))
