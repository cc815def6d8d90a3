"""The one way in which rows are grouped."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array

_SPARSE = 8  # Keys are ranked through a lookup table unless it would be this many times the rows.


def encode(column: pd.Series) -> pd.Categorical:
    """Labels as positions among their sorted values. A missing label becomes an empty one."""
    heads = None
    if isinstance(column.dtype, np.dtype) and len(column) > 1000:
        values = np.ascontiguousarray(column.to_numpy())
        # Tidy tables repeat a label down many rows, and equal addresses mean equal objects.
        same = np.frombuffer(values.data, np.intp) if values.dtype == object else values
        heads = np.flatnonzero(np.concatenate([[True], same[1:] != same[:-1]]))
        size, column = len(column), values[heads]
    codes, labels = pd.factorize(column)
    labels = pd.Index(np.asarray(labels))
    if (codes < 0).any():
        if "" not in labels:
            labels = labels.astype(object).append(pd.Index([""], dtype=object))
        codes = np.where(codes < 0, labels.get_loc(""), codes)
    try:
        order = labels.argsort()
    except TypeError:
        order = labels.astype(str).argsort()
    codes = np.argsort(order).astype(np.min_scalar_type(-len(labels) - 1))[codes]
    if heads is not None:
        codes = np.repeat(codes, np.diff(heads, append=size))
    return pd.Categorical.from_codes(codes, labels[order], validate=False)


def rank(keys: Array, limit: int) -> tuple[Array, int]:
    """Number the distinct keys, all below `limit`, in order. Returns the numbers and how many."""
    if limit > _SPARSE * len(keys) + 1000:
        distinct, ranks = np.unique(keys, return_inverse=True)
        return ranks, len(distinct)
    present, keys = np.zeros(limit, bool), keys.astype(np.int64, copy=False)
    present[keys] = True
    if present.all():
        return keys, limit
    return (np.cumsum(present) - 1)[keys], int(np.count_nonzero(present))


def label_keys(labels: Iterable[pd.Categorical], size: int) -> tuple[Array, int]:
    """A number for each row that sorts as its labels do, and a limit that all lie below."""
    keys, limit = np.zeros(size, np.int32), 1
    for label in labels:
        values = len(label.categories)
        if limit * values >= 1 << 62:
            keys, limit = rank(keys, limit)
        limit *= values
        keys = keys.astype(np.int64, copy=False) if limit >= 1 << 31 else keys
        keys *= values
        keys += label.codes
    return keys, limit


def group_rows(labels: Iterable[pd.Categorical], size: int) -> tuple[Array, int]:
    """Each row's group, numbered in the order of the labels, and the number of groups."""
    return rank(*label_keys(labels, size))


def rank_values(values: Array) -> pd.Categorical:
    """Ages as labels. Whole steps from the least of them need no hashing."""
    if len(values) and (steps := values - (least := values.min())).max() < 1 << 14:
        codes = steps.astype(np.int16)
        if (codes == steps).all():
            return pd.Categorical.from_codes(
                codes, least + np.arange(codes.max() + 1), validate=False
            )
    return encode(pd.Series(values))


def in_order(groups: Array, age: Array | None) -> bool:
    """Whether the rows rise by group and then by age, and so are all distinct."""
    later = groups[1:] > groups[:-1]
    if age is not None:
        later |= (groups[1:] == groups[:-1]) & (age[1:] > age[:-1])
    return bool(later.all())


def first_rows(groups: Array, count: int) -> Array:
    """One row of each group."""
    rows = np.zeros(count, np.int64)
    rows[groups[::-1]] = np.arange(len(groups) - 1, -1, -1)
    return rows
