"""Select and sum a large table while it is read, so that memory follows the result.

Every series keeps its labels, so that later checks still see them. Series that will be summed add
their rows to the first of them, and those that are not wanted drop their rows.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mortfast.core import limits
from mortfast.core.arrays import Array, frozen
from mortfast.core.notes import Notes
from mortfast.core.ranges import Ranges
from mortfast.core.threads import in_order
from mortfast.io.raw import require_few_rows
from mortfast.kernels.groups import YEAR_WORDS, mark_years, unite_years
from mortfast.table.cells import standard_label
from mortfast.table.codes import first_rows, group_rows
from mortfast.table.groups import Merge
from mortfast.table.join import moved_on, stacked
from mortfast.table.parts import Part
from mortfast.table.roles import COUNTS, divides_people
from mortfast.table.schedules import totals_in
from mortfast.table.table import Table, equals, within
from mortfast.table.tidy import LeftOut, RepeatedRow, Tidier, repeated_row

_ROWS_BEFORE_MERGING = 1 << 23


class UnlikeParts(Exception):
    """The parts differ in their columns, so the table must be put together first."""


@dataclass(frozen=True)
class Reduction:
    """`apart` names the labels that must not be summed over. None is all of them."""

    apart: frozenset[str] | None
    where: Mapping[str, Any]
    periods: Mapping[str, Ranges]

    def fitted_to(self, table: Table, pairs_years: bool) -> "Reduction":
        """Only counts by whole ages are summed, and head counts need the years on either side."""
        age = table.columns.get("age", np.full(1, np.nan))
        is_counts = table.columns.keys() <= {*COUNTS, "age", "width"} and (age % 1 == 0).all()
        is_paired = pairs_years and "population" in table
        periods = dict(self.periods)
        if is_paired and "year" in periods:
            periods["year"] = Ranges(tuple((a - 1, b + 1) for a, b in periods["year"].spans))
        apart = self.apart if is_counts and not is_paired else None
        if apart is not None:  # Whether another label divides people shows only at the end.
            apart |= {name for name in table.labels if not divides_people(name)}
        return Reduction(apart, self.where, periods)

    def wanted(self, table: Table) -> Array:
        chosen = np.ones(len(table), bool)
        for name in table.labels.keys() & {*self.where, *self.periods}:
            label = standard_label(name, table.labels[name])
            if name in self.where:
                chosen &= equals(name, label, self.where[name])
            if name in self.periods:
                chosen &= within(label, self.periods[name])
        return chosen


class _Reduced(NamedTuple):
    """`years` has a bit for each year of age that a series has had, to find repeated rows."""

    table: Table
    years: Array

    @property
    def size(self) -> int:
        return len(self.table) + int(self.table.offsets[-1])


def streamed(
    parts: Iterable[Part],
    tidier: Tidier,
    reduction: Reduction,
    pairs_years: bool,
    threads: int | None,
    notes: Notes,
) -> Table:
    """The first part settles which columns are labels, and what may be summed."""
    parts, left_out = iter(parts), LeftOut()
    first = replace(tidier, as_written=True).tidy(next(parts)(), notes, left_out)
    tidier = replace(tidier, labels=[*tidier.labels, *first.labels], as_written=True)
    reduction = reduction.fitted_to(first, pairs_years)
    shape = list(first.labels), first.columns.keys() - {"width"}

    def read(part: Part) -> tuple[_Reduced | None, Notes, LeftOut]:
        remarks, dropped = Notes(quiet=True), LeftOut()
        if (raw := part()).frame.empty or not len(table := tidier.tidy(raw, remarks, dropped)):
            return None, remarks, dropped
        if (list(table.labels), table.columns.keys() - {"width"}) != shape:
            raise UnlikeParts
        return _reduced_part(table, reduction), remarks, dropped

    kept, most = [_reduced_part(first, reduction)], _ROWS_BEFORE_MERGING
    del first
    position = 0.0
    for reduced, remarks, dropped in in_order((partial(read, part) for part in parts), threads):
        notes.repeat(remarks)
        left_out.update(dropped)
        if reduced is not None:
            position += limits.TABLE_ROWS
            kept.append(reduced._replace(table=moved_on(reduced.table, position)))
        if sum(each.size for each in kept) > most:
            kept = [_merged(kept, reduction)]
            most = max(most, min(3 * kept[0].size, limits.TABLE_ROWS + kept[0].size // 8))
    left_out.report(notes)
    return _merged(kept, reduction, standard=True).table


def _reduced_part(table: Table, reduction: Reduction) -> _Reduced:
    years = np.zeros((len(table), YEAR_WORDS), np.uint64)
    if reduction.apart is not None:
        mark_years(frozen(table["age"]), frozen(table.offsets, np.int64), years)
    return _reduced(table, years, reduction, reduction.wanted(table))


def _merged(parts: list[_Reduced], reduction: Reduction, standard: bool = False) -> _Reduced:
    """It empties `parts`, so that their memory is free before the sums need theirs."""
    table, years = stacked([part.table for part in parts]), np.vstack([p.years for p in parts])
    parts.clear()
    if standard:
        table = replace(table, labels={n: standard_label(n, v) for n, v in table.labels.items()})
    reduced = _reduced(table, years, reduction, np.True_)
    require_few_rows(table.name, reduced.table.offsets[-1])
    return reduced


def _reduced(table: Table, years: Array, reduction: Reduction, wanted: Any) -> _Reduced:
    series, count = table.regroup(table.labels)
    united = np.zeros((count, YEAR_WORDS), np.uint64)
    if (twice := unite_years(years, frozen(series, np.int64), united)) >= 0:
        raise RepeatedRow(repeated_row(table.name, table.group_name(twice)))
    labels, holders = table.labels_of(table.labels, series, count), np.arange(count)
    if reduction.apart is not None:
        a_total = np.zeros(count, bool)
        for name in labels.keys() - reduction.apart:
            a_total |= totals_in(labels[name])
        # Whether a total counts depends on its parts, which may come later. It stays apart.
        sums, size = group_rows([v for n, v in labels.items() if n in reduction.apart], count)
        summed = np.zeros(count, bool)
        summed[series[wanted & (table.sizes > 0)]] = True
        summed = np.flatnonzero(summed & ~a_total)
        holders[summed] = summed[first_rows(sums[summed], size)[sums[summed]]]
    merge = Merge(table, np.where(wanted, holders[series], -1), count)
    if reduction.apart is None and merge.adds_rows:
        raise RepeatedRow(repeated_row(table.name, table.describe(int(np.argmax(merge.repeats())))))
    merged = replace(table, labels=labels, offsets=merge.offsets, columns=merge.columns(COUNTS))
    return _Reduced(merged, united)
