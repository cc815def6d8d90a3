"""Counts, as the tidy table that users see."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array
from mortfast.core.threads import in_slices
from mortfast.kernels.scan import codes
from mortfast.kernels.scan.cells import unpack_keys
from mortfast.records.cells import Cells
from mortfast.records.coverage import Coverage
from mortfast.records.request import Request
from mortfast.records.sexes import SEXES
from mortfast.records.tally import Lexis


def table_of_lexis(lexis: Lexis, request: Request, coverage: Coverage) -> pd.DataFrame:
    kept = lexis.deaths > 0
    kept[:, : 12 * request.min_age] = False
    if request.cohorts:
        kept[~request.cohorts.contains(lexis.cohorts)] = False
    sizes = np.count_nonzero(kept, axis=1)
    cohort, seen_from, seen_to = (
        np.repeat(column.astype(np.int32), sizes)
        for column in (lexis.cohorts, *coverage.seen(lexis.cohorts))
    )
    ages = np.broadcast_to(np.arange(codes.AGES, dtype=np.int32), kept.shape)[kept]
    return _frame((cohort, ages, seen_from, seen_to), {}, (lexis.deaths[kept].astype(np.int64),))


def table_of_cells(
    cells: Cells, names: Mapping[str, str], coverage: Coverage, threads: int
) -> pd.DataFrame:
    """`names` maps each grouping role to the name of its column."""
    seen = np.array(coverage.seen(codes.FIRST_YEAR + np.arange(codes.YEARS)), np.int32)
    numbers = np.empty((4, len(cells.keys)), np.int32)
    positions = np.empty((3, len(cells.keys)), np.int32 if cells.region_bits else np.int16)

    def unpack(first: int, stop: int) -> None:
        unpack_keys(cells.keys, cells.region_bits, seen, numbers, positions, first, stop)

    in_slices(unpack, len(cells.keys), threads, grain=1 << 18)
    texts = {"sex": list(SEXES), **cells.labels}
    of_role = dict(zip(("sex", "state", "region"), positions, strict=True))
    labels = {name: _categorical(of_role[role], texts[role]) for role, name in names.items()}
    return _frame(tuple(numbers), labels, cells.sums)


def _categorical(positions: Array, texts: list[str]) -> pd.Categorical:
    return pd.Categorical.from_codes(positions, texts, validate=False)


def _frame(
    numbers: tuple[Array, ...], labels: Mapping[str, pd.Categorical], sums: tuple[Array, ...]
) -> pd.DataFrame:
    cohort, ages, seen_from, seen_to = numbers
    deaths = dict(zip(("deaths", "deaths_variance"), sums, strict=False))
    columns = {"cohort": cohort, **labels, "age_months": ages, **deaths}
    return pd.DataFrame({**columns, "seen_from": seen_from, "seen_to": seen_to}, copy=False)
