"""Parquet files, spreadsheets, and the files of Stata, SPSS and SAS."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import pandas as pd

from mortfast.core import limits
from mortfast.core.errors import DataError, UsageError, import_extra, listing
from mortfast.core.notes import Notes
from mortfast.io.sources import STATISTICS, Source
from mortfast.io.vocabulary import find_column

Sheet = Annotated[str | None, "The sheet of a workbook to read, or the number of an XTbML table."]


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


def read_sheets(
    source: Source, chosen: str | None, notes: Notes
) -> Iterator[tuple[str, list[list[Any]]]]:
    """The name and the rows of the chosen sheet, or else of each visible one that holds
    anything."""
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
        names = book.sheet_names
        if chosen is not None:
            if (name := find_column(names, str(chosen))) is None:
                raise UsageError(
                    f"{source.name} has no sheet {chosen!r}. Give --sheet one of: "
                    f"{listing(names, 30)}."
                )
            names = [name]
        elif hidden := [
            each.name
            for each in book.sheets_metadata
            if each.visible != calamine.SheetVisibleEnum.Visible
        ]:
            notes.warn(
                f"Left out the hidden sheets of {source.name}: {listing(hidden)}. To read one, "
                "give --sheet."
            )
            names = [name for name in names if name not in hidden]
        for name in names:
            if rows := book.get_sheet_by_name(name).to_python(skip_empty_area=False):
                yield name, rows
    except calamine.CalamineError as error:
        raise DataError(
            f"{source.name} is a spreadsheet that is damaged or protected: {error}. "
            "Open it, and save it again as xlsx or CSV."
        ) from error


def read_statistics(source: Source) -> pd.DataFrame:
    """A file of Stata, SPSS or SAS, with labels in place of the codes that have them."""
    library = import_extra("pyreadstat", "stats")
    read = getattr(library, f"read_{STATISTICS[Path(source.name).suffix.lower()]}")
    try:
        frame, meta = read(str(source.path), dates_as_pandas_datetime=True)
    except (library.ReadstatError, library.PyreadstatError) as error:
        raise DataError(
            f"{source.name} cannot be read: {error}. Save it again, or as CSV."
        ) from error
    for name, labels in meta.variable_value_labels.items():
        if frame[name].dropna().isin(list(labels)).all():
            frame[name] = frame[name].map(labels)
    return frame
