"""A raw table as a checked `Table`."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array, frozen
from mortfast.core.errors import DataError, listing, plural
from mortfast.core.notes import Notes
from mortfast.io.raw import RawTable
from mortfast.io.vocabulary import (
    describe_header,
    find_column,
    is_personal,
    label_key,
    squash,
)
from mortfast.kernels.groups import is_outside
from mortfast.table.ages import parse_ages
from mortfast.table.cells import parse_numbers, settle_decimal_mark, standard_label
from mortfast.table.codes import changes, encode, sorted_by_group
from mortfast.table.groups import age_steps
from mortfast.table.parts import Part, mark_in_sample, raw_parts
from mortfast.table.reshape import reshape
from mortfast.table.roles import (
    COUNTS,
    LABELS,
    NUMBERS,
    PUBLISHED,
    ROLES,
    role_of,
    scale_of,
    split_header,
)
from mortfast.table.table import POSITION, Table

_OLDEST = 200
_NEVER_LABELS = ("note", "notes", "qx_source", "on_bound", "status")


class RepeatedRow(DataError):
    pass


class LeftOut(Counter[tuple[str, str]]):
    """The rows left out of each file, by the reason. The parts of a file add up."""

    def report(self, notes: Notes) -> None:
        for (name, reason), number in self.items():
            rows = f"Left out {plural(number, 'row')} of {name}"
            if reason == "no age":
                notes.warn(f"{rows} for all ages together, or for no stated age.")
            else:
                notes.say(f"{rows} that total other ages.")


@dataclass(frozen=True)
class Tidier:
    """`labels` and `numbers` name columns to keep beyond the usual ones. `*` is every number.

    Until a whole file is seen, its sexes and years must stay `as_written`.
    """

    columns: Mapping[str, str]
    labels: Sequence[str]
    numbers: Sequence[str]
    decimal_mark: str | None
    keeps_everything: bool
    sheet: str | None
    sexes: Mapping[str, str]
    rates_per: float | None
    as_written: bool = False

    def parts(self, source: Any, notes: Notes) -> Iterator[Part]:
        known = [*self.labels, *self.numbers, *self.columns.values()]
        return raw_parts(source, known, self._find_numbers, self.sheet, notes)

    def _find_numbers(self, sample: RawTable) -> tuple[list[bool], str | None]:
        chosen = {squash(name): role for role, name in self.columns.items()}
        labels, numbers = ({*map(squash, names)} for names in (self.labels, self.numbers))
        is_measure, is_number = [], []
        for name, cells in sample.frame.items():
            role = chosen.get(squash(name)) or role_of(name)
            is_label = role in (*LABELS, "age") or squash(name) in labels
            is_wide = any(split_header(name)[1:])
            is_measure.append(not is_label and bool(role or is_wide or squash(name) in numbers))
            is_row_number = name == "" and cells.is_unique and cells.str.isdigit().all()
            is_other = not is_label and (is_row_number or _holds_measures(cells, name))
            is_number.append(is_measure[-1] or bool(is_other))
        evidence = is_number if "*" in self.numbers else is_measure
        return is_number, self.decimal_mark or mark_in_sample(sample, evidence)

    def tidy(self, raw: RawTable, notes: Notes, left_out: LeftOut) -> Table:
        named = [*self.labels, *self.numbers]
        shown = describe_header([name for name in raw.frame if not str(name)[-4:].isdigit()])
        written = [str(name) for name in raw.frame] if "look like data" not in shown else [shown]
        raw, found = reshape(raw, self.columns, named, notes)
        spelled = {find_column(raw.frame, name): name for name in named if name not in raw.frame}
        spelled = {old: new for old, new in spelled.items() if old and old not in ROLES}
        raw = replace(raw, frame=raw.frame.rename(columns=spelled)) if spelled else raw
        names = list(raw.frame)
        if self.sexes and "sex" in names:
            sexes = raw.frame["sex"].map(lambda code: self.sexes.get(label_key(code).lower(), code))
            raw = replace(raw, frame=raw.frame.assign(sex=sexes))
        wanted = (*LABELS, *self.labels, *_groups_of_count_table(names))
        labels = [name for name in names if name in wanted]
        measures = [n for n in names if n in (*NUMBERS, *self.numbers) and n not in labels]
        others = [name for name in names if name not in (*labels, *measures)]
        if "*" in self.numbers:
            measures += [name for name in others if _holds_measures(raw.frame[name], name)]
        others = [
            name
            for name in others
            if name not in (*measures, *_NEVER_LABELS) and not is_personal(name)
        ]

        numbers = self._numbers(raw, [name for name in measures if name != "age"], found)
        if "population" in numbers and "year" in names:
            raw, numbers = _across_borders(raw, numbers)
        is_whole = "age" in raw.frame and raw.frame["age"].dtype == np.int64
        if "age" in numbers and not is_whole and (ageless := np.isnan(numbers["age"])).any():
            left_out[raw.name, "no age"] += int(ageless.sum())
            raw, numbers = raw.keep(~ageless), {n: v[~ageless] for n, v in numbers.items()}
        table = self._identified(raw, numbers, labels, others, left_out)
        used = [name for name in names if name in table or name in measures]
        roles = [f"{n} (from {found[n]})" if found.get(n, n) != n else n for n in used]
        unused = [name for name in names if name not in used]
        if "look like data" not in shown:
            notes.say(
                f"Columns: {listing(roles, 20)}."
                + f" Not used: {listing(unused, 12)}." * bool(unused)
            )
        headers = [*written, *(name for name in names if name not in ROLES), *found.values()]
        return replace(
            table, headers=tuple(dict.fromkeys(headers)), roles={h: r for r, h in found.items()}
        )

    def _numbers(
        self, raw: RawTable, measures: list[str], headers: Mapping[str, str]
    ) -> dict[str, Array]:
        mark = self.decimal_mark or settle_decimal_mark(raw, measures)
        numbers = {}
        for name in measures:
            with suppress(*[DataError] * (name in PUBLISHED and name != "lx")):  # Only extras.
                numbers[name] = parse_numbers(raw, name, mark)
        for role in numbers.keys() & {"qx", "mx"}:
            if (
                scale := 1 / self.rates_per if self.rates_per else scale_of(headers.get(role))
            ) != 1:
                numbers[role] = numbers[role] * scale
        numbers = _ages(raw, numbers) | numbers
        _check_numbers(raw, numbers)
        return numbers

    def _identified(
        self,
        raw: RawTable,
        numbers: dict[str, Array],
        labels: list[str],
        others: list[str],
        left_out: LeftOut,
    ) -> Table:
        """Series by the labels, and by as many other columns as it takes to tell rows apart."""

        def arrange(labels: list[str]) -> _Arranged:
            columns = {name: raw.frame[name] for name in raw.frame if name in labels}
            return _arranged(raw, columns, numbers, self.as_written)

        best = arrange(labels)
        for name in sorted(others, key=lambda name: raw.frame[name].dtype.kind in "iuf"):
            if (len(best.repeats) or self.keeps_everything) and not _holds_measures(
                raw.frame[name]
            ):
                wider = arrange([*best.table.labels, name])
                if len(wider.repeats) < len(best.repeats) or self.keeps_everything:
                    best = wider
        table, rows = best.table, best.rows
        if len(best.repeats):
            row = best.repeats[np.argmin(rows[best.repeats])]
            # Columns that were only tried as labels may hold anything, and so are not shown.
            shown = replace(table, labels={name: table.labels[name] for name in labels})
            raise RepeatedRow(repeated_row(raw.place(rows[row]), shown.describe(row)))
        if best.totals:
            left_out[raw.name, "total"] += best.totals
        if self.keeps_everything:
            position = np.arange(table.offsets[-1]) if rows is None else rows
            return table.with_columns(**{POSITION: position.astype(float)})
        return table


def repeated_row(place: str, labels: str) -> str:
    return (
        f"{place}: the row is repeated ({labels}). Remove it, or add the column that tells the "
        "two apart to --by."
    )


class _Arranged(NamedTuple):
    """`rows` says where each row came from, unless none has moved. `repeats` have the labels and
    the age of the row before them. So many `totals` of other ages were left out."""

    table: Table
    rows: Any = None
    repeats: Array = np.arange(0)
    totals: int = 0


def _arranged(
    raw: RawTable, columns: dict[str, pd.Series], numbers: dict[str, Array], as_written: bool
) -> _Arranged:
    """Labels are read only where they change. If each series is in one piece, no row moves."""
    size = len(raw.frame)
    starts = np.zeros(size + 1, bool)
    starts[[0, -1]] = True
    for column in columns.values():
        starts[1:-1] |= changes(column)
    offsets = np.flatnonzero(starts)
    labels = {name: encode(column.iloc[offsets[:-1]]) for name, column in columns.items()}
    if not as_written:
        labels = {name: standard_label(name, label) for name, label in labels.items()}
    runs = Table(offsets, numbers, raw.name, labels)
    series, count = runs.regroup(labels)
    if count == len(runs) and (age_steps(runs)[0] > 0 if "age" in numbers else count == size):
        return _Arranged(runs)

    by_age = _by_age(numbers["age"]) if "age" in numbers else None
    rows, offsets = sorted_by_group(runs.spread(series), count, by_age)
    numbers = {name: values[rows] for name, values in numbers.items()}
    table = Table(offsets, numbers, raw.name, runs.labels_of(labels, series, count))
    if (totals := _age_totals(table)).any():
        table, rows = table.keep(~totals), rows[~totals]
    age = table.columns.get("age", np.zeros(len(rows)))
    return _Arranged(table, rows, np.flatnonzero(table.previous(age) == age), int(totals.sum()))


def _by_age(age: Array) -> Array:
    whole = age.astype(np.uint8)  # These are sorted by counting, several times faster.
    return np.argsort(whole if (whole == age).all() else age, kind="stable")


def _age_totals(table: Table) -> Array:
    """Rows such as `65+` that stand beside their parts, `65-69` to `85+`."""
    if not {"age", "width"} <= table.columns.keys():
        return np.zeros(0, bool)
    age, is_open = table["age"], np.isinf(table["width"])
    starts = np.cumsum(table.previous(age) != age)
    has_parts = np.bincount(starts, ~is_open)[starts] > 0
    return is_open & has_parts & (age < table.spread(age[table.lasts]))


def _groups_of_count_table(names: list[str]) -> list[str]:
    """`count` puts its groups between these two columns, under whatever names they had."""
    if not {"cohort", "age_months"} <= set(names):
        return []
    between = names[names.index("cohort") : names.index("age_months")]
    return [name for name in between if name not in NUMBERS]


def _holds_measures(column: pd.Series, name: str = "") -> bool:
    """Whether a column of unknown meaning holds fractions, which no label would."""
    if name in ("value", "rate"):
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
        if name not in (*COUNTS, "age", "age_months", "width", "mx", "ax", "lx"):
            continue
        most = {"age": _OLDEST, "width": np.inf}.get(name, 1e300)
        least = 1e-9 if name == "width" else 0
        if is_outside(frozen(values), float(least), float(most)):
            row = int(np.argmax((values < least) | (values > most)))
            cause = "cannot be negative" if values[row] < 0 else "is out of range"
            raise DataError(
                f"{raw.place(row)}: {name} is {values[row]:g}, and {cause}. Mend the cell, or "
                "leave it empty if it is missing."
            )


def _across_borders(raw: RawTable, numbers: dict[str, Array]) -> tuple[RawTable, dict[str, Array]]:
    """Where a territory changed, the HMD counts a year twice: `1925-` before, `1925+` after."""
    column = raw.frame["year"]
    years = [] if column.dtype.kind in "iuf" else [str(year) for year in column.unique()]
    if not (changed := [year[:4] for year in years if year[4:] == "-"]):
        return raw, numbers
    before, after = (column.isin([year + sign for year in changed]).to_numpy() for sign in "-+")
    if after.sum() != before.sum():
        raise DataError(f"{raw.name} has a year such as 1925- without all rows of its 1925+.")
    old_borders = numbers["population"].copy()
    old_borders[after] = old_borders[before]
    numbers = numbers | {"population_before": old_borders}
    return raw.keep(~before), {name: values[~before] for name, values in numbers.items()}
