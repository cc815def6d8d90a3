"""Rows of cells to a table, in plain Python: for spreadsheets, and for small or irregular text."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from mortfast.core.errors import DataError, plural
from mortfast.core.notes import Notes
from mortfast.io.header import csv_reader
from mortfast.io.raw import RawTable
from mortfast.io.vocabulary import is_missing

COMMENT, FOOTER = "# ", "---"  # The second is CDC WONDER's.
_NUMERIC = re.compile(r"[-+<]?\s?[\d.,\s'’]*\d(?:[eE][-+]?\d+)?\+?")
_ESCAPED = re.compile(r"'+[=+\-@\t\r]")

Row = tuple[int, list[str]]


def unescaped(text: str) -> str:
    """Undo the writer's guard against spreadsheet formulas."""
    return text[1:] if text[:1] == "'" and _ESCAPED.match(text) else text


def cell_text(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


def text_rows(text: str, delimiter: str, first_line: int, name: str) -> Iterator[Row]:
    reader, line = csv_reader(io.StringIO(text, newline=""), delimiter), first_line
    clean = (lambda cell: unescaped(cell.strip())) if "'" in text else str.strip
    try:
        for cells in reader:
            yield line, list(map(clean, cells))
            line = first_line + reader.line_num
    except csv.Error as error:
        raise DataError(
            f"{name}, line {line}: a quote is not closed, or a field is far too long ({error}). "
            "Close the quote, or double it if it belongs to the text."
        ) from error


def table_of_rows(blank: RawTable, rows: Iterable[Row], notes: Notes, is_last: bool) -> RawTable:
    """Fill a table that has only its header. Footnotes may end the last part of a file."""
    header = list(blank.frame)
    width = len(header)
    named_width = max(at for at, cell in enumerate(header) if cell) + 1
    cells: list[str] = []
    lines: list[int] = []
    misfits: list[Row] = []
    for line, row in rows:
        fits = named_width <= len(row) and not any(row[width:])
        if not any(row) or (row[0].startswith(COMMENT) and not (fits and has_number(row[1:]))):
            continue
        if row[0] == FOOTER and is_last and not any(row[1:]):
            break
        if not fits or (row.count("") == len(row) - 1 and _is_prose(row)):
            misfits.append((line, row))
        elif not misfits:
            cells += row if len(row) == width else (row + [""] * width)[:width]
            lines.append(line)
        elif has_number(row):
            raise _misfit(blank.name, misfits[0], width)
    grid = np.array(cells, object).reshape(-1, width)
    size = len(grid)
    while is_last and size > 1 and _is_prose(last := list(grid[size - 1])) and not has_number(last):
        if last[0] in grid[: size - 1, 0] or not has_number(list(grid[0])):  # A table of names.
            break
        size -= 1
    if misfits:
        _, first = misfits[0]
        if not is_last or not _is_prose(first) or first[0] in grid[:size, 0]:
            raise _misfit(blank.name, misfits[0], width)
    if footnotes := len(misfits) + len(grid) - size:
        notes.say(f"Skipped {plural(footnotes, 'line')} of footnotes in {blank.name}.")
    frame = pd.DataFrame(grid[:size], columns=header, dtype=object)
    return replace(blank, frame=frame, lines=np.array(lines[:size], np.int64), unit="line")


def has_number(cells: list[str]) -> bool:
    return any(_NUMERIC.fullmatch(cell) or (cell and is_missing(cell)) for cell in cells)


def _is_prose(row: list[str]) -> bool:
    return bool(re.search(r"[^\W\d]{2}|^\*|^__", next(cell for cell in row if cell)))


def _misfit(name: str, row: Row, width: int) -> DataError:
    filled = len(row[1]) if len(row[1]) != width else 1
    return DataError(
        f"{name}, line {row[0]}: the row has {plural(filled, 'field')}, but the header has "
        f"{width}. The file may be cut off, or a field may hold an unquoted delimiter. "
        "Mend or remove the line."
    )
