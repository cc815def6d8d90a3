"""Records or a saved count table, as the same count table."""

import re
from typing import Any

import numpy as np

from mortfast.core.errors import DataError, UsageError, listing
from mortfast.core.ranges import parse_names
from mortfast.core.results import Notes
from mortfast.files.sources import Source
from mortfast.records.counting import Counts, count, find_inputs
from mortfast.records.request import parse_min_age
from mortfast.records.states import parse_states, state_code
from mortfast.tables.binary import open_parquet, read_sheets
from mortfast.tables.frames import column_names
from mortfast.tables.loading import TableOptions, load_table
from mortfast.tables.table import Table
from mortfast.tables.vocabulary import squash

_FOR_RECORDS_ONLY = ("audit", "dedupe", "updates", "names", "date_format", "format")


def count_table_of(
    source: Any, options: dict[str, Any], notes: Notes
) -> tuple[Table, Counts | None]:
    """The filtered count table, and the result of `count` if there is one."""
    inputs = find_inputs(source, notes)
    if not is_count_table(inputs[0]):
        counts = count(inputs, **options)
        notes.said += counts.notes
        notes.warned += counts.warnings
        if counts.table.empty:
            raise DataError(
                f"No record is left to use. {counts.audit} Check --cohorts, and --min-age, "
                f"which is {options.get('min_age') or 0}."
            )
        return table_of_counts(counts, notes), counts
    if unknown := options.keys() - count.__kwdefaults__.keys():  # type: ignore[union-attr]
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    if idle := [f"--{name.replace('_', '-')}" for name in _FOR_RECORDS_ONLY if options.get(name)]:
        raise UsageError(f"The input is a table of counts, and {listing(idle)} needs the records.")
    by = options.get("by")
    reading: TableOptions = {"columns": options.get("columns")}
    if by is not None:
        reading["by"] = ["cohort", *parse_names(by)]
    table = load_table(inputs, reading, notes)
    if "at_risk" in table:
        raise DataError(f"{table.name} holds hazards already. Give the records, or their counts.")
    if options.get("weighted"):
        table.require("--weighted", "deaths_variance")
    table = table.select("cohort", options.get("cohorts"))
    table = table.keep(table.numbers["age_months"] >= 12 * parse_min_age(options.get("min_age")))
    if excluded := parse_states(options.get("exclude_states")):
        table.require("--exclude-states", "state")
        if len(kept := without_states(table, excluded)) == len(table):
            notes.warn("--exclude-states left nothing out: the table has none of those states.")
        table = kept
    if len(table) == 0:
        raise DataError(f"No row of {table.name} is left after the filters. Loosen them.")
    return table, source if isinstance(source, Counts) else None


def table_of_counts(counts: Counts, notes: Notes) -> Table:
    table = load_table(counts, {"by": counts.by}, notes)
    return Table("the records", table.labels, table.numbers, table.by, table.headers)


def without_states(table: Table, excluded: frozenset[str]) -> Table:
    states = table.labels["state"]
    dropped = np.array([state_code(str(state)) in excluded for state in states.categories])
    return table.keep(~dropped[states.codes])


def is_count_table(item: Any) -> bool:
    if not isinstance(item, Source):
        names = column_names(item)
    elif item.kind == "parquet":
        with open_parquet(item) as file:
            names = file.schema_arrow.names
    elif item.kind == "spreadsheet":
        names = [cell for _, rows in read_sheets(item) for row in rows[:20] for cell in row]
    else:
        with item.open() as (stream, _):
            opening = stream.head(8192).decode("latin-1")
        names = re.split(r"[\r\n,;\t|]", opening) + opening.split()
    return {"agemonths", "deaths"} <= set(map(squash, names))
