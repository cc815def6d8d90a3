"""A growing hash table from keys to whole numbers, or a set of keys."""

import numpy as np
from numpy.typing import DTypeLike

from mortfast.core.arrays import Array, frozen
from mortfast.kernels import hashing

ABSENT = -1
_MOVE_SLOTS = 1 << 18
_NO_VALUES = np.empty(0, np.int64)


class KeyTable:
    def __init__(self, expected: int = 0, values: DTypeLike | None = np.int32) -> None:
        # A set may hold every record of a file, so it trades longer probes for less memory.
        self._most_full = 0.8 if values is None else 0.25
        self._with_values, self._type, self._size = values is not None, values or np.int32, 0
        self._allocate(expected)

    def _allocate(self, keys: int) -> None:
        slots = 1 << max(8, int(keys / self._most_full).bit_length())
        self._keys = np.zeros(slots, np.uint64)
        self._values = np.full(slots * self._with_values, ABSENT, self._type)

    def add(self, keys: Array, values: Array = _NO_VALUES) -> Array:
        """Store the keys other than 0, and say which were there already."""
        if self._size + len(keys) > self._most_full * len(self._keys):
            old_keys, old_values = self._keys, self._values
            self._allocate(self._size + len(keys))
            self._size = 0
            for first in range(0, len(old_keys), _MOVE_SLOTS):
                part = slice(first, first + _MOVE_SLOTS)
                self._insert(old_keys[part], old_values[part])
        return self._insert(keys, values)

    def _insert(self, keys: Array, values: Array) -> Array:
        repeated = np.empty(len(keys), bool)
        entries = frozen(keys, np.uint64), frozen(values, self._type)
        self._size += hashing.insert(self._keys, self._values, *entries, repeated)
        return repeated

    def get(self, keys: Array) -> tuple[Array, int]:
        """Each key's value or ABSENT, and how many were absent."""
        values = np.empty(len(keys), self._type)
        return values, hashing.look_up(self._keys, self._values, frozen(keys, np.uint64), values)
