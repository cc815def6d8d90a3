"""Give columns their proper names, and turn years or sexes side by side into rows."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import PurePath

import numpy as np
import pandas as pd

from mortfast.core.errors import DataError, listing
from mortfast.core.notes import Notes
from mortfast.io.raw import RawTable
from mortfast.io.vocabulary import find_column, sex_of, squash
from mortfast.table.roles import LABELS, NUMBERS, measure_in_title, role_of, split_year

UNNAMED_MEASURE = "value"


def reshape(
    raw: RawTable, columns: Mapping[str, str], named: Collection[str], notes: Notes
) -> tuple[RawTable, dict[str, str]]:
    """The table in long form, and the header that each of its roles had.

    `named` are columns that the user refers to by name, which must stay whole.
    """
    if (names := [str(name).strip() for name in raw.frame]) != list(raw.frame):
        raw = replace(raw, frame=raw.frame.set_axis(names, axis=1))
    raw = _without_wonder_extras(_with_block_labels(raw), notes)
    taken = {find_column(raw.frame, name) for name in (*columns.values(), *named)}
    headers = [name for name in raw.frame if name not in taken or split_year(name)]
    roles = {*map(role_of, raw.frame), *columns}
    years = {name: parts for name in headers if (parts := split_year(name))}
    sexes = {name: ("", sex) for name in headers if len(name) > 2 and (sex := sex_of(name))}
    if years and "year" not in roles:
        raw = _lengthen(raw, "year", years, columns, notes)
    elif {"female", "male"} <= {sex for _, sex in sexes.values()} and "sex" not in roles:
        raw = _lengthen(raw, "sex", sexes, columns, notes)
    elif "sex" not in roles and (
        titled := re.search(r"Life tables.*\b(Females|Males|Total)", raw.title)
    ):
        raw = replace(raw, frame=raw.frame.assign(sex=titled[1]))
    return _renamed(raw, columns)


def _with_block_labels(raw: RawTable) -> RawTable:
    """Name the unnamed label columns of a PxWeb spreadsheet by their content, and fill them."""
    headers = list(raw.frame)
    unnamed = next((at for at, name in enumerate(headers) if name), 0)
    if not unnamed or not all(split_year(name) for name in headers[unnamed:] if name):
        return (
            replace(raw, frame=raw.frame.loc[:, [bool(name) for name in headers]])
            if "" in headers
            else raw
        )
    labels: dict[str, pd.Series] = {}
    others: list[pd.Series] = []
    for at in range(unnamed):
        column = raw.frame.iloc[:, at]
        column = column.iloc[
            np.maximum.accumulate(np.where(column != "", np.arange(len(column)), 0))
        ]
        column, values = column.set_axis(raw.frame.index), column.unique()
        is_sex = all(value[:1].isalpha() and sex_of(value) for value in values)
        is_age = np.mean([bool(re.match(r"[\d+ -]+(years?|år)", value)) for value in values]) > 0.5
        if is_sex or is_age:
            labels["sex" if is_sex else "age"] = column
            if others and others[-1].nunique() == len(values) == len(
                set(zip(others[-1], column, strict=True))
            ):
                others.pop()  # The code that goes with this label.
        else:
            others.append(column)
    names = ["region", "region_name", *(f"label_{number}" for number in range(3, unnamed + 1))]
    front = pd.DataFrame(dict(zip(names, others, strict=False)) | labels)
    years = raw.frame.loc[:, [bool(name) for name in headers]]
    return replace(raw, frame=pd.concat([front, years], axis=1))


def _without_wonder_extras(raw: RawTable, notes: Notes) -> RawTable:
    """CDC WONDER repeats each label as a code, and marks its subtotals under Notes."""
    frame = raw.frame
    codes = [name for name in frame if name.endswith(" Code") and name[:-5] in frame]
    if "Notes" not in frame or not codes:
        return raw
    parts = (frame["Notes"] != "Total").to_numpy()
    if not parts.all():
        notes.say(f"Left out {(~parts).sum():,} rows of totals in {raw.name}.")
    return replace(raw, frame=frame.drop(columns=["Notes", *codes])).keep(parts)


def _lengthen(
    raw: RawTable,
    label: str,
    wide: Mapping[str, tuple[str, str]],
    columns: Mapping[str, str],
    notes: Notes,
) -> RawTable:
    """`wide` maps each header to its measure, if it names one, and to its value of `label`."""
    values = list(dict.fromkeys(value for _, value in wide.values()))
    size = len(raw.frame)
    long = replace(raw, frame=raw.frame.drop(columns=list(wide)))
    long = long.keep(np.tile(np.arange(size), len(values)))
    blank, measures = pd.Series(np.full(size, np.nan)), dict[str, list[pd.Series]]()
    for header, (measure, value) in wide.items():
        name = measure or _unnamed_measure(raw, wide, columns, notes)
        measures.setdefault(name, [blank] * len(values))[values.index(value)] = raw.frame[header]
    added = {label: pd.Categorical.from_codes(np.repeat(np.arange(len(values)), size), values)}
    added |= {name: pd.concat(parts, ignore_index=True) for name, parts in measures.items()}
    return replace(long, frame=long.frame.reset_index(drop=True).assign(**added))


def _unnamed_measure(
    raw: RawTable, wide: Collection[str], columns: Mapping[str, str], notes: Notes
) -> str:
    for role, name in columns.items():
        if role in NUMBERS and (name in wide or name in (UNNAMED_MEASURE, PurePath(raw.name).name)):
            return name
    if measure := measure_in_title(raw.title):
        return measure
    if measure := measure_in_title(PurePath(raw.name).name):
        notes.say(f"{raw.name} has no title, so its numbers are taken as {measure}, by its name.")
    return measure or UNNAMED_MEASURE


def _renamed(raw: RawTable, columns: Mapping[str, str]) -> tuple[RawTable, dict[str, str]]:
    frame, headers = raw.frame, list(raw.frame)
    chosen = {
        role: found for role, name in columns.items() if (found := find_column(headers, name))
    }
    candidates: dict[str, list[str]] = {}
    for header in headers:
        if (role := role_of(header)) and role not in chosen and header not in chosen.values():
            candidates.setdefault(role, []).append(header)
    for role, names in candidates.items():
        best = (
            [n for n in names if n == role]
            or [n for n in names if squash(n) == squash(role)]
            or names
        )
        if len(best) > 1 and role in (*LABELS, *NUMBERS):
            raise DataError(
                f"{raw.name} has several columns that could be {role}: {listing(best)}. "
                f"Remove all but one, or choose with --column {role}=NAME."
            )
        chosen[role] = best[0]
    if twice := {name for name in headers if headers.count(name) > 1}:
        raise DataError(
            f"{raw.name} has more than one column {listing(twice)}. Rename or remove one."
        )
    if all(role == header for role, header in chosen.items()):
        return raw, chosen
    role_at = {header: role for role, header in chosen.items()}
    kept = {role_at.get(h, h): frame[h] for h in headers if h in role_at or h not in chosen}
    kept |= {role: frame[header] for role, header in chosen.items()}  # One column in two roles.
    return replace(raw, frame=pd.DataFrame(kept, copy=False)), chosen
