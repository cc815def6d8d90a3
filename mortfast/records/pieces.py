"""Cut the inputs into pieces that can be counted apart."""

import datetime
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mortfast.core.errors import DataError
from mortfast.core.notes import Notes
from mortfast.io.binary import open_parquet, read_sheets
from mortfast.io.frames import IN_MEMORY, column_names, to_pandas
from mortfast.io.header import TITLE_LINES, find_header, sheet_headers
from mortfast.io.sources import Source
from mortfast.records.formats import names_both_dates, recognise_frame, recognise_text
from mortfast.records.frame_batches import FramePiece, ParquetPiece
from mortfast.records.layouts import Layout
from mortfast.records.request import Request
from mortfast.records.roles import EVENTS, roles_named
from mortfast.records.tally import Piece
from mortfast.records.text_batches import TextPiece

LEAST_BYTES = 4 << 20
LEAST_ROWS = 200_000


@dataclass(frozen=True)
class Planner:
    request: Request
    declared: Layout | str | None
    date_format: str | None
    most_pieces: int

    def pieces(self, item: Any) -> list[Piece]:
        """The pieces of a source or of a table in memory, in order."""
        if not isinstance(item, Source):
            return self._of_table(item, Source(IN_MEMORY, "memory"))
        if item.kind == "parquet":
            return self._of_parquet(item)
        if item.kind == "spreadsheet":
            return self._of_table(self._sheet_of_records(item), item)
        return self._of_text(item)

    def _ranges(self, start: int, stop: int, least: int) -> list[tuple[int, int]]:
        count = max(1, min(self.most_pieces, (stop - start) // least))
        return list(pairwise(start + (stop - start) * index // count for index in range(count + 1)))

    def _of_text(self, source: Source) -> list[Piece]:
        form = recognise_text(source, self.request, self.declared, self.date_format)
        start = form.header_bytes
        if not form.is_plain:
            return [TextPiece(source, form, start)]
        ranges = self._ranges(start, source.size, LEAST_BYTES)
        return [TextPiece(source, form, first, stop, first == start) for first, stop in ranges]

    def _of_table(self, table: Any, source: Source) -> list[Piece]:
        names = column_names(table)
        every = self.request.dedupe == "record"
        candidates = roles_named([str(name) for name in names], self.request.columns).values()
        frame = to_pandas(table, None if every else [names[at] for c in candidates for at in c])

        def read_head(column: Any, rows: int) -> pd.Series:
            return frame[column].iloc[:rows]

        form = recognise_frame(names, read_head, source.name, self.request, self.date_format)
        ranges = self._ranges(0, len(frame), LEAST_ROWS)
        return [FramePiece(source, form, frame.iloc[first:stop]) for first, stop in ranges]

    def _of_parquet(self, source: Source) -> list[Piece]:
        with open_parquet(source) as file:

            def read_head(column: str, rows: int) -> pd.Series:
                part = next(file.iter_batches(rows, columns=[column], use_threads=False), None)
                return pd.Series([]) if part is None else to_pandas(part)[column]

            names = file.schema_arrow.names
            form = recognise_frame(names, read_head, source.name, self.request, self.date_format)
            sizes = np.array(
                [file.metadata.row_group(g).num_rows for g in range(file.num_row_groups)]
            )
        pieces: list[Piece] = []
        for first, stop in self._ranges(0, len(sizes), 1):
            rows = int(sizes[first:stop].sum())
            size = source.size * rows // max(int(sizes.sum()), 1)
            pieces.append(ParquetPiece(source, form, tuple(range(first, stop)), rows, size))
        return pieces

    def _sheet_of_records(self, source: Source) -> pd.DataFrame:
        """The rows under every header that names both dates, from all sheets."""
        frames = []
        for _, rows in read_sheets(source, None, Notes(quiet=True)):
            opening = [list(map(str, row)) for row in rows[:TITLE_LINES]]
            names_dates = partial(names_both_dates, columns=self.request.columns)
            if header := find_header(sheet_headers(opening), names_dates):
                body = [row for row in rows[header.end :] if any(cell != "" for cell in row)]
                frame = pd.DataFrame(body, columns=header.cells)
                frames.append(frame.drop(columns="", errors="ignore"))
        if not frames:
            raise DataError(
                f"No sheet of {source.name} has a header that names the dates of birth and death. "
                "Name the columns with --column birth=NAME --column death=NAME."
            )
        frame = pd.concat(frames, ignore_index=True)
        roles = roles_named(list(frame), self.request.columns)
        dates = frame.iloc[:, [at for event in EVENTS for at in roles.get(event, [])]]
        if any(isinstance(cell, datetime.time) for cell in dates.to_numpy().flat):
            raise DataError(
                f"{source.name} has dates before 1900, which a spreadsheet cannot hold: programs "
                "disagree on what its numbers for them mean. Save the dates as text, or as CSV."
            )
        return frame
