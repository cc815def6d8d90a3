"""Inputs as tables. Files with the same columns are pieces of one table, which is guessed once.

What the table gives when it is put together whole is the right answer. A large one is streamed
instead, for speed and memory, and is read again whole if its parts cannot give that answer.
"""

from collections import deque
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, groupby, islice
from operator import itemgetter
from typing import Any

from mortfast.core import limits
from mortfast.core.errors import DataError
from mortfast.core.notes import Notes
from mortfast.core.threads import in_order
from mortfast.io.raw import NeedsWholeTable, TooManyRows, end_to_end, require_few_rows, whole_table
from mortfast.io.sources import Source
from mortfast.result import Result
from mortfast.table.conventions import are_written_alike
from mortfast.table.parts import Part
from mortfast.table.stream import MayHoldTotal, Reduction, UnlikeParts, streamed
from mortfast.table.table import Table
from mortfast.table.tidy import LeftOut, Shaped, Tidier

FEW_PARTS = 4  # A table of no more is put together before it is tidied.

NumberedPart = tuple[int, Part]  # With the position of its input.


@dataclass(frozen=True)
class Reading:
    tidier: Tidier
    reduction: Reduction
    pairs_years: bool
    threads: int | None
    notes: Notes

    def tables(self, inputs: list[Any]) -> list[Table]:
        """One table for each kind of input."""
        if any(isinstance(item, Result) for item in inputs):
            return self._whole(map(self._shaped_input, inputs))
        if self.tidier.keeps_descriptions:  # Only the whole table shows which columns those are.
            return self._with_every_label(inputs)
        if len(inputs) > 1 and _has_pipe(inputs):  # A pipe cannot be read a second time.
            return self._whole(map(self._shaped_input, inputs))
        parts = self._parts(inputs)
        first = deque(islice(parts, FEW_PARTS + 1))
        if len(first) <= FEW_PARTS:
            return self._whole(self._shaped_files(first))
        taken = (first.popleft() for _ in range(len(first)))  # Each is freed once it is read.
        try:
            return [self._streamed(part for _, part in chain(taken, parts))]
        except (NeedsWholeTable, MayHoldTotal) as doubt:
            if _has_pipe(inputs):
                raise
            doubt.__traceback__ = None  # It holds all that was read.
            return self._again(inputs, doubt)

    def _parts(self, inputs: list[Any]) -> Iterator[NumberedPart]:
        for at, item in enumerate(inputs):
            for part in self.tidier.parts(item, self.notes):
                yield at, part

    def _streamed(self, parts: Iterable[Part]) -> Table:
        remarks = Notes(quiet=True)  # They are dropped if the input must be read again.
        table = streamed(
            parts, self.tidier, self.reduction, self.pairs_years, self.threads, remarks
        )
        self.notes.repeat(remarks)
        return table

    def _again(self, inputs: list[Any], doubt: DataError) -> list[Table]:
        """Read the inputs in the way that settles what stopped the stream."""
        if isinstance(doubt, MayHoldTotal):
            apart = {*(self.reduction.apart or ()), doubt.label}
            return self._keeping_apart(frozenset(apart)).tables(inputs)
        if isinstance(doubt, UnlikeParts) and len(inputs) > 1:
            kinds = self._by_kind(inputs)
            if len(kinds) > 1:  # Tables that will be joined must keep every label.
                reading = self._keeping_apart(None)
                return [table for alike in kinds for table in reading.tables(alike)]
        try:
            return self._whole(map(self._shaped_input, inputs))
        except TooManyRows:
            raise DataError(str(doubt)) from None

    def _keeping_apart(self, labels: frozenset[str] | None) -> "Reading":
        return replace(self, reduction=replace(self.reduction, apart=labels))

    def _by_kind(self, inputs: list[Any]) -> list[list[Any]]:
        """The inputs whose first parts are of one kind, together."""
        kinds: dict[Hashable, list[Any]] = {}
        for item in inputs:
            first_part = next(self.tidier.parts(item, self.notes))
            kind = self.tidier.shape(first_part(), Notes(quiet=True)).kind
            kinds.setdefault(kind, []).append(item)
        return list(kinds.values())

    def _with_every_label(self, inputs: list[Any]) -> list[Table]:
        try:
            return self._whole(map(self._shaped_input, inputs))
        except TooManyRows:
            raise DataError(
                f"`--by all` reads the whole input, which has over {limits.TABLE_ROWS:,} rows, the "
                "limit. Name the groups with --by, and select some with --where or --years."
            ) from None

    def _shaped_input(self, item: Any) -> Shaped:
        if isinstance(item, Result):
            return self.tidier.shape_result(item)
        return self._shaped(self.tidier.parts(item, self.notes))

    def _shaped_files(self, parts: Iterable[NumberedPart]) -> Iterator[Shaped]:
        for _, of_one_file in groupby(parts, itemgetter(0)):
            yield self._shaped(part for _, part in of_one_file)

    def _shaped(self, parts: Iterable[Part]) -> Shaped:
        return self.tidier.shape(whole_table(in_order(parts, self.threads)), self.notes)

    def _whole(self, files: Iterable[Shaped]) -> list[Table]:
        kinds: dict[Hashable, list[Shaped]] = {}
        rows = 0
        for file in files:
            rows += len(file.raw.frame)
            require_few_rows(file.raw.name, rows)
            kinds.setdefault(file.kind, []).append(file)
        return [self._tidied(shaped) for alike in kinds.values() for shaped in self._united(alike)]

    def _united(self, files: list[Shaped]) -> list[Shaped]:
        """Files of one kind as one, unless they prove to have conventions of their own."""
        if len(files) == 1 or not are_written_alike(list(map(self.tidier.clues, files))):
            return files
        return [replace(files[0], raw=end_to_end([file.raw for file in files]))]

    def _tidied(self, shaped: Shaped) -> Table:
        left_out = LeftOut()
        table = self.tidier.tidy(shaped, self.notes, left_out)
        left_out.report(self.notes)
        return table


def _has_pipe(inputs: list[Any]) -> bool:
    return any(isinstance(item, Source) and item.pipe for item in inputs)
