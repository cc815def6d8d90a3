"""Pair the groups and rows of one table with those of another."""

import numpy as np

from mortfast.core.arrays import Array, frozen
from mortfast.core.errors import DataError, listing
from mortfast.io.columns import Label
from mortfast.io.vocabulary import label_key
from mortfast.kernels.groups import SAME_AGE, find_rows
from mortfast.table.codes import encode, group_rows, stack_labels
from mortfast.table.schedules import Schedules, totals_in


def shared_labels(left: Schedules, right: Schedules, strictly: bool = False) -> list[str]:
    """The labels to match on. A total on the right serves for all of its parts.

    Unless `strictly`, a label with one value on each side only says which table is which.
    """
    names = [n for n in left.by if n in right.by and not totals_in(right.labels[n]).all()]
    return [n for n in names if strictly or right.labels[n].varies() or left.labels[n].varies()]


def match_groups(left: Schedules, right: Schedules, strictly: bool = False) -> Array:
    """For each group on the left, the one on the right with the same labels, or -1."""
    labels = shared_labels(left, right, strictly)
    joint = [stack_labels([_keys(left.labels[n]), _keys(right.labels[n])]) for n in labels]
    keys, count = group_rows(joint, len(left) + len(right))
    mine, theirs = np.split(keys, [len(left)])
    if len(np.unique(theirs)) < len(right):
        extra = [name for name in right.by if name not in labels and right.labels[name].varies()]
        raise DataError(
            f"{right.name} has several groups by {listing(extra)}, which {left.name} does not tell "
            f"apart. Give both the same labels, or keep one group with --where {extra[0]}=VALUE."
        )
    partners = np.full(count, -1)
    partners[theirs] = np.arange(len(right))
    return partners[mine]


def require_partners(left: Schedules, right: Schedules, strictly: bool = False) -> Array:
    partners = match_groups(left, right, strictly)
    if (partners < 0).any():
        raise DataError(
            f"{right.name} has nothing for {left.name_groups(partners < 0)} of {left.name}. "
            "Add those groups, spell them alike, or leave them out."
        )
    return partners


def _keys(label: Label) -> Label:
    distinct = encode(label.values)[label.codes]
    return Label.of_names(distinct.codes, list(map(label_key, distinct.values.tolist())))


def rows_covering(table: Schedules, groups: Array, ages: Array) -> Array:
    """The last row of each given group that starts at or before the given age, or -1."""
    rows, offsets = np.empty(len(groups), np.int64), frozen(table.offsets, np.int64)
    find_rows(frozen(table["age"]), offsets, frozen(groups, np.int64), frozen(ages), rows)
    return rows


def rows_at(table: Schedules, groups: Array, ages: Array) -> Array:
    """The row of each given group that starts at the given age, or -1."""
    rows = rows_covering(table, groups, ages)
    return np.where(abs(table["age"][rows] - ages) < 2 * SAME_AGE, rows, -1)
