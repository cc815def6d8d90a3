"""Counts by cell: in rows of bytes where groups are few, and otherwise by sorted key."""

from numpy import int64, uint64

from mortfast.core.arrays import Array
from mortfast.kernels.jit import inline, kernel
from mortfast.kernels.scan import codes
from mortfast.kernels.scan.simd import prefetch

_AHEAD = 32  # Records whose counts are fetched ahead.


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
def pack_keys(years: Array, groups: Array, ages: Array, verdicts: Array, out: Array) -> int:
    """Write the key of each counted record, and return how many there are."""
    size = uint64(0)
    for row in range(len(verdicts)):
        group = int64(groups[row]) << codes.AGE_BITS
        out[size] = int64(years[row]) << codes.TIME_SHIFT | group | ages[row]
        size += uint64(verdicts[row] == codes.COUNTED)
    return int64(size)


@inline
def _series(year: int, group: int) -> uint64:
    return uint64(year << codes.TIME_SHIFT - codes.STATE_SHIFT | group >> codes.OTHERS_BITS)


@kernel
def count_densely(
    records: tuple[Array, Array, Array, Array],
    rows: Array,
    used: int,
    counts: Array,
    carried: Array,
) -> tuple[int, int, int]:
    """Add one to a byte of `counts` for each record. Each byte that overflows has its key carried.

    `rows` gives the row of `counts` for a year, sex and state, or 0. Returns the records taken
    before the rows ran out, the rows now in use, and the keys carried.
    """
    (years, groups, ages, verdicts), overflows = records, 0
    taken, places = len(verdicts), carried  # A place is used before any key is written over it.
    for record in range(len(verdicts)):
        series = _series(years[record], groups[record])
        if verdicts[record] != codes.COUNTED:
            places[record] = 0
            continue
        if rows[series] == 0:
            if (used + 1) * codes.AGES > len(counts):
                taken = record
                break
            rows[series], used = used, used + 1
        places[record] = rows[series] * codes.AGES + ages[record]
    for record in range(taken):
        prefetch(counts, places[uint64(min(record + _AHEAD, taken - 1))])
        place = uint64(places[record])
        counts[place] += 1
        if counts[place] == 0 and place > 0:
            series = int64(_series(years[record], groups[record]))
            carried[overflows] = series << codes.STATE_SHIFT | ages[record]
            overflows += 1
    return taken, used, overflows


@kernel
def list_counts(series: Array, rows: Array, counts: Array, keys: Array, sums: Array) -> None:
    """Write the keys and counts that are not zero. `keys` and `sums` need one place to spare."""
    size = uint64(0)
    for each in series:
        start = int64(rows[each]) * codes.AGES
        for first in range(0, codes.AGES, 12):
            occupied = 0
            for month in range(12):
                occupied |= counts[uint64(start + first + month)]
            if occupied:  # Most years of age are empty.
                for age in range(first, first + 12):
                    count = counts[uint64(start + age)]
                    keys[size], sums[size] = each << codes.STATE_SHIFT | age, count
                    size += uint64(count != 0)
