"""Run one command: call its function, and put its table, picture and messages where they belong."""

import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import mortfast
from mortfast.cli.commands import Command
from mortfast.core.errors import DataError, MortfastError, MortfastWarning, UsageError, choose
from mortfast.core.progress import WATCHER
from mortfast.core.results import PICTURE_FORMATS, Result

_SHOWN_ROWS = 130
BAD_DATA, BAD_USAGE, INTERRUPTED = 1, 2, 130


def run(command: Command, inputs: list[Any], options: dict[str, Any]) -> int:
    """Returns the exit status."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", MortfastWarning)
            warnings.showwarning = lambda message, *_, **__: _tell(f"Warning: {message}")
            _perform(command, inputs, options)
    except MortfastError as error:
        _tell(f"Error: {error}")
        return BAD_USAGE if isinstance(error, UsageError) else BAD_DATA
    except MemoryError:
        _tell("Error: the memory ran out. Choose fewer groups, cohorts or ages.")
        return BAD_DATA
    except BrokenPipeError:  # The reader has all that it wants.
        return 0
    except KeyboardInterrupt:
        _tell("Stopped. No file was left half written.")
        return INTERRUPTED
    return 0


def _tell(message: str) -> None:
    print("".join(c if c.isprintable() else "?" for c in message), file=sys.stderr)


def _perform(command: Command, inputs: list[Any], options: dict[str, Any]) -> None:
    from mortfast.io.output import require_writable

    output, plot = options.pop("output", None), options.pop("plot", None)
    if command.name == "study":
        options["output"], output = output or "report.html", None
    for path in filter(None, (None if output == "-" else output, plot)):
        require_writable(path)
    if plot:
        choose("The extension of --plot", Path(plot).suffix[1:] or "png", PICTURE_FORMATS)
    with _progress_bar() as watcher:
        if watcher and command.shows_progress:
            options["progress"] = partial(watcher, command.name.capitalize())
        result = getattr(mortfast, command.function)(*inputs, **options)
    for note in result.notes:
        _tell(note)
    if plot:
        result.plot(plot)
    if output not in (None, "-"):
        with _progress_bar():
            result.save(output)
    elif command.gives_table or output:
        _print_table(result, readable=sys.stdout.isatty() and not output)


def _print_table(result: Result, readable: bool) -> None:
    from mortfast.io.writing import write_csv

    try:
        if readable:
            table = result.table
            width = shutil.get_terminal_size().columns
            rows = len(table) if len(table) <= _SHOWN_ROWS else 30
            print(
                table.to_string(
                    index=False,
                    max_rows=rows,
                    line_width=width,
                    na_rep="",
                    float_format="{:.6g}".format,
                )
            )
            if rows < len(table):
                _tell(f"Shown: {rows} of {len(table):,} rows. Write them all with -o FILE.")
        else:
            write_csv(vars(result)["table"], sys.stdout.buffer)
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise DataError(
            f"Standard output cannot be written: {error.strerror}. Check that the disk has room."
        ) from error


@contextmanager
def _progress_bar() -> Iterator[Callable[[str, int, int], None] | None]:
    """On a terminal, a bar that appears once any work reports its progress."""
    if not sys.stderr.isatty():
        yield None
        return
    with ExitStack() as stack:

        @cache
        def bar() -> tuple[Any, Any]:
            from rich.console import Console
            from rich.progress import Progress

            progress = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            return stack.enter_context(progress), progress.add_task("", total=None)

        def watcher(step: str, done: int, total: int) -> None:
            progress, task = bar()
            progress.update(task, description=step, completed=done, total=total or None)

        stack.callback(WATCHER.reset, WATCHER.set(watcher))
        yield watcher
