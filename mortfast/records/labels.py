"""Number the distinct labels of a column as they turn up, through a hash table."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from mortfast.core import limits
from mortfast.core.arrays import Array, frozen
from mortfast.core.errors import DataError
from mortfast.kernels.scan import hashing
from mortfast.kernels.scan.fields import read_text_keys
from mortfast.records.roles import BY
from mortfast.records.spans import Spans

ABSENT = -1
_MOVE_SLOTS = 1 << 18
_NO_VALUES = np.empty(0, np.int64)
_MOST_SPELLINGS = 10_000  # Of a sex or a flag.
UNKNOWN = "unknown"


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


class Numbering:
    """Numbers distinct keys, other than 0, in the order in which they turn up."""

    def __init__(self) -> None:
        self._known, self._keys, self.size = KeyTable(), [np.empty(0, np.uint64)], 0

    @property
    def keys(self) -> Array:
        return np.concatenate(self._keys)

    def __call__(self, keys: Array) -> Array:
        numbers, absent = self._known.get(keys)
        if absent:
            rows = np.flatnonzero(numbers == ABSENT)
            which, new = pd.factorize(keys[rows])
            self._known.add(new, self.size + np.arange(len(new)))
            self._keys.append(new)
            numbers[rows], self.size = self.size + which, self.size + len(new)
        return numbers


class Labels:
    """Call it on a field to get each record's position in `texts`, or its text's `meaning`."""

    def __init__(self, role: str, meaning: Callable[[str], int] | None = None) -> None:
        self._role, self._meaning = role, meaning
        self._limit = (
            _MOST_SPELLINGS if meaning else limits.STATES if role == "state" else limits.REGIONS
        )
        self._known = KeyTable()
        self._positions: dict[str, int] = {}

    @property
    def texts(self) -> list[str]:
        return list(self._positions)

    def __len__(self) -> int:
        return len(self._positions)

    def __call__(self, spans: Spans) -> Array:
        keys = spans.read(read_text_keys, np.uint64)
        values, absent = self._known.get(keys)
        if not absent:
            return values
        rows = np.flatnonzero(values == ABSENT)
        rows = rows[np.sort(np.unique(keys[rows], return_index=True)[1])]
        texts = [spans.text(row).replace('""', '"') or UNKNOWN for row in rows.tolist()]
        positions = [self._positions.setdefault(text, len(self._positions)) for text in texts]
        require_few(self._role, len(self), self._limit)
        self._known.add(
            keys[rows], np.array(list(map(self._meaning, texts)) if self._meaning else positions)
        )
        return self._known.get(keys)[0]


def require_few(role: str, count: int, limit: int) -> None:
    if count > limit:
        raise DataError(
            f"The records have more than {limit:,} distinct values of {role.removeprefix(BY)}, the "
            "limit. Check --by and --column."
        )
