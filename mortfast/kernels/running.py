"""Running sums within groups. Each starts afresh, so a small group loses no digits to a large."""

from mortfast.core.arrays import Array
from mortfast.kernels.jit import kernel


@kernel
def running_sums(values: Array, offsets: Array, backward: bool, out: Array) -> None:
    for group in range(len(offsets) - 1):
        first, stop = offsets[group], offsets[group + 1]
        total = 0.0
        for step in range(stop - first):
            row = stop - 1 - step if backward else first + step
            total += values[row]
            out[row] = total
