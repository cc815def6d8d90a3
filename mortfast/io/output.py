"""Output that appears whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from mortfast.core.errors import DataError
from mortfast.io.sources import PathLike


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Write beside `path`, and move the file into place only if the block succeeds."""
    given = Path(path).expanduser()
    try:
        if given.exists() and not given.is_file():  # A device or a pipe must not be replaced.
            with given.open("wb") as file:
                yield file
            return
        target = given.resolve()
        draft = target.with_name(f".{target.name[:64]}.{os.urandom(6).hex()}.part")
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise _unwritable(path, error) from error


def require_writable(path: PathLike) -> None:
    """Fail before long work, not after it."""
    given = Path(path).expanduser()
    try:
        if given.is_dir():
            raise IsADirectoryError(None, "It is a folder")
        if given.is_file() or not given.exists():
            tempfile.TemporaryFile(dir=given.resolve().parent).close()
    except OSError as error:
        raise _unwritable(path, error) from error


def make_folder(path: PathLike) -> Path:
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(path, error) from error
    return folder


def _unwritable(path: PathLike, error: OSError) -> DataError:
    return DataError(
        f"{os.fspath(path)} cannot be written: {(error.strerror or str(error)).lower()}. Check "
        "that its folder exists, may be written and has room. Any earlier file is unchanged."
    )
