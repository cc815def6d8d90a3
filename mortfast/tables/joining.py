"""Several tables as one."""

from functools import reduce

import numpy as np
import pandas as pd

from mortfast.core import limits
from mortfast.core.errors import DataError, listing
from mortfast.core.results import Notes
from mortfast.tables.columns import LABELS
from mortfast.tables.grouping import encode
from mortfast.tables.table import Table


def combined(tables: list[Table], notes: Notes) -> Table:
    """Stack the tables that have the same measures, and join the stacks on their labels."""
    if len(tables) == 1:
        return tables[0]
    name = listing([table.name for table in tables], 3).replace(", ", " + ")
    labels = list(dict.fromkeys(label for table in tables for label in table.labels))
    stacks: dict[frozenset[str], list[pd.DataFrame]] = {}
    for table in tables:
        stacks.setdefault(frozenset(table.numbers) - {"width"}, []).append(table.to_frame())
    for table in tables:
        alike = stacks[frozenset(table.numbers) - {"width"}]
        for label in (label for label in labels if label in LABELS and label not in table):
            if any(label in frame for frame in alike):
                raise DataError(
                    f"{table.name} has no column {label}, so it cannot be stacked on the other "
                    "tables. Give every table the same labels."
                )
            notes.warn(f"{table.name} has no column {label}, so its rows serve for every {label}.")

    def join(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
        keys = [key for key in (*labels, "age") if key in left and key in right]
        if not keys or (shared := set(left) & set(right) - {*keys, "width"}):
            what = f"all have {listing(sorted(shared))}" if keys else "share no label"
            raise DataError(
                f"The tables {name} cannot be joined: they {what}. Give each measure once."
            )
        mixed = {key: str for key in keys if left[key].dtype.kind != right[key].dtype.kind}
        joined = left.astype(mixed).merge(
            right.astype(mixed), "outer", keys, suffixes=("", "_other")
        )
        if len(joined) == len(left) + len(right):
            raise DataError(
                f"The tables {name} have no {listing(keys)} in common. Spell them alike."
            )
        if "width_other" in joined:
            other = joined.pop("width_other")
            if (abs(joined["width"] - other) > 1e-9).any():
                raise DataError(
                    f"The tables {name} have different age groups. Regroup one of them."
                )
            joined["width"] = joined["width"].fillna(other)
        return joined

    frame = reduce(join, (pd.concat(stack, ignore_index=True) for stack in stacks.values()))
    if len(frame) > limits.TABLE_ROWS:
        raise DataError(
            f"{name} have over {limits.TABLE_ROWS:,} rows, the limit. Split them by group."
        )
    numbers = {key: frame[key].to_numpy(float) for key in frame if key not in labels}
    headers = tuple(dict.fromkeys(header for table in tables for header in table.headers))
    table = Table(name, {label: encode(frame[label]) for label in labels}, numbers, headers=headers)
    cells, count = table.groups(labels, with_age=True)
    if count < len(table):
        row = int(np.argmax(np.bincount(cells)[cells] > 1))
        raise DataError(
            f"{table.describe(row)}: the row is repeated in more than one file. If the files hold "
            "different measures, name each with --column, such as --column deaths=FILE."
        )
    return table
