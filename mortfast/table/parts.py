"""Any input as raw tables: whole, or a part at a time."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

import pandas as pd

from mortfast.core.errors import DataError
from mortfast.core.notes import Notes, report_progress
from mortfast.core.threads import in_order
from mortfast.io.binary import open_parquet, read_sheets
from mortfast.io.frames import IN_MEMORY, to_pandas
from mortfast.io.header import TITLE_LINES, Header, find_header, sheet_headers
from mortfast.io.numbers import decimal_mark_of
from mortfast.io.raw import RawTable, whole_table
from mortfast.io.rows import cell_text, has_number, table_of_rows
from mortfast.io.sources import Source, find_sources, is_path
from mortfast.io.text_table import NumberFinder, text_parts
from mortfast.io.vocabulary import squash
from mortfast.table.roles import role_of, split_year

PARQUET_ROWS = 1 << 19
Part = Callable[[], RawTable]


def read_raw_table(source: Any, notes: Notes, numbers: Collection[str] = ()) -> RawTable:
    """One table that has no ages. `numbers` names the columns that hold them."""
    if is_path(source):
        source, *others = find_sources([source], notes)
        if others:
            raise DataError(f"One table is needed, but {source.name} is one of several. Name it.")

    def find_numbers(sample: RawTable) -> tuple[list[bool], str | None]:
        is_number = [squash(name) in map(squash, numbers) for name in sample.frame]
        return is_number, mark_in_sample(sample, is_number)

    return whole_table(in_order(raw_parts(source, numbers, find_numbers, notes), None))


def mark_in_sample(sample: RawTable, is_number: list[bool]) -> str | None:
    cells = sample.frame.loc[:, is_number].to_numpy().T.tolist()
    try:
        return decimal_mark_of(cells, sample.delimiter, sample.name)
    except DataError:  # Later rows may settle it.
        return None


def raw_parts(
    source: Any, known: Collection[str], find_numbers: NumberFinder, notes: Notes
) -> Iterator[Part]:
    """Jobs that each read one part. `known` names headers to look for, beyond the usual ones."""
    score = partial(_header_score, known={squash(name) for name in (*known, "name")})
    if not isinstance(source, Source):
        frame = to_pandas(source)
        indexed = any(name is not None and name not in frame for name in frame.index.names)
        yield partial(RawTable, IN_MEMORY, frame.reset_index() if indexed else frame)
    elif source.kind == "parquet":
        yield from _parquet_parts(source)
    elif source.kind == "spreadsheet":
        yield partial(_from_spreadsheet, source, score, notes)
    else:
        parts = text_parts(source, score, find_numbers, notes)
        if (first := next(parts, None)) is None:
            raise _no_header(source.name)
        yield first
        yield from parts


def _parquet_parts(source: Source) -> Iterator[Part]:
    def read(batch: Any, first: int) -> RawTable:
        return RawTable(source.name, to_pandas(batch), lines=range(first, first + len(batch)))

    with open_parquet(source) as file:
        texts = [column.name for column in file.schema if column.physical_type == "BYTE_ARRAY"]
    with open_parquet(source, read_dictionary=texts) as file:
        done, rows = 0, file.metadata.num_rows
        for batch in file.iter_batches(PARQUET_ROWS) if rows else [file.read()]:
            yield partial(read, batch, done + 1)
            done += len(batch)
            if rows > PARQUET_ROWS:
                report_progress("Reading", done, rows)


def _from_spreadsheet(source: Source, score: Callable[[Header], float], notes: Notes) -> RawTable:
    tables = {}
    for sheet, cells in read_sheets(source):
        rows = [list(map(cell_text, row)) for row in cells]
        if header := find_header(sheet_headers(rows), score):
            tables[sheet] = rows, header
    if not tables:
        raise _no_header(source.name)
    sheet, (rows, header) = next(iter(tables.items()))
    if len(tables) > 1:
        notes.warn(f"{source.name} has {len(tables)} sheets of data. Only {sheet!r} was read.")
    title = " ".join(cell for row in rows[: header.line] for cell in row)
    blank = RawTable(source.name, pd.DataFrame(columns=header.names(source.name)), title)
    return table_of_rows(blank, enumerate(rows[header.end :], header.end + 1), notes, is_last=True)


def _no_header(name: str) -> DataError:
    return DataError(
        f"{name} has no header line followed by rows of data in its first {TITLE_LINES} lines. "
        "A table needs named columns, such as age, deaths and exposure. If it holds death "
        "records, run `count` or `hazard` on it first."
    )


def _header_score(header: Header, known: set[str]) -> float:
    """How many columns it names, if a row of data below it fits."""
    cells = header.cells
    filled = [cell for cell in cells if cell]
    named = sum(role_of(cell) is not None or squash(cell) in known for cell in filled)
    only_years = bool(filled) and not cells[0] and all(map(split_year, filled))
    if len(cells) < 2 or not (named or only_years) or not header.below:
        return 0
    below = header.below[0]
    if any(below[len(cells) + 1 :]) or len(below) < len(filled):
        return 0
    if not named:  # A spreadsheet from PxWeb names nothing but its years.
        return 0.5 if below[0] else 0
    is_names = "name" in map(squash, cells)
    return named if len(filled) > 1 and (is_names or has_number(below)) else 0
