"""Labels as codes, and the one way in which rows are grouped by them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array, frozen, offsets_of
from mortfast.io.columns import Label
from mortfast.kernels.groups import sort_by_group

_SPARSE = 8  # Keys are ranked through a lookup table unless it would be this many times the rows.


def encode(column: Any) -> Label:
    """Labels as positions among their sorted values. A missing label becomes an empty one."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        values = np.asarray(column)
        if (values[1:] > values[:-1]).all():
            return Label(np.arange(len(values), dtype=np.int32), pd.Index(values, copy=True))
    codes, distinct = pd.factorize(column)
    labels = pd.Index(np.asarray(distinct))
    if (codes < 0).any():
        if "" not in labels:
            labels = labels.astype(object).append(pd.Index([""], dtype=object))
        codes = np.where(codes < 0, labels.get_loc(""), codes)
    try:
        order = labels.argsort()
    except TypeError:
        order = labels.astype(str).argsort()
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order))
    return Label(places[codes], labels[order])


def recode(label: Label, values: Any) -> Label:
    """The label with new values, which may repeat, in place of its old ones."""
    return encode(values)[label.codes]


def stack_labels(parts: Sequence[Label]) -> Label:
    """One label after another. Where some are numbers and some are text, all become text."""
    values = [part.values for part in parts]
    if len({index.dtype.kind in "iuf" for index in values if len(index)}) > 1:
        values = [index.astype(str) for index in values]
    united = encode(values[0].append(values[1:]))
    starts = offsets_of(np.array([len(index) for index in values]))
    codes = [united.codes[at:][part.codes] for at, part in zip(starts, parts, strict=False)]
    return Label(np.concatenate(codes), united.values)


def values_at(column: pd.Series, rows: Array) -> Any:
    """The column at those rows. Plain numbers are spared the cost of an index."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return column.to_numpy().take(rows)
    return column.iloc[rows]


def changes(column: pd.Series) -> Array:
    """Whether each row's label may differ from that of the row before."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = column.array.codes
    elif not isinstance(column.dtype, np.dtype):
        differs = column.array[1:] != column.array[:-1]
        return differs if isinstance(differs, np.ndarray) else differs.to_numpy(bool, na_value=True)
    elif (values := np.ascontiguousarray(column.to_numpy())).dtype == object:
        values = np.frombuffer(values.data, np.intp)  # Equal addresses mean equal objects.
    return values[1:] != values[:-1]


def rank(keys: Array, limit: int) -> tuple[Array, int]:
    """Number the distinct keys, all below `limit`, in order. Returns the numbers and how many."""
    if (keys[1:] > keys[:-1]).all():
        return np.arange(len(keys)), len(keys)
    if limit > _SPARSE * len(keys) + 1000:
        ranks, distinct = pd.factorize(keys, sort=True)
        return ranks, len(distinct)
    present = np.zeros(limit, bool)
    present[keys] = True
    return (np.cumsum(present) - 1)[keys], int(np.count_nonzero(present))


def group_rows(labels: Iterable[Label], size: int) -> tuple[Array, int]:
    """Each row's group, numbered in the order of the labels, and the number of groups."""
    keys, limit = np.zeros(size, np.int64), 1
    for label in labels:
        if limit > _SPARSE * size:
            keys, limit = rank(keys, limit)
        limit *= len(label.values)
        keys *= len(label.values)
        keys += label.codes
    return rank(keys, limit)


def sorted_by_group(groups: Array, count: int, rows: Array | None = None) -> tuple[Array, Array]:
    """The rows, group by group and otherwise in their order, and where each group starts."""
    offsets = offsets_of(np.bincount(groups if rows is None else groups[rows], minlength=count))
    rows = np.arange(len(groups)) if rows is None else rows
    order = np.empty(len(rows), np.int64)
    sort_by_group(frozen(rows, np.int64), frozen(groups, np.int64), offsets.copy(), order)
    return order, offsets


def first_rows(groups: Array, count: int) -> Array:
    """The first row of each group."""
    rows = np.zeros(count, np.int64)
    rows[groups[::-1]] = np.arange(len(groups) - 1, -1, -1)
    return rows
