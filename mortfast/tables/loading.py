"""From files or data frames to one checked `Table`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict, Unpack

import numpy as np

from mortfast.core.errors import DataError, UsageError, choose, listing
from mortfast.core.ranges import Names, RangeSpec, parse_names, parse_pairs
from mortfast.core.results import Notes, Result
from mortfast.files.sources import find_sources, is_path
from mortfast.tables.columns import LABELS, NUMBERS, ROLES, role_of
from mortfast.tables.examples import resolve_example
from mortfast.tables.exposure import with_exposure
from mortfast.tables.frames import as_list
from mortfast.tables.joining import combined
from mortfast.tables.table import Table
from mortfast.tables.tidying import Tidier
from mortfast.tables.vocabulary import find_column


class TableOptions(TypedDict, total=False):
    """The keywords of every function that takes a table.

    by: The grouping columns. By default, every recognised label.
    years, cohorts: Those to keep, such as `"2011-2015"`.
    where: The labels that rows must have to be kept, as `{"sex": "female"}`.
    columns: Columns that are not recognised by their names, as `{role: name}`.
    population_at: When in the year `population` was counted: `start`, `mid` or `end`.
    open_age: An age whose row holds all higher ages too.
    decimal: `point` or `comma`, where the numbers leave it open.
    """

    by: Names | None
    years: RangeSpec | None
    cohorts: RangeSpec | None
    where: Mapping[str, Any] | Names | None
    columns: Mapping[str, str] | Names | None
    population_at: str | None
    open_age: float | None
    decimal: str | None


def load_table(
    source: Any,
    options: TableOptions,
    notes: Notes,
    *,
    labels: Sequence[str] = (),
    numbers: Sequence[str] = (),
    by_every_label: bool = False,
) -> Table:
    """Read and join the inputs. `labels` and `numbers` name further columns to keep, if present."""
    if unknown := options.keys() - TableOptions.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    pairs = parse_pairs("--column", options.get("columns"))
    columns = {choose("--column", role, ROLES): str(name) for role, name in pairs.items()}
    asked = parse_names(options.get("by"))
    role_named = {name: role for role, name in columns.items()}
    by = [
        role_named.get(name) or (role if (role := role_of(name)) in LABELS else name)
        for name in asked
    ]
    if clash := [name for name in by if name in NUMBERS and name != "age"]:
        raise UsageError(f"--by takes labels, such as sex or year, and {clash[0]} is a number.")
    by = [name for name in by if name not in ("age", "none")]
    decimal = options.get("decimal")
    marks = {"point": ".", "comma": ",", ".": ".", ",": ","}
    mark = None if decimal is None else marks[choose("--decimal", decimal, marks)]
    where = parse_pairs("--where", options.get("where"))
    reader = Tidier(columns, [*by, *labels, *where], numbers, mark, by_every_label, notes)
    inputs = [resolve_example(item) for item in as_list(source)]
    inputs = [
        x for item in inputs for x in (find_sources([item], notes) if is_path(item) else [item])
    ]
    if not inputs:
        raise UsageError("No table was given. Name a file, or - for standard input.")
    table = combined([reader.read(item) for item in inputs], notes)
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
            if by_every_label or name in LABELS or "age_months" in table
        ]
    return _with_open_age(replace(table, by=tuple(by)), options.get("open_age"))


def select_rows(table: Table, options: TableOptions, notes: Notes, exposed: bool = False) -> Table:
    """Apply `years` and `cohorts`. If `exposed`, first turn head counts into person-years."""
    if exposed and "population" in table and not {"exposure", "at_risk"} & table.numbers.keys():
        table = with_exposure(table, options.get("population_at"), options.get("years"), notes)
    else:
        table = table.select("year", options.get("years"))
    return table.select("cohort", options.get("cohorts"))


def read_table(source: Any, **options: Unpack[TableOptions]) -> Result:
    """Read a table as every other function does, and return it tidy, with standard names.

    It takes office exports, Human Mortality Database files and `example:NAME` as they are.
    Several files are joined on their labels.
    """
    notes = Notes()
    table = load_table(source, options, notes, numbers=["*"], by_every_label=True)
    table = select_rows(table, options, notes, exposed=options.get("population_at") is not None)
    return Result(table=table.to_frame(), by=table.by, **notes.fields())


def _with_open_age(table: Table, open_age: float | None) -> Table:
    if open_age is None:
        return table
    table.require("--open-age", "age")
    age = table.numbers["age"]
    if age.max() != open_age:
        raise DataError(
            f"--open-age is {open_age:g}, but the last age in {table.name} is {age.max():g}. "
            "It marks the last row as holding all higher ages too: give that age."
        )
    return table.with_numbers(
        width=np.where(age == open_age, np.inf, table.numbers.get("width", np.nan))
    )
