"""Run one command: call its function, and put its table, picture and messages where they belong."""

import shutil
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mortfast
from mortfast.cli.commands import Command
from mortfast.core.errors import DataError, MortfastError, MortfastWarning, UsageError, choose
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
    from mortfast.files.output import require_writable

    output, plot = options.pop("output", None), options.pop("plot", None)
    if command.name == "study":
        options["output"], output = output or "report.html", None
    for path in filter(None, (None if output == "-" else output, plot)):
        require_writable(path)
    if plot:
        choose("The extension of --plot", Path(plot).suffix[1:] or "png", PICTURE_FORMATS)
    with _progress_bar(command.name, command.shows_progress and sys.stderr.isatty()) as progress:
        result = getattr(mortfast, command.function)(
            *inputs, **options, **({"progress": progress} if progress else {})
        )
    for note in result.notes:
        _tell(note)
    if plot:
        result.plot(plot)
    if output not in (None, "-"):
        result.save(output)
    elif command.gives_table or output:
        _print_table(result, readable=sys.stdout.isatty() and not output)


def _print_table(result: Result, readable: bool) -> None:
    from mortfast.tables.writing import write_csv

    table = result.table
    try:
        if readable:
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
            write_csv(table, sys.stdout.buffer)
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise DataError(
            f"Standard output cannot be written: {error.strerror}. Check that the disk has room."
        ) from error


@contextmanager
def _progress_bar(title: str, wanted: bool) -> Iterator[Callable[[int, int], None] | None]:
    if not wanted:
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total or None)
