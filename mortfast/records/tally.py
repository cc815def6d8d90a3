"""Count one piece of the input. Tallies add up, so pieces can be counted anywhere."""

import threading
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mortfast.core import limits
from mortfast.core.arrays import Array, lazy_zeros
from mortfast.core.errors import DataError
from mortfast.io.vocabulary import sex_of
from mortfast.kernels.scan import codes, tally
from mortfast.records.batches import Batch
from mortfast.records.cells import CellCounter, Cells, SexCounter
from mortfast.records.frame_batches import FramePiece, ParquetPiece
from mortfast.records.labels import Labels
from mortfast.records.repeats import Duplicates
from mortfast.records.request import Request
from mortfast.records.sexes import SEXES, UNKNOWN_SEX, built_in_names
from mortfast.records.states import issuing_states, state_code, state_of_issue
from mortfast.records.text_batches import Cursor, TextPiece

Piece = TextPiece | FramePiece | ParquetPiece
EXAMPLE_LINES = 5
_SEX_SPELLINGS = 10_000


@dataclass(frozen=True)
class Lexis:
    """The sound records before any filter, by cohort and life span, and by month of death."""

    first_cohort: int
    deaths: Array
    by_month: Array

    @property
    def cohorts(self) -> Array:
        return self.first_cohort + np.arange(len(self.deaths))

    def __add__(self, other: "Lexis") -> "Lexis":
        parts = [part for part in (self, other) if len(part.deaths)] or [self]
        first = min(part.first_cohort for part in parts)
        stop = max(part.first_cohort + len(part.deaths) for part in parts)
        deaths = np.zeros((stop - first, codes.AGES), np.uint32)
        for part in parts:
            deaths[part.first_cohort - first :][: len(part.deaths)] += part.deaths
        return Lexis(first, deaths, self.by_month + other.by_month)


@dataclass
class Tally:
    """One piece's counts. An error is kept for later, since the piece may have to be reread."""

    cursor: Cursor
    read: int = 0
    totals: Array = field(default_factory=lambda: np.zeros(codes.VERDICTS, np.int64))
    examples: Array = field(
        default_factory=lambda: np.zeros((codes.VERDICTS, EXAMPLE_LINES), np.int64)
    )
    lexis: Lexis | None = None
    cells: Cells | None = None
    state_labels: frozenset[str] = frozenset()
    sex_labels: frozenset[str] = frozenset()
    failure: DataError | None = None


@dataclass(frozen=True)
class Job:
    """A piece, and what counting it needs. The last three serve only within one process."""

    piece: Piece
    request: Request
    update_file: int | None = None
    cursor: Cursor = field(default_factory=Cursor)
    duplicates: Duplicates | None = None
    cancelled: threading.Event | None = None


def count_piece(job: Job) -> Tally:
    counter = _Counter(job)
    try:
        with closing(job.piece.batches(job.request, job.cursor)) as batches:  # type: ignore[type-var]
            for batch in batches:
                counter.add(batch)
                rejected = (
                    job.request.strict and counter.tally.totals[codes.FIRST_REJECTION :].any()
                )
                if rejected or (job.cancelled and job.cancelled.is_set()):
                    break
    except DataError as error:
        counter.tally.failure = error
    return counter.finish()


class _Counter:
    def __init__(self, job: Job) -> None:
        self.tally = Tally(job.cursor)
        self._job, self._request, self._format = job, job.request, job.piece.format
        request, name = job.request, job.piece.source.name
        self._deaths = lazy_zeros(codes.YEARS * codes.AGES + 1, np.uint32)
        self._by_month = np.zeros(12 * (codes.FIRST_YEAR + codes.YEARS) + 1, np.int64)
        self._scratch = np.empty((2, 1024), np.uint32)
        self._first, self._last = codes.YEARS, -1
        years = np.arange(codes.FIRST_YEAR + codes.YEARS)
        self._wanted = request.cohorts.contains(years) if request.cohorts else years >= 0
        self._cells: CellCounter | SexCounter | None = None
        if request.weighted or {"state", "region"} & set(request.by):
            self._cells = CellCounter("region" in request.by, request.weighted)
        elif request.by or request.needs_state:
            self._cells = SexCounter()
        self._sexes = Labels("sex", _SEX_SPELLINGS, name)
        self._states = Labels("state", limits.STATES, name)
        self._regions = Labels("region", limits.REGIONS, name)
        self._sex_codes = np.empty(0, np.int64)
        self._excluded = np.empty(0, bool)

    def add(self, batch: Batch) -> None:
        request, verdicts = self._request, batch.verdicts
        if request.updates:
            request.updates.mark(batch, self._job.update_file)
        orders = self._format.orders
        dates = batch.dates("birth", orders["birth"]), batch.dates("death", orders["death"])
        tally.judge_dates(*dates, request.this_month, verdicts)
        if self._job.duplicates:
            keys = batch.ids() if request.dedupe == "id" else batch.record_keys()
            self._job.duplicates.mark(keys, verdicts)
        weights = self._weights(batch) if request.weighted else None
        first, last = tally.tally_lexis(
            *dates, verdicts, self._scratch, self._deaths, self._by_month
        )
        self._first = min(self._first, first)
        self._last = max(self._last, last)
        if request.cohorts or request.min_age:
            tally.apply_filters(*dates, self._wanted, 12 * request.min_age, verdicts)
        if self._cells:
            self._cells.add(dates, verdicts, self._labels(batch), weights)
        result = self.tally
        tally.audit_verdicts(
            verdicts, batch.lines, batch.first_line, result.totals, result.examples
        )
        result.read += len(verdicts)

    def _weights(self, batch: Batch) -> Array:
        weights = batch.weights(self._format.decimal_mark)
        _overrule(batch.verdicts, np.isnan(weights), codes.BLANK_WEIGHT)
        _overrule(batch.verdicts, (weights < 0) | (weights > 1e15), codes.INVALID_WEIGHT)
        return weights

    def _labels(self, batch: Batch) -> tuple[Array, Array, Array]:
        """Each record's sex, state and region. Excluded states are filtered on the way."""
        by, none = self._request.by, np.zeros(len(batch.verdicts), np.int32)
        states = self._state(batch) if self._request.needs_state else none
        return (
            self._sex(batch) if "sex" in by else none,
            states if "state" in by else none,
            batch.apply("region", self._regions) if "region" in by else none,
        )

    def _sex(self, batch: Batch) -> Array:
        if "sex" not in self._format.fields:
            return batch.apply("first_name", self._request.names or built_in_names())
        positions = batch.apply("sex", self._sexes)
        if len(self._sex_codes) < len(self._sexes):
            sexes: list[Any] = [sex_of(text) for text in self._sexes.texts]
            self._sex_codes = np.array(
                [SEXES.index(s) if s in SEXES else UNKNOWN_SEX for s in sexes], np.int32
            )
        return self._sex_codes.take(positions)

    def _state(self, batch: Batch) -> Array:
        from_column = "state" in self._format.fields
        states = batch.apply("state", self._states) if from_column else state_of_issue(batch.ids())
        if excluded := self._request.excluded_states:
            if len(self._excluded) < len(texts := self._state_texts()):
                self._excluded = np.array([state_code(text) in excluded for text in texts])
            _overrule(batch.verdicts, self._excluded.take(states), codes.EXCLUDED_STATE)
        return states

    def _state_texts(self) -> list[str]:
        return self._states.texts if "state" in self._format.fields else issuing_states()[0]

    def finish(self) -> Tally:
        result, request = self.tally, self._request
        deaths = self._deaths[:-1].reshape(-1, codes.AGES)[self._first : self._last + 1].copy()
        result.lexis = Lexis(codes.FIRST_YEAR + self._first, deaths, self._by_month[:-1])
        result.sex_labels = frozenset(self._sexes.texts)
        labels = {"region": self._regions.texts}
        if request.needs_state:
            labels["state"] = self._state_texts()
            result.state_labels = frozenset(labels["state"])
        if self._cells and not result.failure:
            result.cells = self._cells.finish(
                {role: labels[role] for role in labels.keys() & request.by}
            )
        return result


def _overrule(verdicts: Array, where: Array, verdict: int) -> None:
    """Give the verdict to those of the marked records that are still counted."""
    verdicts += (where & (verdicts == codes.COUNTED)).view(np.uint8) * np.uint8(verdict)
