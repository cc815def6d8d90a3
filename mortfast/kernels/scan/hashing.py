"""A hash table of non-zero 64-bit keys, by linear probing. Its size is a power of two."""

from numpy import int64, uint32, uint64

from mortfast.core.arrays import Array
from mortfast.kernels.jit import inline, kernel
from mortfast.kernels.scan import codes
from mortfast.kernels.scan.simd import lowest_bit, prefetch

_AHEAD = 16  # Keys whose slots are fetched ahead, since a large table misses every cache.


@inline
def _home(table: Array, key: uint64) -> uint64:
    mixed = (key ^ key >> uint64(32)) * uint64(0x9E3779B97F4A7C15)
    return mixed >> uint64(64 - lowest_bit(uint64(len(table))))


@inline
def find_slot(table: Array, key: uint64) -> uint64:
    """Where the key is, or the empty slot where it belongs."""
    slot = _home(table, key)
    while table[slot] != key and table[slot] != 0:
        slot = (slot + uint64(1)) & uint64(len(table) - 1)
    return slot


@kernel
def insert(table: Array, stored: Array, keys: Array, values: Array, repeated: Array) -> int:
    """Add keys, mark those already there, and return how many were new.

    A key keeps its latest value. A table with no `stored` values is a set.
    """
    added = 0
    for row in range(len(keys)):
        prefetch(table, _home(table, keys[min(row + _AHEAD, len(keys) - 1)]))
        repeated[row] = False
        if keys[row] != 0:
            slot = find_slot(table, keys[row])
            repeated[row] = table[slot] != 0
            added += table[slot] == 0
            table[slot] = keys[row]
            if len(stored):
                stored[slot] = values[row]
    return added


@kernel
def look_up(table: Array, stored: Array, keys: Array, out: Array) -> int:
    """Fetch each key's value, or what an empty slot stores. Returns how many were absent."""
    absent = 0
    for row in range(len(keys)):
        slot = find_slot(table, keys[row])
        out[row] = stored[slot]
        absent += table[slot] == 0
    return absent


@kernel
def mark_seen(seen: Array, numbers: Array, verdicts: Array) -> int:
    """Mark the duplicates among counted records, with a bit of `seen` for each small number.

    Those numbers become 0, as do those of other records. Returns how many counted records have no
    number, or nine equal digits, which identify no one.
    """
    limit, nameless = uint64(8 * len(seen)), 0
    for row in range(len(numbers)):
        prefetch(seen, numbers[min(row + 4 * _AHEAD, len(numbers) - 1)] >> uint64(3))
        number = numbers[row]
        if verdicts[row] != codes.COUNTED:
            numbers[row] = 0
        elif number < limit:
            byte, bit, numbers[row] = number >> uint64(3), 1 << int64(number & uint64(7)), 0
            if uint32(number) % uint32(111_111_111) == 0:
                nameless += 1
            elif seen[byte] & bit:
                verdicts[row] = codes.DUPLICATE
            seen[byte] |= bit
    return nameless


@kernel
def find_slots(table: Array, keys: Array, slots: Array) -> None:
    """Add distinct keys, and say where each went."""
    for row in range(len(keys)):
        slots[row] = slot = find_slot(table, keys[row])
        table[slot] = keys[row]
