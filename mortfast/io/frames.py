"""Tables in memory, of whatever library, as pandas."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from mortfast.core.arguments import HoldsTable
from mortfast.core.errors import DataError, UsageError
from mortfast.io.sources import is_path

IN_MEMORY = "the table in memory"


def as_list(source: Any) -> list[Any]:
    """One input or several, as a list."""
    several = isinstance(source, Sequence) and not is_path(source)
    return list(source) if several or hasattr(source, "__next__") else [source]


def column_names(table: Any) -> list[Any]:
    if isinstance(table, HoldsTable):
        table = table.table
    if isinstance(table, Mapping):
        return list(table)
    if hasattr(table, "collect_schema"):  # Polars
        return list(table.collect_schema().names())
    for attribute in ("column_names", "columns"):  # Arrow, pandas
        if hasattr(table, attribute):
            return list(getattr(table, attribute))
    raise UsageError(
        f"A {type(table).__name__} is no input. Give a path, a pandas, Polars or Arrow table, "
        "or a mapping of columns."
    )


def to_pandas(table: Any, columns: Sequence[Any] | None = None) -> pd.DataFrame:
    """The given columns, or all of them, copied only where the library demands it."""
    if isinstance(table, HoldsTable):
        table = table.table
    names = column_names(table) if columns is None else list(dict.fromkeys(columns))
    if isinstance(table, pd.DataFrame):
        return table
    if hasattr(table, "collect_schema"):
        table = table.lazy().select(names).collect()
    series = {name: as_series(table[name]) for name in names}
    if len({len(column) for column in series.values()}) > 1:
        sizes = ", ".join(f"{name} has {len(column):,}" for name, column in series.items())
        raise DataError(f"The columns of {IN_MEMORY} differ in length: {sizes}. Make them equal.")
    return pd.DataFrame(series, copy=False)


def as_series(column: Any) -> pd.Series:
    library = type(column).__module__.partition(".")[0]
    if library == "pyarrow":
        if getattr(column.type, "tz", None):  # pandas shifts old dates by their zone's odd minutes.
            from pyarrow import compute

            column = compute.local_timestamp(column)
        is_text = str(column.type) in ("string", "large_string")
        return (column.dictionary_encode() if is_text else column).to_pandas(date_as_object=False)
    if library == "pandas":
        return pd.Series(column.array, copy=False)
    if library == "polars" and getattr(column.dtype, "time_zone", None):
        column = column.dt.replace_time_zone(None)
    if library == "polars" and column.dtype.to_python() is str:  # Without a Python object a row.
        return as_series(column.cast(str).to_arrow())
    return pd.Series(column.to_numpy() if library == "polars" else column, copy=False)
