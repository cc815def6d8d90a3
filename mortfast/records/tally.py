"""Tally one run of pieces. Tallies add up, so runs can be read anywhere."""

import threading
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mortfast.core.arrays import Array
from mortfast.core.errors import DataError
from mortfast.core.threads import read_ahead
from mortfast.kernels.scan import codes
from mortfast.kernels.scan.tally import audit_verdicts
from mortfast.records.batches import Batch
from mortfast.records.cells import Cells
from mortfast.records.deaths import DeathCounter, Lexis
from mortfast.records.follow_up import FollowUpCounter
from mortfast.records.groups import Grouper
from mortfast.records.pieces import Piece
from mortfast.records.repeats import Duplicates
from mortfast.records.request import Request
from mortfast.records.text_batches import Cursor

EXAMPLE_LINES = 5
_BATCHES_AHEAD = 3
_LARGEST_WEIGHT = 1e15


@dataclass
class Verdicts:
    """What became of one piece's records. An error is kept for later, since the piece may have to
    be read again."""

    cursor: Cursor
    read: int = 0
    totals: Array = field(default_factory=lambda: np.zeros(codes.VERDICTS, np.int64))
    examples: Array = field(
        default_factory=lambda: np.zeros((codes.VERDICTS, EXAMPLE_LINES), np.int64)
    )
    sex_labels: frozenset[str] = frozenset()
    failure: DataError | None = None


@dataclass(frozen=True)
class Sums:
    """`nameless` records had no number to compare, and `sudden_deaths` came on entering."""

    lexis: Lexis | None = None
    cells: Cells | None = None
    states: frozenset[str] = frozenset()
    nameless: int = 0
    sudden_deaths: int = 0

    def __add__(self, other: "Sums") -> "Sums":
        def both(mine: Any, theirs: Any) -> Any:
            return theirs if mine is None else mine + theirs

        return Sums(
            both(self.lexis, other.lexis),
            both(self.cells, other.cells),
            self.states | other.states,
            self.nameless + other.nameless,
            self.sudden_deaths + other.sudden_deaths,
        )


@dataclass(frozen=True)
class Job:
    """Within one process, `cursors` shows how far it has come, and `cancelled` stops it."""

    pieces: list[Piece]
    request: Request
    reads_ahead: bool = False
    cursors: list[Cursor] = field(default_factory=list)
    cancelled: threading.Event | None = None


def tally_run(job: Job) -> tuple[list[Verdicts], Sums]:
    """It ends early at a piece that fails."""
    tally, found = _Tally(job.request), []
    for piece in job.pieces:
        job.cursors.append(cursor := Cursor())
        found.append(verdicts := Verdicts(cursor))
        batches = piece.batches(job.request, cursor, _BATCHES_AHEAD if job.reads_ahead else 1)
        try:
            tally.grouper.start(piece.format)
            with closing(
                read_ahead(batches, _BATCHES_AHEAD) if job.reads_ahead else batches
            ) as each:
                for batch in each:
                    tally.add(batch, verdicts)
                    rejected = job.request.strict and verdicts.totals[codes.FIRST_REJECTION :].any()
                    if rejected or (job.cancelled and job.cancelled.is_set()):
                        return found, Sums()
        except DataError as error:
            verdicts.failure = error
            return found, Sums()
        verdicts.sex_labels = frozenset(tally.grouper.sexes.texts)
    return found, tally.sums()


class _Tally:
    def __init__(self, request: Request) -> None:
        self._request, self.grouper, self._nameless = request, Grouper(request), 0
        self._counter = FollowUpCounter(request) if request.follow_up else DeathCounter(request)
        self._duplicates = Duplicates() if request.dedupe else None

    def add(self, batch: Batch, found: Verdicts) -> None:
        request, weights = self._request, None
        if request.updates:
            request.updates.mark(batch)
        self._counter.judge(batch)
        if self._duplicates:
            self._nameless += self._duplicates.mark(batch, request.dedupe == "record")
        if request.weighted:
            weights = batch.numbers("weight")
            batch.overrule(np.isnan(weights), codes.BLANK_WEIGHT)
            batch.overrule((weights < 0) | (weights > _LARGEST_WEIGHT), codes.INVALID_WEIGHT)
        self._counter.add(batch, self.grouper, weights)
        audit_verdicts(batch.verdicts, batch.lines, batch.first_line, found.totals, found.examples)
        found.read += len(batch.verdicts)

    def sums(self) -> Sums:
        counter, cells = self._counter, self._counter.cells()
        return Sums(
            counter.lexis() if isinstance(counter, DeathCounter) else None,
            cells and cells.labelled(self.grouper.labels()),
            frozenset(self.grouper.states.texts),
            self._nameless,
            counter.sudden_deaths if isinstance(counter, FollowUpCounter) else 0,
        )
