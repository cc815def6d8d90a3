"""Rows sorted by group and age: the form in which every batched kernel takes a table.

Groups lie end to end, and `offsets` says where each starts. Unlike a rectangle of groups by
ages, this needs no padding for groups of different age ranges.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortfast.core.arrays import Array, frozen, offsets_of, positions_within
from mortfast.core.errors import DataError, plural
from mortfast.core.ranges import Ranges, RangeSpec
from mortfast.core.results import Notes
from mortfast.kernels.running import running_sums
from mortfast.tables.grouping import encode, first_rows, group_rows
from mortfast.tables.table import nominal_ages
from mortfast.tables.vocabulary import is_total

_NO_LABELS = pd.DataFrame()


@dataclass(frozen=True)
class Schedules:
    """`labels` has one row for each group, and `columns` one for each group and age."""

    name: str
    labels: pd.DataFrame
    offsets: Array
    columns: dict[str, Array]

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    @property
    def by(self) -> tuple[str, ...]:
        return tuple(self.labels)

    @cached_property
    def sizes(self) -> Array:
        return np.diff(self.offsets)

    @cached_property
    def group(self) -> Array:
        """Each row's group."""
        return self.spread(np.arange(len(self)))

    @property
    def firsts(self) -> Array:
        return self.offsets[:-1]

    @property
    def lasts(self) -> Array:
        return self.offsets[1:] - 1

    def spread(self, per_group: Array) -> Array:
        return np.repeat(per_group, self.sizes, axis=0)

    def sums(self, values: Array) -> Array:
        sums = np.zeros(len(self))
        if (filled := self.sizes > 0).any():
            sums[filled] = np.add.reduceat(values, self.firsts[filled], dtype=float)
        return sums

    def running_sums(self, values: Array, backward: bool = False) -> Array:
        out = np.empty(len(values))
        running_sums(frozen(values), frozen(self.offsets, np.int64), backward, out)
        return out

    def previous(self, values: Array) -> Array:
        """Each row's value at the age before, or NaN."""
        shifted = np.concatenate([[np.nan], values[:-1]])[: len(values)]
        shifted[self.firsts[self.sizes > 0]] = np.nan
        return shifted

    def with_columns(self, **columns: Array) -> "Schedules":
        return replace(self, columns=self.columns | columns)

    def keep(self, rows: Array) -> "Schedules":
        """The marked rows. Every group stays, even if it is left empty."""
        if rows.all():
            return self
        kept = np.flatnonzero(rows)
        columns = {name: values[kept] for name, values in self.columns.items()}
        return replace(self, offsets=np.searchsorted(kept, self.offsets), columns=columns)

    def keep_groups(self, groups: Array) -> "Schedules":
        if groups.all():
            return self
        labels = self.labels[groups].reset_index(drop=True)
        rows = self.keep(self.spread(groups))
        return replace(rows, labels=labels, offsets=offsets_of(self.sizes[groups]))

    def part(self, first: int, stop: int) -> "Schedules":
        """A run of groups, as views and without their labels."""
        start, end = self.offsets[first], self.offsets[stop]
        columns = {name: values[start:end] for name, values in self.columns.items()}
        return Schedules(self.name, _NO_LABELS, self.offsets[first : stop + 1] - start, columns)

    def take_groups(self, groups: Array) -> "Schedules":
        """The numbered groups, in that order and as often as they are named."""
        sizes = self.sizes[groups]
        rows = np.repeat(self.offsets[groups], sizes) + positions_within(sizes)
        columns = {name: values[rows] for name, values in self.columns.items()}
        labels = self.labels.iloc[groups].reset_index(drop=True)
        return Schedules(self.name, labels, offsets_of(sizes), columns)

    def followed_by(self, tail: "Schedules") -> "Schedules":
        """Each group's rows, and then its rows in `tail`. A column that one lacks is NaN there."""
        offsets = self.offsets + tail.offsets
        in_tail = np.repeat(
            np.tile([False, True], len(self)), np.ravel([self.sizes, tail.sizes], "F")
        )
        columns = {}
        for name in self.columns | tail.columns:
            columns[name] = np.empty(offsets[-1])
            columns[name][~in_tail] = self.columns.get(name, np.nan)
            columns[name][in_tail] = tail.columns.get(name, np.nan)
        return replace(self, offsets=offsets, columns=columns)

    def on_grid(self, first: Array, sizes: Array, width: Array | float = 1.0) -> "Schedules":
        """The same groups, each with so many evenly spaced ages from `first`, and nothing else."""
        widths = np.repeat(np.broadcast_to(width, len(self)), sizes)
        age = np.repeat(first, sizes) + widths * positions_within(sizes)
        return replace(self, offsets=offsets_of(sizes), columns={"age": age, "width": widths})

    def latest(self, marked: Array) -> Array:
        """For each row, the last marked row of its group so far, or -1."""
        rows = np.maximum.accumulate(np.where(marked, np.arange(len(marked)), -1))
        return np.where(rows >= self.spread(self.firsts), rows, -1)

    def require_no_gaps(self) -> None:
        self.refuse(
            self.previous(self["age"] + self["width"]) < self["age"] - 1e-4,
            "the age before this one is missing. Add its row, with 0 deaths if there were none, "
            "or fill the gap with `graduate`.",
        )

    def at_ages(self, ages: RangeSpec | None, option: str = "--ages") -> "Schedules":
        if ages is None:
            return self
        wanted = Ranges.parse(option, ages)
        present = nominal_ages(self.columns)
        if not (rows := wanted.contains(present)).any():
            raise DataError(
                f"{self.name} has no age in {wanted}. Its ages run from {present.min():g} to "
                f"{present.max():g}: choose among those with {option}."
            )
        return self.keep(rows)

    def only_ages(self, ages: RangeSpec | None, notes: Notes) -> "Schedules":
        """Like `at_ages`, but without the groups that have none of them."""
        kept = self.at_ages(ages)
        if (empty := kept.sizes == 0).any():
            notes.warn(f"Left out, with none of those ages: {self.name_groups(empty)}.")
        return kept.keep_groups(~empty)

    def regroup(self, labels: Iterable[str]) -> tuple[Array, int]:
        """Number the groups by some of their labels alone."""
        return group_rows([encode(self.labels[name]) for name in labels], len(self))

    def labels_of(self, by: Iterable[str], groups: Array, count: int) -> pd.DataFrame:
        """The labels `by` of the groups that `regroup` made."""
        return self.labels[list(by)].iloc[first_rows(groups, count)].reset_index(drop=True)

    def totals(self, labels: Iterable[str]) -> Array:
        """The groups that are the total of others, by any of these labels."""
        marked = np.zeros(len(self), bool)
        for label in (encode(self.labels[name]) for name in labels):
            if len(label.categories) > 1 and label.categories.dtype.kind not in "iuf":
                marked |= np.array([is_total(text) for text in label.categories])[label.codes]
        return marked

    def group_name(self, group: int) -> str:
        return ", ".join(f"{name} {self.labels[name].iloc[group]}" for name in self.labels)

    def name_groups(self, groups: ArrayLike) -> str:
        """The marked groups, in words."""
        found = np.flatnonzero(groups)
        if not self.by:
            return "the table"
        shown = "; ".join(self.group_name(group) for group in found[:3])
        return shown if len(found) <= 3 else f"{plural(len(found), 'group')} ({shown}; ...)"

    def refuse(self, rows: Array, problem: str) -> None:
        """Raise an error at the first marked row, if there is one."""
        if rows.any():
            row = int(np.argmax(rows))
            group = int(np.searchsorted(self.offsets, row, "right")) - 1
            age = f"age {self['age'][row]:g}" if "age" in self else ""
            place = ", ".join(filter(None, [self.name, self.group_name(group), age]))
            values = {name: column[row] for name, column in self.columns.items()}
            raise DataError(f"{place}: {problem.format_map(values)}")

    def tidy(self, **columns: Any) -> pd.DataFrame:
        """A table with one row for each group and age."""
        labels = {name: _repeat(self.labels[name], self.sizes) for name in self.labels}
        return _frame(labels, columns)

    def per_group(self, **columns: Any) -> pd.DataFrame:
        return _frame({name: self.labels[name] for name in self.labels}, columns)


def _repeat(label: pd.Series, sizes: Array) -> pd.Series:
    values = label.to_numpy() if isinstance(label.dtype, np.dtype) else label.array
    return pd.Series(values.repeat(sizes), dtype=label.dtype, copy=False)


def _frame(labels: dict[str, Any], columns: dict[str, Any]) -> pd.DataFrame:
    if clash := labels.keys() & columns.keys():
        raise DataError(
            f"The result has its own column {min(clash)}. Rename that label in the input."
        )
    return pd.DataFrame(
        labels | {name: _own(values) for name, values in columns.items()}, copy=False
    )


def _own(values: Any) -> Any:
    """A read-only array is the user's, who may change it later, and so is copied."""
    if not isinstance(values, np.ndarray):
        return values
    if values.dtype == object:  # Told the type, pandas does not search every text for a date.
        return pd.Series(values, dtype=object, copy=False)
    return values if values.flags.writeable else values.copy()


def whole_numbers(values: Array) -> Array:
    """Integers where that loses nothing, so that tables print 80 and not 80.0."""
    if values.dtype.kind in "iu":
        return values
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int64)
    return whole if (whole == values).all() else values
