"""Sums by sorted key: the sparse form of a count table. No loop here branches on the data."""

from numpy import int64, uint64

from mortfast.core.arrays import Array
from mortfast.kernels.jit import kernel
from mortfast.kernels.scan import codes


@kernel
def sum_runs(keys: Array, values: Array, out_keys: Array, out_sums: Array) -> int:
    """Sum `values` over equal neighbouring keys, or count them if there are no values."""
    cell, total = -1, out_sums.dtype.type(0)
    for row in range(len(keys)):
        fresh = (row == 0) | (keys[row] != keys[max(row - 1, 0)])
        cell += fresh
        total = total * (not fresh) + (values[row] if len(values) else 1)
        out_keys[uint64(cell)], out_sums[uint64(cell)] = keys[row], total
    return cell + 1


@kernel
def merge_sums(
    left: Array, left_sums: Array, right: Array, right_sums: Array, keys: Array, sums: Array
) -> int:
    """Add two tables, each with sorted and distinct keys. Returns the size of the sum."""
    i = j = size = uint64(0)
    while i < len(left) and j < len(right):
        from_left, from_right = left[i] <= right[j], right[j] <= left[i]
        keys[size] = min(left[i], right[j])
        sums[size] = left_sums[i] * from_left + right_sums[j] * from_right
        i = i + uint64(from_left)
        j = j + uint64(from_right)
        size = size + uint64(1)
    for rest, rest_sums, first in ((left, left_sums, i), (right, right_sums, j)):
        for row in range(int64(first), len(rest)):
            keys[size], sums[size] = rest[row], rest_sums[row]
            size += uint64(1)
    return int64(size)


@kernel
def unpack_keys(
    keys: Array, region_bits: int, seen: Array, numbers: Array, labels: Array, first: int, stop: int
) -> None:
    """Fill `numbers` with cohort, age and the ages `seen`; `labels` with sex, state, region."""
    for row in range(first, stop):
        key = int64(keys[row])
        age, key = key & ((1 << codes.AGE_BITS) - 1), key >> codes.AGE_BITS
        region, key = key & ((1 << region_bits) - 1), key >> region_bits
        state, key = key & ((1 << codes.STATE_BITS) - 1), key >> codes.STATE_BITS
        sex, cohort = key & ((1 << codes.SEX_BITS) - 1), uint64(key >> codes.SEX_BITS)
        at = uint64(row)
        numbers[0, at], numbers[1, at] = int64(cohort) + codes.FIRST_YEAR, age
        numbers[2, at], numbers[3, at] = seen[0, cohort], seen[1, cohort]
        labels[0, at], labels[1, at], labels[2, at] = sex, state, region


@kernel
def count_stateless_keys(keys: Array, counts: Array) -> None:
    """Add one to `counts`, a table by cohort and sex and then by age, for each key."""
    for key in keys:
        counts[
            uint64(key >> codes.AGE_BITS + codes.STATE_BITS),
            uint64(key & (1 << codes.AGE_BITS) - 1),
        ] += 1
