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
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_ROWS_AT_ONCE = 50_000


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    writers = {
        ".parquet": _write_parquet,
        ".pq": _write_parquet,
        ".xlsx": _write_xlsx,
        ".gz": _write_gzip,
    }
    with replacing(path) as file:
        writers.get(Path(path).suffix.lower(), write_csv)(table, file)


def _field(value: Any) -> str:
    if not isinstance(value, str):
        return str(value)
    text = f"'{value}" if _FORMULA.match(value) else value
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _fields(column: pd.Series) -> list[str]:
    """Each distinct value is spelled once, which is several times faster than pandas."""
    which, values = pd.factorize(column)
    spell = str if column.dtype.kind in "iufb" else _field
    return np.array([*map(spell, values.tolist()), ""], object)[which].tolist()


def write_csv(table: pd.DataFrame, file: IO[bytes]) -> None:
    file.write(",".join(map(_field, table.columns)).encode() + b"\n")
    for first in range(0, len(table), _ROWS_AT_ONCE):
        columns = [_fields(column) for _, column in table[first : first + _ROWS_AT_ONCE].items()]
        lines = "\n".join(map(",".join, zip(*columns, strict=True)))
        file.write(lines.encode(errors="replace") + b"\n")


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
