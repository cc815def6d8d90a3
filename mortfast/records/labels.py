"""Number the distinct labels of a column as they turn up."""

import numpy as np

from mortfast.core.arrays import Array
from mortfast.core.errors import DataError
from mortfast.kernels.fields import read_text_keys
from mortfast.records.batches import Spans
from mortfast.records.key_table import ABSENT, KeyTable

UNKNOWN = "unknown"


class Labels:
    """Call it on a field to get each record's position in `texts`."""

    def __init__(self, role: str, limit: int, source: str) -> None:
        self._role, self._limit, self._source = role, limit, source
        self._known = KeyTable()
        self._positions: dict[str, int] = {}

    @property
    def texts(self) -> list[str]:
        return list(self._positions)

    def __len__(self) -> int:
        return len(self._positions)

    def __call__(self, spans: Spans) -> Array:
        keys = spans.read(read_text_keys, np.uint64)
        positions, absent = self._known.get(keys)
        if not absent:
            return positions
        rows = np.flatnonzero(positions == ABSENT)
        new_keys, firsts = np.unique(keys[rows], return_index=True)
        texts = (spans.text(row).replace('""', '"') or UNKNOWN for row in rows[firsts])
        values = [self._positions.setdefault(text, len(self._positions)) for text in texts]
        require_few(self._role, len(self), self._limit, self._source)
        self._known.add(new_keys, np.array(values))
        return self._known.get(keys)[0]


def require_few(role: str, count: int, limit: int, source: str) -> None:
    if count > limit:
        raise DataError(
            f"The {role} column of {source} has more than {limit:,} distinct values, the limit. "
            f"Check that it is the right column, and name another with --column {role}=NAME."
        )
