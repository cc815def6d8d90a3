"""Rows sorted by group and age: the form in which every batched kernel takes a table.

Groups lie end to end, and `offsets` says where each starts. Unlike a rectangle of groups by
ages, this needs no padding for groups of different age ranges.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortfast.core.arrays import Array, frozen, offsets_of, positions_within
from mortfast.core.caching import cached_property
from mortfast.core.errors import DataError, plural
from mortfast.core.notes import Notes
from mortfast.core.ranges import Ranges, RangeSpec
from mortfast.core.threads import in_order
from mortfast.io.columns import Column, Columns, Label
from mortfast.io.vocabulary import is_total
from mortfast.kernels.groups import running_sums
from mortfast.table.codes import first_rows, group_rows

_MANY_ROWS = 500_000
GAP = (
    "the age before this one is missing. Add its row, with 0 deaths if there were none, or fill "
    "the gap with `graduate`."
)


@dataclass(frozen=True)
class Schedules:
    """`labels` have a code for each group, and `columns` a value for each group and age."""

    name: str
    labels: dict[str, Label]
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

    def extremes(self, values: Array) -> Array:
        """Each group's least and greatest value, leaving NaN aside. An empty group gets NaN."""
        out, filled = np.full((2, len(self)), np.nan), self.sizes > 0
        if filled.any():
            out[:, filled] = [f.reduceat(values, self.firsts[filled]) for f in (np.fmin, np.fmax)]
        return out

    def joined(self, by: Sequence[str]) -> Self:
        """The groups that share the labels `by` as one, with their rows end to end."""
        groups, count = self.regroup(by)
        order = np.argsort(groups, kind="stable")
        rows = self.take_groups(order)
        offsets = rows.offsets[np.searchsorted(groups[order], np.arange(count + 1))]
        return replace(rows, labels=self.labels_of(by, groups, count), offsets=offsets)

    def running_sums(self, values: Array, backward: bool = False) -> Array:
        out = np.empty(len(values))
        running_sums(frozen(values), frozen(self.offsets, np.int64), backward, out)
        return out

    def previous(self, values: Array) -> Array:
        """Each row's value at the age before, or NaN."""
        shifted = np.concatenate([[np.nan], values[:-1]])[: len(values)]
        shifted[self.firsts[self.sizes > 0]] = np.nan
        return shifted

    def with_columns(self, **columns: Array) -> Self:
        return replace(self, columns=self.columns | columns)

    def keep(self, rows: Array) -> Self:
        """The marked rows. Every group stays, even if it is left empty."""
        if rows.all():
            return self
        kept = np.flatnonzero(rows)
        columns = {name: values[kept] for name, values in self.columns.items()}
        return replace(self, offsets=np.searchsorted(kept, self.offsets), columns=columns)

    def keep_groups(self, groups: Array) -> Self:
        return self if groups.all() else self.take_groups(np.flatnonzero(groups))

    def part(self, first: int, stop: int) -> Self:
        """A run of groups, as views."""
        start, end = self.offsets[first], self.offsets[stop]
        return replace(
            self,
            labels=self.labels_at(slice(first, stop)),
            offsets=self.offsets[first : stop + 1] - start,
            columns={name: values[start:end] for name, values in self.columns.items()},
        )

    def take_groups(self, groups: Array) -> Self:
        """The numbered groups, in that order and as often as they are named."""
        starts, offsets = self.offsets[groups], offsets_of(self.sizes[groups])
        columns = self.columns
        if offsets[-1] != self.offsets[-1] or (starts != offsets[:-1]).any():
            rows = np.repeat(starts - offsets[:-1], self.sizes[groups])
            rows += np.arange(len(rows))
            columns = {name: values[rows] for name, values in columns.items()}
        return replace(self, labels=self.labels_at(groups), offsets=offsets, columns=columns)

    def labels_at(self, groups: Array | slice, by: Iterable[str] | None = None) -> dict[str, Label]:
        return {name: self.labels[name][groups] for name in (self.by if by is None else by)}

    def followed_by(self, tail: "Schedules") -> Self:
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

    def on_grid(self, first: Array, sizes: Array, width: Array | float = 1.0) -> Self:
        """The same groups, each with so many evenly spaced ages from `first`, and nothing else."""
        widths = np.repeat(np.broadcast_to(width, len(self)), sizes)
        age = np.repeat(first, sizes) + widths * positions_within(sizes)
        return replace(self, offsets=offsets_of(sizes), columns={"age": age, "width": widths})

    def require_no_gaps(self) -> None:
        self.refuse(self.previous(self["age"] + self["width"]) < self["age"] - 1e-4, GAP)

    def at_ages(self, ages: RangeSpec | None, option: str = "--ages") -> Self:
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

    def only_ages(self, ages: RangeSpec | None, notes: Notes) -> Self:
        """Like `at_ages`, but without the groups that have none of them."""
        kept = self.at_ages(ages)
        if (empty := kept.sizes == 0).any():
            notes.warn(f"Left out, with none of those ages: {self.name_groups(empty)}.")
        return kept.keep_groups(~empty)

    def regroup(self, labels: Iterable[str]) -> tuple[Array, int]:
        """Number the groups by some of their labels alone."""
        return group_rows([self.labels[name] for name in labels], len(self))

    def labels_of(self, by: Iterable[str], groups: Array, count: int) -> dict[str, Label]:
        """The labels `by` of the groups that `regroup` made."""
        return self.labels_at(first_rows(groups, count), by)

    def totals(self, labels: Iterable[str]) -> Array:
        """The groups that are the total of others, by any of these labels."""
        marked = np.zeros(len(self), bool)
        for label in (self.labels[name] for name in labels):
            if len(label.values) > 1:
                marked |= totals_in(label)
        return marked

    def group_name(self, group: int) -> str:
        return ", ".join(f"{name} {label.at(group)}" for name, label in self.labels.items())

    def describe(self, row: int) -> str:
        """The labels and the age of a row."""
        group = int(np.searchsorted(self.offsets, row, "right")) - 1
        age = f"age {self['age'][row]:g}" if "age" in self.columns else ""
        return ", ".join(filter(None, [self.group_name(group), age]))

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
            place = ", ".join(filter(None, [self.name, self.describe(row)]))
            values = {name: column[row] for name, column in self.columns.items()}
            raise DataError(f"{place}: {problem.format_map(values)}")

    def tidy(self, **columns: Column) -> Columns:
        """A result with one row for each group and age."""
        return Columns.holding(self.labels, self.offsets, _own(columns))

    def per_group(self, **columns: Column) -> pd.DataFrame:
        return Columns.holding(self.labels, np.arange(len(self) + 1), _own(columns)).frame()

    def owned(self) -> Self:
        return replace(self, columns=_own(self.columns))


def each_column(make: Callable[[str], Array], names: Iterable[str], rows: int) -> dict[str, Array]:
    """Long columns are made on several threads."""
    jobs = {name: partial(make, name) for name in names}
    return dict(zip(jobs, in_order(jobs.values(), None if rows > _MANY_ROWS else 1), strict=True))


def _own(columns: dict[str, Any]) -> dict[str, Any]:
    """A read-only array may be the user's, who may change it later, and so is copied."""
    return {
        name: values if isinstance(values, Label) or values.flags.writeable else values.copy()
        for name, values in columns.items()
    }


def totals_in(label: Label) -> Array:
    if label.values.dtype.kind in "iuf":
        return np.zeros(len(label), bool)
    return label.matches(is_total)


def whole_numbers(values: Array) -> Array:
    """Integers where that loses nothing, so that tables print 80 and not 80.0."""
    if values.dtype.kind in "iu":
        return values
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int64)
    return whole if (whole == values).all() else values


def nominal_ages(numbers: dict[str, Array]) -> Array:
    """The ages by which rows are selected: whole years, for rows made from records."""
    if "age_months" in numbers:
        return numbers["age_months"] // 12
    age = numbers["age"]
    if age.size == 0 or abs(age[-1] % 1 - 23 / 24) > 1e-4:
        return age
    return np.where(abs(age % 1 - 23 / 24) < 1e-4, np.ceil(age), age)
