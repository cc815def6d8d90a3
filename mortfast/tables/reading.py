"""Find the table in a file, among its titles and footnotes. Cells stay as they were written."""

import csv
import io
import re
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from mortfast.core import limits
from mortfast.core.arrays import Array
from mortfast.core.errors import DataError, plural
from mortfast.core.results import Notes
from mortfast.files.sources import Source, find_sources, is_path, require_text
from mortfast.files.streams import decode
from mortfast.tables.binary import open_parquet, read_sheets, require_within_limit
from mortfast.tables.columns import role_of, split_year
from mortfast.tables.frames import IN_MEMORY, to_pandas
from mortfast.tables.vocabulary import is_missing, squash

_TITLE_LINES = 100
_DELIMITERS = (",", ";", "\t", "|", " ")
_NUMERIC = re.compile(r"[-+<]?\s?[\d.,\s'’]*\d(?:[eE][-+]?\d+)?\+?")
_ESCAPED = re.compile(r"'+[=+\-@\t\r]")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class RawTable:
    """`lines` holds each row's line in its file. Without it, rows count from 1."""

    name: str
    frame: pd.DataFrame
    title: str = ""
    delimiter: str = ","
    lines: Array | None = None

    def place(self, row: int) -> str:
        if self.lines is None:
            return f"{self.name}, row {row + 1}"
        return f"{self.name}, line {self.lines[row]}"


def read_raw_table(source: Any, notes: Notes, known: Collection[str] = ()) -> RawTable:
    """Read one table. `known` names headers to look for, beyond the usual ones."""
    if is_path(source):
        source, *others = find_sources([source], notes)
        if others:
            raise DataError(f"One table is needed, but {source.name} is one of several. Name it.")
    known = {squash(name) for name in (*known, "name")}
    if not isinstance(source, Source):
        frame = to_pandas(source)
        indexed = any(name is not None and name not in frame for name in frame.index.names)
        raw = RawTable(IN_MEMORY, frame.reset_index() if indexed else frame)
    elif source.kind == "parquet":
        with open_parquet(source) as file:
            _require_few_rows(source.name, file.metadata.num_rows)
            raw = RawTable(source.name, to_pandas(file.read()))
    elif source.kind == "spreadsheet":
        raw = _from_spreadsheet(source, known, notes)
    else:
        raw = _from_text(source, known, notes)
    if raw.frame.empty:
        raise DataError(f"{raw.name} is empty: it has no rows of data. Check what made it.")
    return raw


def _require_few_rows(name: str, rows: int) -> None:
    if rows > limits.TABLE_ROWS:
        raise DataError(
            f"{name} has over {limits.TABLE_ROWS:,} rows, the limit. Split it by group."
        )


def _from_spreadsheet(source: Source, known: set[str], notes: Notes) -> RawTable:
    tables = {}
    for sheet, cells in read_sheets(source):
        rows = [(number, list(map(_cell_text, row))) for number, row in enumerate(cells, 1)]
        opening = [row for _, row in rows[:_TITLE_LINES]]
        if found := _find_header({",": opening}, known):
            tables[sheet] = (rows, found[0])
    if not tables:
        raise _no_header(source.name)
    sheet, (rows, header) = next(iter(tables.items()))
    if len(tables) > 1:
        notes.warn(f"{source.name} has {len(tables)} sheets of data. Only {sheet!r} was read.")
    title = " ".join(cell for _, row in rows[:header] for cell in row)
    return _assemble(source.name, title, ",", iter(rows[header:]), notes)


def _cell_text(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


def _from_text(source: Source, known: set[str], notes: Notes) -> RawTable:
    content = bytearray()
    with source.open() as (stream, _):
        head = stream.head(limits.LINE_BYTES)
        require_text(source.name, head)
        if len(head) == limits.LINE_BYTES and not re.search(rb"[\r\n]", head):
            raise DataError(
                f"{source.name}, line 1: the line is longer than the limit. It is no table."
            )
        require_within_limit(source.name, 0 if stream.packing else source.size)
        while block := stream.read(1 << 22):
            content += block
            require_within_limit(source.name, len(content))
    text = decode(bytes(content)).rstrip("\x1a")
    if not content.isascii() and len(content.decode(errors="ignore").encode()) < len(content):
        notes.say(f"{source.name} is not UTF-8, so its accents were read as Windows-1252.")
    opening = re.split(r"\r\n|\r|\n", text[: 4 * limits.LINE_BYTES], maxsplit=_TITLE_LINES)[
        :_TITLE_LINES
    ]
    splits = {d: [_first_row(opening[at:], d) for at in range(len(opening))] for d in _DELIMITERS}
    if not (found := _find_header(splits, known)):
        raise _no_header(source.name)
    header, delimiter = found
    lines = islice(io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline=""), header, None)
    rows = _text_rows(lines, delimiter, header, source.name)
    raw = _assemble(source.name, " ".join(opening[:header]), delimiter, rows, notes)
    if _ESCAPED.search(text):  # The writer's guard against spreadsheet formulas.
        frame = raw.frame.map(_unescaped).rename(columns=_unescaped)
        return RawTable(raw.name, frame, raw.title, delimiter, raw.lines)
    return raw


def _unescaped(text: str) -> str:
    return text[1:] if _ESCAPED.match(text) else text


def _reader(lines: Iterable[str], delimiter: str, strict: bool) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _first_row(lines: list[str], delimiter: str) -> list[str]:
    """A quoted line break may carry it over several lines."""
    try:
        return [cell.strip() for cell in next(_reader(lines[:20], delimiter, strict=False), [])]
    except csv.Error:
        return []


def _text_rows(lines: Iterable[str], delimiter: str, skipped: int, name: str) -> Iterator[Row]:
    reader, line = _reader(lines, delimiter, strict=True), skipped + 1
    try:
        for cells in reader:
            yield line, [cell.strip() for cell in cells]
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"{name}, line {line}: a quote is not closed, or a field is far too long ({error}). "
            "Close the quote, or double it if it belongs to the text."
        ) from error


def _no_header(name: str) -> DataError:
    return DataError(
        f"{name} has no header line followed by rows of data in its first {_TITLE_LINES} lines. "
        "A table needs named columns, such as age, deaths and exposure. If it holds death "
        "records, run `count` or `hazard` on it first."
    )


def _find_header(splits: dict[str, list[list[str]]], known: set[str]) -> tuple[int, str] | None:
    """The first line, and its delimiter, that names columns for a row of data below it."""
    for line in range(len(splits[","])):
        scores = {d: _header_score(rows, line, known) for d, rows in splits.items()}
        delimiter = max(scores, key=scores.__getitem__)
        if scores[delimiter] > 0:
            return line, delimiter
    return None


def _header_score(rows: Sequence[list[str]], line: int, known: set[str]) -> float:
    cells = rows[line]
    filled = [cell for cell in cells if cell]
    below = next((row for row in rows[line + 1 :] if any(row)), [])
    if not filled or len(cells) < 2 or any(below[len(cells) + 1 :]) or len(below) < len(filled):
        return 0
    named = sum(role_of(cell) is not None or squash(cell) in known for cell in filled)
    years = sum(split_year(cell) is not None for cell in filled)
    if not named:  # A spreadsheet from PxWeb names nothing but its years.
        return 0.5 if years == len(filled) and not cells[0] and below[0] else 0
    is_names = "name" in map(squash, cells)
    return named if len(filled) > 1 and (is_names or _has_number(below)) else 0


def _has_number(cells: list[str]) -> bool:
    return any(_NUMERIC.fullmatch(cell) or (cell and is_missing(cell)) for cell in cells)


def _assemble(name: str, title: str, delimiter: str, rows: Iterator[Row], notes: Notes) -> RawTable:
    _, header = next(rows)
    width = len(header)
    if width > limits.COLUMNS:
        raise DataError(
            f"{name} has over {limits.COLUMNS:,} columns, the limit. Keep those needed."
        )
    named_width = max(at for at, cell in enumerate(header) if cell) + 1
    cells: list[str] = []
    lines: list[int] = []
    misfits: list[Row] = []
    for line, row in rows:
        if not any(row) or row[0].startswith("# "):
            continue
        if row[0] == "---":  # CDC WONDER's footer.
            break
        if not lines and len(row) == width + 1 and row[0] == "1" and row[-1]:
            header, width = ["", *header], width + 1  # R's row numbers have no header.
        fits = named_width <= len(row) and not any(row[width:])
        if not fits or (row.count("") == len(row) - 1 and _is_prose(row)):
            misfits.append((line, row))
            continue
        if misfits and _has_number(row):
            raise _misfit(name, misfits[0], width)
        if not misfits:
            cells.extend(
                map(sys.intern, (row + [""] * width)[:width] if len(row) != width else row)
            )
            lines.append(line)
            _require_few_rows(name, len(lines))
    grid = np.array(cells, object).reshape(-1, width)
    footnotes = len(misfits)
    while len(lines) > 1 and _is_prose(last := list(grid[-1])) and not _has_number(last):
        if last[0] in grid[:-1, 0] or not _has_number(list(grid[0])):  # As in a table of names.
            break
        grid, footnotes = grid[:-1], footnotes + 1
        lines.pop()
    if misfits and (not _is_prose(misfits[0][1]) or misfits[0][1][0] in grid[:, 0]):
        raise _misfit(name, misfits[0], width)
    if footnotes:
        notes.say(f"Skipped {plural(footnotes, 'line')} of footnotes in {name}.")
    frame = pd.DataFrame(grid, columns=header, dtype=object)
    return RawTable(name, frame, title, delimiter, np.array(lines))


def _is_prose(row: list[str]) -> bool:
    return bool(re.search(r"[^\W\d]{2}|^\*", next(cell for cell in row if cell)))


def _misfit(name: str, row: Row, width: int) -> DataError:
    filled = len(row[1]) if len(row[1]) != width else 1
    return DataError(
        f"{name}, line {row[0]}: the row has {plural(filled, 'field')}, but the header has "
        f"{width}. The file may be cut off, or a field may hold an unquoted delimiter. "
        "Mend or remove the line."
    )
