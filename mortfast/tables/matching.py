"""Pair the groups and rows of one table with those of another."""

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array
from mortfast.core.errors import DataError, listing
from mortfast.tables.grouping import encode, group_rows
from mortfast.tables.schedules import Schedules
from mortfast.tables.vocabulary import is_total, label_key

_AGE_STEPS = 10_000  # Ages that agree to this part of a year are the same.


def shared_labels(left: pd.DataFrame, right: pd.DataFrame, strictly: bool = False) -> list[str]:
    """The labels to match on. A total on the right serves for all of its parts.

    Unless `strictly`, a label with one value on each side only says which table is which.
    """
    names = [
        name for name in left if name in right and not all(map(is_total, right[name].unique()))
    ]
    return [n for n in names if strictly or right[n].nunique() > 1 or left[n].nunique() > 1]


def match_groups(left: Schedules, right: Schedules, strictly: bool = False) -> Array:
    """For each group on the left, the one on the right with the same labels, or -1."""
    labels = shared_labels(left.labels, right.labels, strictly)
    keys, count = group_rows(
        [_joint(left.labels[n], right.labels[n]) for n in labels], len(left) + len(right)
    )
    mine, theirs = np.split(keys, [len(left)])
    if len(np.unique(theirs)) < len(right):
        extra = [
            name for name in right.by if name not in labels and right.labels[name].nunique() > 1
        ]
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


def _joint(left: pd.Series, right: pd.Series) -> pd.Categorical:
    parts = [encode(left), encode(right)]
    keys = encode(pd.Series([label_key(label) for part in parts for label in part.categories]))
    codes = np.concatenate(
        [parts[0].codes, parts[1].codes.astype(np.int64) + len(parts[0].categories)]
    )
    return keys[codes]


def _keys(groups: Array, ages: Array) -> Array:
    return groups * (256 * _AGE_STEPS) + np.rint(np.minimum(ages, 255) * _AGE_STEPS).astype(
        np.int64
    )


def rows_covering(table: Schedules, groups: Array, ages: Array) -> Array:
    """The last row of each given group that starts at or before the given age, or -1."""
    rows = np.searchsorted(_keys(table.group, table["age"]), _keys(groups, ages), "right") - 1
    return np.where((groups >= 0) & (rows >= table.offsets[groups]), rows, -1)


def rows_at(table: Schedules, groups: Array, ages: Array) -> Array:
    """The row of each given group that starts at the given age, or -1."""
    rows = rows_covering(table, groups, ages)
    return np.where(abs(table["age"][rows] - ages) * _AGE_STEPS < 1, rows, -1)
