"""A file's text, a window at a time, so that memory stays flat.

Both kinds of text answer `window(offset)` with the bytes from that offset on, and with how many
of them a record may start in and still be sure to end inside the window.
"""

import mmap
import os
from collections.abc import Generator
from contextlib import suppress
from typing import BinaryIO

import numpy as np

from mortfast.core import limits
from mortfast.core.arrays import Array, frozen
from mortfast.core.errors import DataError
from mortfast.core.threads import read_ahead
from mortfast.io.streams import Stream
from mortfast.kernels.scan.codes import LF, PADDING

MAP_BYTES = 32 << 20
BLOCK_BYTES = 2 << 20
_MARGIN = limits.LINE_BYTES + 2
_BLOCKS_AHEAD = 4


def require_unchanged(file: BinaryIO, name: str, size: int) -> None:
    now = os.fstat(file.fileno()).st_size
    if now != size:
        raise DataError(
            f"{name} {'shrank' if now < size else 'grew'} from {size:,} to {now:,} bytes while "
            "it was read. Wait until whatever writes it has finished, and run again."
        )


class MappedText:
    """A plain file, mapped into memory. Its last bytes are copied, since loads run past them."""

    def __init__(self, file: BinaryIO, name: str, size: int) -> None:
        self._file, self._name, self._size = file, name, size
        self._start, self._safe, self._data = 0, 0, np.empty(0, np.uint8)

    def window(self, offset: int) -> tuple[Array, int]:
        # Touching a mapped page that a shrinking file has lost kills the process, so look first.
        require_unchanged(self._file, self._name, self._size)
        if not self._start <= offset < self._safe:
            self._data = np.empty(0, np.uint8)  # Unmap before mapping again.
            if self._size - offset > _MARGIN + PADDING:
                self._map(offset)
            else:
                self._copy_end(offset)
        return self._data[offset - self._start :], self._safe - offset

    def _map(self, offset: int) -> None:
        self._start = offset - offset % (2 << 20)  # Aligned, so that huge pages can map whole.
        length = min(offset + MAP_BYTES + _MARGIN + PADDING, self._size) - self._start
        self._safe = self._start + length - _MARGIN - PADDING
        try:
            view = mmap.mmap(
                self._file.fileno(), length, access=mmap.ACCESS_READ, offset=self._start
            )
        except (OSError, ValueError) as error:
            raise DataError(
                f"{self._name} cannot be mapped into memory: {error}. Run again with --no-mmap."
            ) from error
        with suppress(OSError, AttributeError):  # What is not yet cached comes in large pages.
            view.madvise(mmap.MADV_HUGEPAGE)
        self._data = np.frombuffer(view, np.uint8)

    def _copy_end(self, offset: int) -> None:
        self._file.seek(offset)
        rest = self._file.read(max(self._size - offset, 0))
        self._start, self._safe = offset, offset + len(rest)
        self._data = np.frombuffer(rest + b"\n" * PADDING, np.uint8)

    def close(self) -> None:
        self._data = np.empty(0, np.uint8)


class StreamedText:
    """A stream, read ahead in a thread of its own so that unpacking overlaps with counting."""

    def __init__(self, stream: Stream, start: int = 0) -> None:
        self._start, self._safe, self._end, self._ended = start, start, start, False
        self._data = np.empty(0, np.uint8)
        self._blocks = read_ahead(_blocks(stream), _BLOCKS_AHEAD)

    def window(self, offset: int) -> tuple[Array, int]:
        while offset >= self._safe and not self._ended:
            self._next_block(min(offset, self._end))
        return self._data[offset - self._start :], self._safe - offset

    def _next_block(self, offset: int) -> None:
        buffer, size = next(self._blocks)
        left = self._data[offset - self._start : self._end - self._start]
        buffer[_MARGIN - len(left) : _MARGIN] = left
        buffer[_MARGIN + size :][:PADDING] = LF
        self._data = frozen(buffer[_MARGIN - len(left) : _MARGIN + size + PADDING], np.uint8)
        self._start, self._end, self._ended = offset, self._end + size, size < BLOCK_BYTES
        self._safe = self._end if self._ended else self._end - _MARGIN

    def close(self) -> None:
        self._blocks.close()


def _blocks(stream: Stream) -> Generator[tuple[Array, int], None, None]:
    """Each has room before it for the end of the last one."""
    size = BLOCK_BYTES
    while size == BLOCK_BYTES:
        buffer = np.empty(_MARGIN + BLOCK_BYTES + PADDING, np.uint8)
        yield buffer, (size := stream.readinto(buffer[_MARGIN:-PADDING]))
