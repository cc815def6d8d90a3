"""Counts as sorted keys with their sums, so that memory follows the occupied cells."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mortfast.core import limits
from mortfast.core.arrays import Array, lazy_zeros
from mortfast.kernels.scan import cells, codes, tally
from mortfast.records import batches
from mortfast.records.labels import require_few

PENDING_KEYS = 1 << 23
_SEX_SHIFT = codes.AGE_BITS + codes.STATE_BITS


def key_type(with_regions: bool) -> Any:
    """Without regions a key fits 32 bits, which sort twice as fast."""
    return np.uint64 if with_regions else np.uint32


@dataclass(frozen=True)
class Cells:
    """`sums` is the deaths, or the weights and their squares. Keys index the sorted `labels`."""

    keys: Array
    sums: tuple[Array, ...]
    labels: dict[str, list[str]] = field(default_factory=dict)

    @property
    def region_bits(self) -> int:
        return codes.REGION_BITS if self.keys.dtype == np.uint64 else 0

    @classmethod
    def from_records(cls, keys: Array, weights: Array | None) -> "Cells":
        """Sum one key for each record. It sorts `keys` in place."""
        if weights is None:
            keys.sort()
            columns = [np.empty(0, np.int64)]
        else:
            order = np.argsort(keys, kind="stable")
            keys, columns = keys[order], [weights[order], weights[order] ** 2]
        distinct = np.empty_like(keys)
        sums = [np.empty(len(keys), c.dtype) for c in columns]
        for column, out in zip(columns, sums, strict=True):
            size = cells.sum_runs(keys, column, distinct, out)
        return cls(distinct[:size], tuple(out[:size] for out in sums))

    def __add__(self, other: "Cells") -> "Cells":
        labels = {role: sorted({*mine, *other.labels[role]}) for role, mine in self.labels.items()}
        for role, texts in labels.items():
            limit = limits.STATES if role == "state" else limits.REGIONS
            require_few(role, len(texts), limit, "these files")
        left, right = self.relabelled(labels), other.relabelled(labels)
        keys = np.empty(len(left.keys) + len(right.keys), left.keys.dtype)
        sums = [np.empty(len(keys), column.dtype) for column in left.sums]
        for mine, theirs, out in zip(left.sums, right.sums, sums, strict=True):
            size = cells.merge_sums(left.keys, mine, right.keys, theirs, keys, out)
        return Cells(keys[:size], tuple(out[:size] for out in sums), labels)

    def relabelled(self, labels: dict[str, list[str]]) -> "Cells":
        """The same counts, with keys that index `labels`, which must cover the present ones."""
        keys, sums, number = self.keys, self.sums, self.keys.dtype.type
        places = {
            "region": (codes.AGE_BITS, self.region_bits),
            "state": (codes.AGE_BITS + self.region_bits, codes.STATE_BITS),
        }
        for role, texts in labels.items():
            if texts != self.labels[role]:
                position = {text: index for index, text in enumerate(texts)}
                moved = np.array([position[text] for text in self.labels[role]], number)
                shift, bits = places[role]
                old = keys >> number(shift) & number((1 << bits) - 1)
                keys = keys ^ (old ^ moved[old]) << number(shift)
        if keys is not self.keys and (keys[1:] < keys[:-1]).any():
            order = np.argsort(keys)
            keys, sums = keys[order], tuple(column[order] for column in sums)
        return Cells(keys, sums, labels)


class CellCounter:
    """Gathers a key for each record, and sorts them into cells a few million at a time."""

    def __init__(self, with_regions: bool, weighted: bool) -> None:
        self._keys = np.empty(PENDING_KEYS + 2 * batches.BATCH_ROWS, key_type(with_regions))
        self._weights = np.empty(len(self._keys)) if weighted else None
        self._region_bits = codes.REGION_BITS if with_regions else 0
        self._pending = 0
        self._cells: Cells | None = None

    def add(
        self, dates: tuple[Array, Array], verdicts: Array, labels: Any, weights: Array | None
    ) -> None:
        out = self._keys[self._pending :]
        size = tally.pack_keys(*dates, verdicts, labels, self._region_bits, out)
        if self._weights is not None and weights is not None:
            self._weights[self._pending :][:size] = weights[verdicts == codes.COUNTED]
        self._pending += size
        if self._pending >= PENDING_KEYS:
            self._settle()

    def _settle(self) -> Cells:
        weights = None if self._weights is None else self._weights[: self._pending]
        new = Cells.from_records(self._keys[: self._pending], weights)
        self._cells, self._pending = new if self._cells is None else self._cells + new, 0
        return self._cells

    def finish(self, labels: dict[str, list[str]]) -> Cells:
        """The counts, given the labels in the order in which keys have indexed them."""
        counted = self._settle()
        in_order = {role: sorted(texts) for role, texts in labels.items()}
        return Cells(counted.keys, counted.sums, labels).relabelled(in_order)


class SexCounter:
    """With no state, region or weight the cells are so few that a plain table beats sorting."""

    def __init__(self) -> None:
        rows = codes.YEARS << codes.SEX_BITS
        self._counts = lazy_zeros(rows << codes.AGE_BITS, np.uint32).reshape(rows, -1)
        self._first, self._last = rows, 0

    def add(
        self, dates: tuple[Array, Array], verdicts: Array, labels: Any, _: Array | None
    ) -> None:
        keys = np.empty(len(verdicts), np.uint32)
        keys = keys[: tally.pack_keys(*dates, verdicts, labels, 0, keys)]
        if len(keys):
            cells.count_stateless_keys(keys, self._counts)
            self._first = min(self._first, int(keys.min()) >> _SEX_SHIFT)
            self._last = max(self._last, int(keys.max()) >> _SEX_SHIFT)

    def finish(self, labels: dict[str, list[str]]) -> Cells:
        counts = self._counts[self._first : self._last + 1].ravel()
        at = np.flatnonzero(counts > 0)
        keys = (self._first + (at >> codes.AGE_BITS)) << _SEX_SHIFT | at & (1 << codes.AGE_BITS) - 1
        return Cells(keys.astype(np.uint32), (counts[at].astype(np.int64),), labels)
