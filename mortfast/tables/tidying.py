"""One input as a checked `Table`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array
from mortfast.core.errors import DataError, listing, plural
from mortfast.core.results import Notes
from mortfast.tables.columns import COUNTS, LABELS, NUMBERS, ROLES, scale_of
from mortfast.tables.grouping import encode, first_rows
from mortfast.tables.parsing import parse_ages, parse_labels, parse_numbers, settle_decimal_mark
from mortfast.tables.reading import RawTable, read_raw_table
from mortfast.tables.reshaping import reshape
from mortfast.tables.table import Table
from mortfast.tables.vocabulary import describe_header, find_column, is_missing

_OLDEST = 200
_NEVER_LABELS = ("note", "notes", "qx_source", "on_bound", "lx", "Lx", "dx", "Tx", "ex", "status")


@dataclass(frozen=True)
class Tidier:
    columns: Mapping[str, str]
    labels: Sequence[str]
    numbers: Sequence[str]
    decimal_mark: str | None
    every_label: bool
    notes: Notes

    def read(self, item: Any) -> Table:
        named = [*self.labels, *self.numbers]
        raw = read_raw_table(item, self.notes, [*named, *self.columns.values()])
        shown = describe_header([name for name in raw.frame if not str(name)[-4:].isdigit()])
        written = [str(name) for name in raw.frame] if "look like data" not in shown else [shown]
        raw, found = reshape(raw, self.columns, named, self.notes)
        spelled = {find_column(raw.frame, name): name for name in named if name not in raw.frame}
        spelled = {old: new for old, new in spelled.items() if old and old not in ROLES}
        raw = replace(raw, frame=raw.frame.rename(columns=spelled)) if spelled else raw
        frame = raw.frame
        wanted = (*LABELS, *self.labels, *_groups_of_count_table(list(frame)))
        labels = [name for name in frame if name in wanted]
        measures = [
            name for name in frame if name in (*NUMBERS, *self.numbers) and name not in labels
        ]
        others = [name for name in frame if name not in (*labels, *measures)]
        if "*" in self.numbers:
            measures += [name for name in others if _holds_measures(frame[name], name)]
        mark = self.decimal_mark or settle_decimal_mark(raw, measures)
        numbers = {name: parse_numbers(raw, name, mark) for name in measures if name != "age"}
        for role in numbers.keys() & found.keys():
            if (scale := scale_of(found[role])) != 1:
                numbers[role] = numbers[role] * scale
        numbers = _ages(raw, numbers) | numbers
        _check_numbers(raw, numbers)
        headers = tuple(
            dict.fromkeys([*written, *(n for n in frame if n not in ROLES), *found.values()])
        )
        table = Table(raw.name, {}, numbers, headers=headers)
        others = [name for name in others if name not in (*measures, *_NEVER_LABELS)]
        return self._identified(raw, table, labels, others)

    def _identified(
        self, raw: RawTable, table: Table, labels: list[str], others: list[str]
    ) -> Table:
        """Add the labels, and as many other columns as it takes to tell the rows apart."""
        frame = raw.frame
        rows = _rows_with_age(table, self.notes)
        if "year" in frame and frame["year"].dtype.kind not in "iuf":
            frame, table, rows = _across_borders(frame, table, rows)
        table = replace(table, labels={name: parse_labels(name, frame[name]) for name in labels})
        rows &= ~_age_totals(table, self.notes)
        table = table.keep(rows)
        count = table.distinct_rows()
        for name in sorted(others, key=lambda name: frame[name].dtype.kind in "iuf"):
            if (count == len(table) and not self.every_label) or _holds_measures(frame[name], ""):
                continue
            wider = replace(table, labels=table.labels | {name: encode(frame[name])[rows]})
            if (wider_count := wider.distinct_rows()) > count or self.every_label:
                table, count = wider, wider_count
        if count < len(table):
            cells, count = table.groups(table.labels, with_age=True)
            row = int(np.argmax(first_rows(cells, count)[cells] != np.arange(len(table))))
            raise DataError(
                f"{raw.place(int(np.flatnonzero(rows)[row]))}: the row is repeated "
                f"({table.describe(row).removeprefix(table.name + ', ')}). Remove it, or add the "
                "column that tells the two apart."
            )
        if unused := [n for n in others if n not in table.labels and _holds_words(frame[n])]:
            self.notes.say(
                f"Not used: {listing(unused)}. If that tells groups apart, add it to --by."
            )
        order = [name for name in frame if name in table.labels]
        return replace(table, labels={name: table.labels[name] for name in order})


def _groups_of_count_table(names: list[str]) -> list[str]:
    """`count` puts its groups between these two columns, under whatever names they had."""
    if not {"cohort", "age_months"} <= set(names):
        return []
    between = names[names.index("cohort") : names.index("age_months")]
    return [name for name in between if name not in NUMBERS]


def _holds_words(column: pd.Series) -> bool:
    sample = [] if column.dtype.kind != "O" else column.iloc[:: len(column) // 200 + 1].unique()
    return sum(str(cell)[:1].isalpha() and not is_missing(cell) for cell in sample) > 1


def _holds_measures(column: pd.Series, name: str) -> bool:
    """Whether a column of unknown meaning holds fractions, which no label would."""
    if name in ("lx", "Lx", "dx", "Tx", "ex", "value", "rate"):
        return True
    if column.dtype.kind == "f":
        return bool((column.dropna() % 1 != 0).any())
    sample = column.iloc[:: len(column) // 200 + 1].astype(str)
    numeric = sample.str.fullmatch(r"[-+\d.,eE ]*|inf|nan")
    return bool(numeric.all() and sample.str.contains(r"\d[.,]\d*[1-9]").any())


def _ages(raw: RawTable, numbers: dict[str, Array]) -> dict[str, Array]:
    if "age_months" in numbers:
        months = numbers["age_months"]
        if (wrong := ~(months % 1 == 0)).any():
            raise DataError(
                f"{raw.place(int(np.argmax(wrong)))}: age_months must be a whole number."
            )
        return dict(zip(("age", "width"), month_classes(months, 1), strict=True))
    if "age" not in raw.frame:
        return {}
    age, width = parse_ages(raw)
    return {"age": age} if width is None else {"age": age, "width": width}


def month_classes(first: Array, months: int) -> tuple[Array, Array]:
    """The start and width in years of life spans from `first` calendar months on.

    A difference of calendar months is centred on the exact age, but none starts before birth.
    """
    return np.maximum(first - 0.5, 0) / 12, (months - 0.5 * (first == 0)) / 12


def _check_numbers(raw: RawTable, numbers: dict[str, Array]) -> None:
    for name, values in numbers.items():
        if name not in (*COUNTS, "age", "age_months", "width", "mx", "ax"):
            continue
        most = {"age": _OLDEST, "width": np.inf}.get(name, 1e300)
        least = 1e-9 if name == "width" else 0
        if np.fmin.reduce(values) < least or np.fmax.reduce(values) > most:
            row = int(np.argmax((values < least) | (values > most)))
            cause = "cannot be negative" if values[row] < 0 else "is out of range"
            raise DataError(
                f"{raw.place(row)}: {name} is {values[row]:g}, and {cause}. Mend the cell, or "
                "leave it empty if it is missing."
            )


def _rows_with_age(table: Table, notes: Notes) -> Array:
    aged = ~np.isnan(table.numbers["age"]) if "age" in table else np.ones(len(table), bool)
    if not aged.any():
        raise DataError(f"No row of {table.name} has an age. Export the table by age.")
    if not aged.all():
        rows = plural((~aged).sum(), "row")
        notes.warn(f"Left out {rows} of {table.name} for all ages together, or for no stated age.")
    return aged


def _age_totals(table: Table, notes: Notes) -> Array | np.bool_:
    """Rows such as `65+` that stand beside their parts, `65-69` to `85+`."""
    if "width" not in table or "age" not in table:
        return np.False_
    age, is_open = table.numbers["age"], np.isinf(table.numbers["width"])
    if not is_open.any() or age[is_open].min() == np.nanmax(age):
        return np.False_
    groups, count = table.groups(table.labels)
    starts, start_count = table.with_numbers(age=np.nan_to_num(age)).groups(
        table.labels, with_age=True
    )
    highest = np.zeros(count)
    np.fmax.at(highest, groups, age)
    has_parts = np.bincount(starts, ~is_open, start_count)[starts] > 0
    totals = is_open & has_parts & (age < highest[groups])
    if totals.any():
        notes.say(f"Left out {plural(totals.sum(), 'row')} of {table.name} that total other ages.")
    return totals


def _across_borders(
    frame: pd.DataFrame, table: Table, rows: Array
) -> tuple[pd.DataFrame, Table, Array]:
    """Where a territory changed, the HMD counts a year twice: `1925-` before, `1925+` after."""
    years = frame["year"].astype(str)
    before = np.isin(years, [year for year in years.unique() if year[4:] == "-"])
    if not before.any() or "population" not in table:
        return frame, table, rows
    after = years.isin([year[:4] + "+" for year in years[before].unique()]).to_numpy()
    if after.sum() != before.sum():
        raise DataError(f"{table.name} has a year such as 1925- without all rows of its 1925+.")
    old_borders = table.numbers["population"].copy()
    old_borders[after] = old_borders[before]
    frame = frame.assign(year=years.str.rstrip("-"))
    return frame, table.with_numbers(population_before=old_borders), rows & ~before
