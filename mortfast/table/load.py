"""From files or data frames to one checked `Table`."""

from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, groupby, islice
from operator import itemgetter
from typing import Annotated, Any, Literal, TypedDict

import numpy as np

from mortfast.core.errors import DataError, UsageError, choose, listing
from mortfast.core.notes import Notes
from mortfast.core.ranges import Names, Pairs, Ranges, RangeSpec, parse_names, parse_pairs
from mortfast.core.threads import in_order
from mortfast.io.binary import Sheet
from mortfast.io.bundled import resolve_example
from mortfast.io.frames import as_list
from mortfast.io.numbers import DecimalMark, parse_decimal
from mortfast.io.raw import TooManyRows, whole_table
from mortfast.io.sources import Source, find_sources, is_path
from mortfast.io.vocabulary import Sexes, find_column, parse_sexes
from mortfast.table.age_groups import in_age_groups
from mortfast.table.join import combined
from mortfast.table.parts import Part
from mortfast.table.population import with_exposure
from mortfast.table.roles import LABELS, NUMBERS, ROLES, role_of
from mortfast.table.stream import Reduction, UnlikeParts, streamed
from mortfast.table.table import POSITION, Table
from mortfast.table.tidy import LeftOut, RepeatedRow, Tidier

FEW_PARTS = 4  # A table of no more is put together before it is tidied.


class TableOptions(TypedDict, total=False):
    """The keywords of every function that takes a table."""

    by: Annotated[
        Names | None,
        "The grouping columns. Counts are summed over the others. By default, every recognised "
        "label.",
    ]
    years: Annotated[RangeSpec | None, "The calendar years to keep, such as `2011-2015`."]
    cohorts: Annotated[RangeSpec | None, "The birth years to keep."]
    where: Annotated[Pairs | None, "Keep only the rows with these labels, such as `sex=female`."]
    columns: Annotated[Pairs | None, "Columns that are not recognised by name, as `ROLE=NAME`."]
    population_at: Annotated[
        Literal["start", "mid", "end"] | None, "When in the year the population was counted."
    ]
    open_age: Annotated[float | None, "The last age, if its row holds all higher ages too."]
    age_groups: Annotated[
        RangeSpec | None,
        "Sum counts into groups from these ages, such as `0,1,5,10`. The last is open.",
    ]
    absent: Annotated[
        Literal["missing", "zero"] | None, "Whether a row that the file lacks means no deaths."
    ]
    rates_per: Annotated[float | None, "The unit of `qx` and `mx`, such as 1000."]
    sexes: Sexes
    sheet: Sheet
    decimal: DecimalMark


def load_table(
    source: Any,
    options: TableOptions,
    notes: Notes,
    *,
    labels: Sequence[str] = (),
    numbers: Sequence[str] = (),
    keeps_everything: bool = False,
    sums_early: bool = True,
    threads: int | None = None,
) -> Table:
    """Read and join the inputs. `labels` and `numbers` name further columns to keep, if present.

    A large file is summed as it is read, over all but `by` and `labels`, if it `sums_early`.
    """
    pairs = parse_pairs("--column", options.get("columns"))
    columns = {
        role if role in ROLES else choose("--column", role, ROLES): str(name)
        for role, name in pairs.items()
    }
    asked = parse_names(options.get("by"))
    role_named = {name: role for role, name in columns.items()}

    def known_as(name: str) -> str:
        return role_named.get(name) or (
            role if (role := role_of(name)) in (*LABELS, "age") else name
        )

    by = list(map(known_as, asked))
    if clash := [name for name in by if name in NUMBERS and name != "age"]:
        raise UsageError(f"--by takes labels, such as sex or year, and {clash[0]} is a number.")
    by = [name for name in by if name not in ("age", "none")]
    where = {known_as(name): v for name, v in parse_pairs("--where", options.get("where")).items()}
    if not (options.get("rates_per") or 1) > 0:
        raise UsageError("--rates-per must be positive, such as 1000.")
    mark = parse_decimal(options.get("decimal"))
    tidier = Tidier(
        columns,
        [*by, *labels, *where.keys() - {"age"}],
        numbers,
        mark,
        keeps_everything,
        options.get("sheet"),
        parse_sexes(options.get("sexes")),
        options.get("rates_per"),
    )
    apart = frozenset([*labels, *where, *(LABELS if options.get("by") is None else by)])
    periods = {
        name: Ranges.parse(f"--{name}s", spec)
        for name, spec in (("year", options.get("years")), ("cohort", options.get("cohorts")))
        if spec is not None
    }
    reduction = Reduction(apart if sums_early and not keeps_everything else None, where, periods)
    inputs = [resolve_example(item) for item in as_list(source)]
    inputs = [
        x for item in inputs for x in (find_sources([item], notes) if is_path(item) else [item])
    ]
    if not inputs:
        raise UsageError("No table was given. Name a file, or - for standard input.")
    pairs_years = options.get("population_at") != "mid"
    tables = _Reading(tidier, reduction, pairs_years, threads, notes).tables(inputs)
    if empty := [table for table in tables if not len(table)]:
        raise DataError(f"No row of {empty[0].name} has an age. Export the table by age.")
    open_age = options.get("open_age")
    if len(tables) > 1:  # One file's last age may be open, where the other goes on.
        tables = [
            _with_open_age(t, open_age) if "age" in t and t["age"].max() == open_age else t
            for t in tables
        ]
    absent = options.get("absent") or (
        "zero" if any(map(_is_count_by_period, tables)) else "missing"
    )
    table = combined(tables, absent == "zero", notes)
    by = [table.roles.get(name, name) for name in by]
    where = {table.roles.get(name, name): value for name, value in where.items()}
    for role, name in columns.items():
        if role not in table or find_column(table.headers, name) is None:
            raise DataError(
                f"{table.name} has no column {name!r} to serve as {role}. "
                f"It has: {listing(table.headers, 20)}."
            )
    table.require("--by", *by)
    for label, value in where.items():
        table = table.having(label, value)
    if options.get("by") is None:
        by = [
            name
            for name in table.labels
            if keeps_everything or name in LABELS or "age_months" in table
        ]
    table = _with_open_age(replace(table, group_by=tuple(by)), open_age)
    if (groups := options.get("age_groups")) is not None:
        table = in_age_groups(table, Ranges.parse("--age-groups", groups).steps(limit=200), notes)
    return table


def _is_count_by_period(table: Table) -> bool:
    """`count` writes no row where there was no death."""
    columns = table.columns.keys() - {"deaths_variance", POSITION}
    return columns == {"age", "width", "deaths", "deaths_after_birthday"} and bool(
        table["deaths"].all()
    )


@dataclass(frozen=True)
class _Reading:
    tidier: Tidier
    reduction: Reduction
    pairs_years: bool
    threads: int | None
    notes: Notes

    def tables(self, inputs: list[Any]) -> list[Table]:
        """One table for each input, or one for all where many parts can be streamed together."""
        has_pipe = any(isinstance(item, Source) and item.pipe for item in inputs)
        if has_pipe and len(inputs) > 1:  # A pipe cannot be read again if that fails.
            return self._one_by_one(inputs)
        parts = (
            (at, part)
            for at, item in enumerate(inputs)
            for part in self.tidier.parts(item, self.notes)
        )
        first = deque(islice(parts, FEW_PARTS + 1))
        if len(first) <= FEW_PARTS:
            return [self._whole(part for _, part in of) for _, of in groupby(first, itemgetter(0))]
        jobs = (part for _, part in chain((first.popleft() for _ in range(len(first))), parts))
        remarks = Notes(quiet=True)
        try:
            table = streamed(
                jobs, self.tidier, self.reduction, self.pairs_years, self.threads, remarks
            )
        except (RepeatedRow, UnlikeParts) as doubt:
            return self._one_by_one(inputs) if len(inputs) > 1 else [self._again(inputs[0], doubt)]
        self.notes.repeat(remarks)
        return [table]

    def _one_by_one(self, inputs: list[Any]) -> list[Table]:
        """Tables that will be joined must keep every label."""
        alone = replace(self, reduction=replace(self.reduction, apart=None))
        return [table for item in inputs for table in alone.tables([item])]

    def _again(self, source: Source, doubt: Exception) -> Table:
        """Read whole, a table shows which line is repeated, or which column tells rows apart."""
        with suppress(TooManyRows):
            if not source.pipe:
                return self._whole(self.tidier.parts(source, self.notes))
        raise DataError(
            str(doubt)
            or f"{source.name} needs more columns to tell its later rows apart than its first. "
            "Name them all with --by."
        )

    def _whole(self, parts: Iterable[Part]) -> Table:
        left_out = LeftOut()
        table = self.tidier.tidy(whole_table(in_order(parts, self.threads)), self.notes, left_out)
        left_out.report(self.notes)
        return table


def select_rows(table: Table, options: TableOptions, notes: Notes, exposed: bool = False) -> Table:
    """Apply `years` and `cohorts`. If `exposed`, first turn head counts into person-years."""
    if exposed and "population" in table and not {"exposure", "at_risk"} & table.columns.keys():
        table = with_exposure(table, options.get("population_at"), options.get("years"), notes)
    else:
        table = table.select("year", options.get("years"))
    return table.select("cohort", options.get("cohorts"))


def _with_open_age(table: Table, open_age: float | None) -> Table:
    if open_age is None:
        return table
    table.require("--open-age", "age")
    age = table["age"]
    if len(age) and age.max() != open_age:
        raise DataError(
            f"--open-age is {open_age:g}, but the last age in {table.name} is {age.max():g}. "
            "It marks the last row as holding all higher ages too: give that age."
        )
    return table.with_columns(
        width=np.where(age == open_age, np.inf, table.columns.get("width", np.nan))
    )
