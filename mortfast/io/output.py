"""Output that appears whole or not at all."""

import io
import os
import shutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from mortfast.core.arguments import PathLike
from mortfast.core.errors import DataError

_LARGE_FILE = 32 << 20  # Bytes.
PICTURE_FORMATS = ("png", "svg", "pdf", "eps", "jpg", "jpeg", "tif", "tiff")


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


class BackgroundWriter(io.RawIOBase):
    """Writes each piece on another thread while the caller makes the next. `file` stays open."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._size = file, 0
        self._pool = ThreadPoolExecutor(1, thread_name_prefix="mortfast")
        self._last = self._pool.submit(lambda: None)

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._size

    def write(self, data: Any) -> int:
        self._last.result()
        self._last = self._pool.submit(self._save, data)
        self._size += len(data)
        return len(data)

    def _save(self, data: Any) -> None:
        self._file.write(data)
        with suppress(OSError, AttributeError):
            if self._size > _LARGE_FILE:  # Start the disk on it, so that the end need not wait.
                os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def close(self) -> None:
        if not self.closed:
            super().close()
            self._pool.shutdown()
            self._last.result()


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
