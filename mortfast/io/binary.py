"""Parquet files and spreadsheets."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mortfast.core import limits
from mortfast.core.errors import DataError, import_extra
from mortfast.io.sources import Source


@contextmanager
def open_parquet(source: Source, **options: Any) -> Iterator[Any]:
    import pyarrow as arrow
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(source.path, **options) as file:
            yield file
    except (arrow.ArrowException, OSError) as error:
        raise DataError(
            f"{source.name} is a Parquet file that is cut off or damaged. Fetch or write it again."
        ) from error


def read_sheets(source: Source) -> Iterator[tuple[str, list[list[Any]]]]:
    """The name and the rows of each sheet that holds anything."""
    calamine = import_extra("python_calamine", "xlsx")
    if source.size > limits.SPREADSHEET_BYTES:
        raise DataError(
            f"{source.name} unpacks to more than {limits.SPREADSHEET_BYTES >> 20:,} MiB, the limit "
            "for a spreadsheet. Save it as CSV or Parquet."
        )
    assert source.path is not None
    try:
        with source.path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        for name in book.sheet_names:
            if rows := book.get_sheet_by_name(name).to_python(skip_empty_area=False):
                yield name, rows
    except calamine.CalamineError as error:
        raise DataError(
            f"{source.name} is a spreadsheet that is damaged or protected: {error}. "
            "Open it, and save it again as xlsx or CSV."
        ) from error
