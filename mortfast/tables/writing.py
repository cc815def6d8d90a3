"""Write a table as CSV, Parquet or xlsx, keeping its labels text."""

import gzip
import io
import re
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from mortfast.core import limits
from mortfast.core.errors import DataError, import_extra
from mortfast.files.output import replacing
from mortfast.files.sources import PathLike

# A spreadsheet would run these as formulas. Readers take one apostrophe off again.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    writers = {
        ".parquet": _write_parquet,
        ".pq": _write_parquet,
        ".xlsx": _write_xlsx,
        ".gz": _write_gzip,
    }
    with replacing(path) as file:
        writers.get(Path(path).suffix.lower(), write_csv)(table, file)


def _as_text(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def write_csv(table: pd.DataFrame, file: IO[bytes]) -> None:
    guarded = {}
    for name, column in table.items():
        if column.dtype.kind == "O" and any(_as_text(v) is not v for v in column.unique()):
            guarded[name] = column.astype(object).map(_as_text)
    table = table.assign(**guarded).rename(columns=_as_text)
    table.to_csv(file, index=False, lineterminator="\n")


def _write_gzip(table: pd.DataFrame, file: IO[bytes]) -> None:
    with gzip.GzipFile("", "wb", 3, file, mtime=0) as packed:
        write_csv(table, packed)  # type: ignore[arg-type]


def _write_parquet(table: pd.DataFrame, file: IO[bytes]) -> None:
    import_extra("pyarrow", "parquet")
    mixed = {
        name: str for name in table if pd.api.types.infer_dtype(table[name]).startswith("mixed")
    }
    table.astype(mixed).to_parquet(file, index=False)


def _write_xlsx(table: pd.DataFrame, file: IO[bytes]) -> None:
    xlsxwriter = import_extra("xlsxwriter", "xlsx")
    if len(table) > limits.SPREADSHEET_ROWS:
        raise DataError(f"A sheet cannot hold {len(table):,} rows. Write CSV or Parquet instead.")
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        sheet = book.add_worksheet("mortfast")
        sheet.freeze_panes(1, 0)
        for at, (name, column) in enumerate(table.items()):
            sheet.write_string(0, at, str(name))
            for row, value in enumerate(column.tolist(), 1):
                if isinstance(value, int | float) and np.isfinite(value):
                    sheet.write_number(row, at, value)
                elif not pd.isna(value):
                    sheet.write_string(row, at, str(value))  # Never a formula or a link.
    file.write(content.getvalue())
