"""Tally the runs, here or on an executor, and add them up in order."""

import logging
import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from mortfast.core.errors import ON_COMMAND_LINE, DataError, MortfastError, import_extra
from mortfast.core.threads import thread_pool
from mortfast.records.audit import FileAccount
from mortfast.records.pieces import Piece, runs_of
from mortfast.records.request import Progress, Request
from mortfast.records.tally import Job, Sums, Verdicts, tally_run
from mortfast.records.text_batches import TextPiece

_REMOTE_RUNS = 64  # So that a small cluster stays busy.
_CONNECT_SECONDS = 10


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    distributed = import_extra("distributed", "dask")
    with ExitStack() as stack:
        if ON_COMMAND_LINE.get():  # Its tracebacks would bury the one line that explains.
            logging.disable(logging.CRITICAL)
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            stack.enter_context(client).wait_for_workers(1, _CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            raise DataError(
                f"No Dask scheduler with workers answers at {address}. Check the address, and that "
                "both are running."
            ) from error
        yield client.get_executor(pure=False)


def tally_pieces(
    pieces: list[Piece],
    request: Request,
    threads: int,
    executor: Executor | None,
    progress: Progress,
) -> tuple[list[FileAccount], Sums]:
    """Duplicates must be judged in order, so there one thread splits records ahead of another."""
    runs = runs_of(pieces, 1 if request.dedupe else _REMOTE_RUNS if executor else threads)
    with ExitStack() as stack:
        cancelled = None if executor else threading.Event()
        if cancelled:
            executor = stack.enter_context(thread_pool(threads))
            stack.callback(cancelled.set)
        jobs = [
            Job(run, request, bool(request.dedupe) and threads > 1, [], cancelled) for run in runs
        ]
        assert executor is not None
        return _Runner(executor, jobs, progress, stack).add_up()


class _Runner:
    def __init__(
        self, executor: Executor, jobs: list[Job], progress: Progress, stack: ExitStack
    ) -> None:
        self._executor, self._jobs, self._progress, self._stack = executor, jobs, progress, stack
        self._sizes = [sum(piece.size for piece in job.pieces) for job in jobs]
        self._finished = 0

    def add_up(self) -> tuple[list[FileAccount], Sums]:
        accounts: list[FileAccount] = []
        futures, total, offset = deque(map(self._submit, self._jobs)), Sums(), 0
        for job in self._jobs:
            found, sums = self._wait(futures.popleft(), job)
            first, *rest = job.pieces
            if (
                isinstance(first, TextPiece)
                and not first.is_first
                and found[0].cursor.began != offset
            ):
                again = replace(
                    job, pieces=[replace(first, start=offset, at_record=True), *rest], cursors=[]
                )
                found, sums = self._wait(self._submit(again), job)
            for piece, verdicts in zip(job.pieces, found, strict=False):
                if piece.is_first:
                    accounts.append(
                        FileAccount(piece.source, piece.format, piece.format.header_lines)
                    )
                accounts[-1].add(verdicts, job.request.strict)
            total, offset = total + sums, found[-1].cursor.offset
            self._finished += 1
            self._report()
        return accounts, total

    def _submit(self, job: Job) -> Future[Any]:
        future = self._executor.submit(tally_run, job)
        self._stack.callback(future.cancel)
        return future

    def _wait(self, future: Future[Any], job: Job) -> tuple[list[Verdicts], Sums]:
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
                if job.cancelled:  # A local job: this is a bug, not a lost worker.
                    raise
                raise DataError(
                    f"The workers failed on {job.pieces[0].source.name}: {type(error).__name__}: "
                    f"{error}. Check that they are alive and have this version of mortfast."
                ) from error

    def _report(self) -> None:
        if self._progress:
            running = [
                cursor.done for job in self._jobs[self._finished :] for cursor in job.cursors
            ]
            done, total = sum(self._sizes[: self._finished]) + sum(running), sum(self._sizes)
            self._progress(min(done, total), total)
