"""Count the pieces, here or on an executor, and add their tallies up in order."""

import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from itertools import islice

from mortfast.core.errors import DataError, MortfastError, import_extra
from mortfast.core.threads import thread_pool
from mortfast.io.header import line_over_limit
from mortfast.records.audit import FileAccount
from mortfast.records.cells import Cells
from mortfast.records.repeats import Duplicates, Updates
from mortfast.records.request import Progress, Request
from mortfast.records.tally import Job, Lexis, Piece, Tally, count_piece
from mortfast.records.text_batches import Cursor, TextPiece

_REMOTE_QUEUE = 256
_CONNECT_SECONDS = 10


@dataclass
class Totals:
    accounts: list[FileAccount] = field(default_factory=list)
    lexis: Lexis | None = None
    cells: Cells | None = None
    state_labels: set[str] = field(default_factory=set)
    sex_labels: set[str] = field(default_factory=set)

    def add(self, tally: Tally) -> None:
        self.lexis = self.lexis + tally.lexis if self.lexis and tally.lexis else tally.lexis
        self.cells = self.cells + tally.cells if self.cells and tally.cells else tally.cells
        self.state_labels |= tally.state_labels
        self.sex_labels |= tally.sex_labels


def learn_updates(files: list[list[Piece]], request: Request) -> Updates:
    updates = Updates()
    for number, (piece,) in enumerate(files):
        for batch in piece.batches(request, Cursor()):
            updates.learn(batch, number)
    return updates


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(
            f"No Dask scheduler answers at {address}. Check the address, and that it is running."
        ) from error
    with client:
        yield client.get_executor(pure=False)


def count_files(
    files: list[list[Job]], threads: int, executor: Executor | None, progress: Progress
) -> Totals:
    jobs = [job for file in files for job in file]
    request = jobs[0].request
    with ExitStack() as stack:
        if executor is None:
            cancelled = threading.Event()
            duplicates = Duplicates(_expected_records(jobs)) if request.dedupe else None
            jobs = [replace(job, cancelled=cancelled, duplicates=duplicates) for job in jobs]
            pool: Executor = stack.enter_context(thread_pool(1 if duplicates else threads))
            stack.callback(cancelled.set)
        ahead = _REMOTE_QUEUE if executor else 2 * threads
        runner = _Runner(executor or pool, jobs, ahead, progress)
        return _add_up(files, stack.enter_context(closing(runner)))


def _expected_records(jobs: list[Job]) -> int:
    """Enough to size the set of keys once, where the files' sizes tell."""
    layouts = [(job.piece.size, job.piece.format) for job in jobs]
    return sum(size // f.layout.width for size, f in layouts if f.layout and f.layout.width)


class _Runner:
    """Hands out the jobs' tallies in order, with only so many under way or waiting at once."""

    def __init__(self, executor: Executor, jobs: list[Job], ahead: int, progress: Progress) -> None:
        self._executor, self._waiting, self._ahead = executor, iter(jobs), ahead
        self._running: deque[tuple[Job, Future[Tally]]] = deque()
        self._progress, self._done, self._total = progress, 0, sum(job.piece.size for job in jobs)

    def next(self, start: int | None) -> Tally:
        """The next tally, counted again if it did not begin at the record at `start`."""
        for job in islice(self._waiting, self._ahead - len(self._running)):
            self._running.append((job, self._executor.submit(count_piece, job)))
        job, future = self._running[0]
        tally = self._wait(future)
        if isinstance(job.piece, TextPiece) and start not in (None, tally.cursor.began):
            piece = replace(job.piece, start=start or 0, at_record=True)
            tally = self._wait(
                self._executor.submit(count_piece, replace(job, piece=piece, cursor=Cursor()))
            )
        self._running.popleft()
        self._done += job.piece.size
        self._report()
        return tally

    def _wait(self, future: Future[Tally]) -> Tally:
        while True:
            try:
                return future.result(timeout=0.1)  # Waking lets Ctrl-C and the progress bar in.
            except TimeoutError:
                if future.done() and isinstance(future.exception(), TimeoutError):
                    raise
                self._report()
            except MortfastError:
                raise
            except Exception as error:
                if self._running[0][0].cancelled:  # A local job: this is a bug, not a lost worker.
                    raise
                raise DataError(
                    f"The workers failed on {self._running[0][0].piece.source.name}: "
                    f"{type(error).__name__}: {error}. Check that they are alive and have this "
                    "version of mortfast."
                ) from error

    def _report(self) -> None:
        if self._progress:
            self._progress(
                self._done + sum(job.cursor.done for job, _ in self._running), self._total
            )

    def close(self) -> None:
        for _, future in self._running:
            future.cancel()


def _add_up(files: list[list[Job]], runner: _Runner) -> Totals:
    totals = Totals()
    for jobs in files:
        piece, start = jobs[0].piece, None
        unit = "line" if isinstance(piece, TextPiece) else "row"
        account = FileAccount(piece.source.name, unit, lines=piece.format.header_lines)
        for job in jobs:
            tally = runner.next(start)
            account.add(tally)
            if job.request.strict:
                account.require_no_rejection()
            if tally.failure:
                raise tally.failure
            if tally.cursor.line_over_limit:
                raise line_over_limit(account.name, account.lines + 1)
            totals.add(tally)
            start = tally.cursor.offset
        totals.accounts.append(account)
    return totals
