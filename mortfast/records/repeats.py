"""Records that must not count twice: duplicates, and those that an update file overrides."""

import numpy as np

from mortfast.core.arrays import Array
from mortfast.kernels.scan import codes
from mortfast.records.batches import Batch
from mortfast.records.labels import ABSENT, KeyTable

_LINE_BITS = 40


class Duplicates:
    """Keeps the first sound record with each key, so records must pass in order."""

    def __init__(self, expected: int) -> None:
        self._seen = KeyTable(expected, values=None)

    def mark(self, keys: Array, verdicts: Array) -> None:
        verdicts[self._seen.add(keys * (verdicts == codes.COUNTED))] = codes.DUPLICATE


class Updates:
    """The latest notice in the update files for each identifier.

    A notice is numbered by its file and line, and its lowest bit says whether it deletes.
    """

    def __init__(self) -> None:
        self._latest = KeyTable(values=np.int64)

    @staticmethod
    def _notices(batch: Batch, file: int) -> Array:
        place = (file << _LINE_BITS) + batch.first_line + batch.lines.astype(np.int64)
        return place << 1 | (batch.verdicts == codes.DELETION_NOTICE)

    def learn(self, batch: Batch, file: int) -> None:
        whole = batch.verdicts < codes.FIRST_REJECTION
        self._latest.add(batch.ids() * whole, self._notices(batch, file))

    def mark(self, batch: Batch, file: int | None) -> None:
        """Filter what a later notice overrides. `file` is None for the base file."""
        latest, _ = self._latest.get(batch.ids())
        overridden = (latest != ABSENT) & (batch.verdicts == codes.COUNTED)
        if file is not None:
            overridden &= latest != self._notices(batch, file)
        deleted = latest[overridden] & 1
        batch.verdicts[overridden] = np.where(
            deleted, codes.DELETED_BY_UPDATE, codes.REPLACED_BY_UPDATE
        )
