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
        values = column.to_numpy()
        # Tidy tables repeat a label down many rows, and equal addresses mean equal objects.
        same = np.frombuffer(values.tobytes(), np.intp) if values.dtype == object else values
        heads = np.flatnonzero(np.concatenate([[True], same[1:] != same[:-1]]))
        size, column = len(column), column.iloc[heads]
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
    present = np.zeros(limit, bool)
    present[keys] = True
    if present.all():
        return keys, limit
    return (np.cumsum(present) - 1)[keys], int(np.count_nonzero(present))


def group_rows(labels: Iterable[pd.Categorical], size: int) -> tuple[Array, int]:
    """Each row's group, numbered in the order of the labels, and the number of groups."""
    groups, count = np.zeros(size, np.int64), 1
    for label in labels:
        if count * len(label.categories) >= 1 << 62:
            groups, count = rank(groups, count)
        groups *= len(label.categories)
        groups += label.codes
        count *= len(label.categories)
    return rank(groups, count)


def rank_values(values: Array) -> pd.Categorical:
    """Ages as labels. Whole steps from the least of them need no hashing."""
    values = np.asarray(values, float)
    least = values.min(initial=np.inf)
    steps = values - least
    codes = steps.astype(np.int16) if steps.max(initial=np.inf) < 1 << 14 else None
    if codes is not None and (codes == steps).all():
        return pd.Categorical.from_codes(codes, least + np.arange(codes.max() + 1), validate=False)
    return encode(pd.Series(values))


def first_rows(groups: Array, count: int) -> Array:
    """One row of each group."""
    rows = np.zeros(count, np.int64)
    rows[groups[::-1]] = np.arange(len(groups) - 1, -1, -1)
    return rows
