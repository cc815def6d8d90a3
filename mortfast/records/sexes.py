"""Sex from a first name."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from mortfast.core.arrays import Array
from mortfast.core.errors import DataError
from mortfast.core.notes import Notes
from mortfast.io.bundled import bundled_rows
from mortfast.io.vocabulary import find_column, sex_of
from mortfast.kernels.scan.fields import read_name_keys
from mortfast.records.labels import KeyTable
from mortfast.records.spans import Spans
from mortfast.table.parts import read_raw_table

SEXES = ("female", "male", "unknown")
UNKNOWN_SEX = SEXES.index("unknown")


class NameTable:
    """Call it on a field of first names to get each record's position in `SEXES`."""

    def __init__(self, names: list[str], sexes: list[int]) -> None:
        # The kernel folds only ASCII case, and a file may be in either encoding.
        spellings = {
            (form.encode(encoding, "replace"), sex)
            for name, sex in zip(names, sexes, strict=True)
            for form in ([name] if name.isascii() else [name.upper(), name.lower(), name.title()])
            for encoding in ("utf-8", "cp1252")
        }
        texts, values = zip(*spellings, strict=True)
        keys = Spans.of(texts).read(read_name_keys, np.uint64)
        given = np.array(values)
        self._table = KeyTable(4 * len(keys))  # Room to spare makes a second probe rare.
        self._table.add(keys, given)
        unclear = keys[self._table.get(keys)[0] != given]  # Listed under both sexes.
        self._table.add(unclear, np.full(len(unclear), UNKNOWN_SEX))

    def __call__(self, spans: Spans) -> Array:
        sexes, _ = self._table.get(spans.read(read_name_keys, np.uint64))
        return np.minimum(sexes.view(np.uint32), UNKNOWN_SEX).view(np.int32)  # ABSENT is largest.


@cache
def built_in_names() -> NameTable:
    rows = bundled_rows("first_names.csv")
    return NameTable([row["name"] for row in rows], [SEXES.index(row["sex"]) for row in rows])


def read_names(source: Any, notes: Notes) -> NameTable:
    """A user's own table, with the columns `name` and `sex`, or a mapping from name to sex."""
    if isinstance(source, Mapping) and all(isinstance(sex, str) for sex in source.values()):
        source = {"name": list(source), "sex": list(source.values())}
    raw = read_raw_table(source, notes)
    columns = [str(column) for column in raw.frame]
    name = find_column(columns, "name") or find_column(columns, "first_name")
    sex = find_column(columns, "sex") or find_column(columns, "gender")
    if name is None or sex is None or raw.frame.empty:
        raise DataError(f"The name table {raw.name} needs the columns name and sex, and some rows.")
    sexes = [sex_of(label) for label in raw.frame[sex]]
    for row, found in enumerate(sexes):
        if found not in SEXES:
            raise DataError(f"{raw.place(row)}: the sex is not known. Write female or male.")
    return NameTable([str(text) for text in raw.frame[name]], [SEXES.index(str(s)) for s in sexes])
