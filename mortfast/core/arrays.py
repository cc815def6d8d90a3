"""The array types of annotations, and the one form in which arrays reach a kernel."""

import mmap
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]
TextArray = NDArray[np.str_]


def frozen(values: Any, dtype: DTypeLike = np.float64) -> Array:
    """A contiguous, read-only view, copied only if it must be.

    Numba compiles again for each mix of writable, read-only and strided inputs.
    """
    view = np.ascontiguousarray(values, dtype).view()
    view.setflags(write=False)
    return view


def lazy_zeros(size: int, dtype: DTypeLike) -> Array:
    """Only the pages in use are real. NumPy would ask for huge ones, and have them all cleared."""
    return np.frombuffer(
        mmap.mmap(-1, size * np.dtype(dtype).itemsize, access=mmap.ACCESS_COPY), dtype
    )


def ratio(numerator: Any, denominator: Any, otherwise: float = np.nan) -> Array:
    """Divide, with `otherwise` wherever the denominator is zero."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        quotient, is_zero = np.divide(numerator, denominator), np.equal(denominator, 0)
    return np.where(is_zero, otherwise, quotient) if is_zero.any() else np.asarray(quotient)


def offsets_of(sizes: Array) -> Array:
    """Where each of several runs of rows starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def positions_within(sizes: Array) -> Array:
    """0, 1, 2, ... within each of several runs of rows."""
    offsets = offsets_of(sizes)
    return np.arange(offsets[-1]) - np.repeat(offsets[:-1], sizes)


def constant(value: float, size: int) -> Array:
    """A read-only column of one value, which takes no memory."""
    return np.ndarray(size, np.float64, np.float64(value).tobytes(), strides=(0,))


def compact(values: Array) -> Array:
    """The column, or its one value if it was made by `constant`."""
    return values[:1] if values.strides == (0,) else values
