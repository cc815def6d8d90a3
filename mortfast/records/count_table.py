"""Counts, as the tidy table that users see."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mortfast.io.columns import Label, require_no_clash
from mortfast.kernels.scan import codes
from mortfast.records.cells import Cells
from mortfast.records.coverage import Coverage
from mortfast.records.deaths import Lexis
from mortfast.records.request import Request
from mortfast.table.codes import first_rows, group_rows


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
    deaths = lexis.deaths[kept].astype(np.int64)
    columns = {"cohort": cohort, "age_months": ages, "deaths": deaths}
    return pd.DataFrame({**columns, "seen_from": seen_from, "seen_to": seen_to}, copy=False)


def table_of_cohorts(cells: Cells, by: Mapping[str, str], coverage: Coverage) -> pd.DataFrame:
    cohorts = codes.FIRST_YEAR + np.arange(codes.YEARS, dtype=np.int32)
    sizes = np.diff(np.searchsorted(cells.keys, np.arange(codes.YEARS + 1) << codes.TIME_SHIFT))
    cohort, seen_from, seen_to = (
        np.repeat(column.astype(np.int32), sizes) for column in (cohorts, *coverage.seen(cohorts))
    )
    deaths = dict(zip(("deaths", "deaths_variance"), cells.sums, strict=False))
    columns = {
        "cohort": cohort,
        **_categories(cells.groups(by)),
        "age_months": cells.part("age"),
        **deaths,
    }
    return pd.DataFrame({**columns, "seen_from": seen_from, "seen_to": seen_to}, copy=False)


def table_of_periods(cells: Cells, by: Mapping[str, str]) -> pd.DataFrame:
    """Rows with no deaths are left out. `width` says that each row is one year of age."""
    labels, years = cells.groups(by), cells.part("time")
    ages, is_after = np.divmod(cells.part("age"), 2)
    times = Label(years, pd.RangeIndex(codes.YEARS)), Label(ages, pd.RangeIndex(codes.AGES // 12))
    rows, count = group_rows([*labels.values(), *times], len(ages))
    heads = first_rows(rows, count)
    sums = {"deaths": cells.sums[0], "deaths_after_birthday": cells.sums[0] * is_after}
    sums |= {"deaths_variance": cells.sums[1]} if len(cells.sums) > 1 else {}
    columns = {
        "year": codes.FIRST_YEAR + years[heads],
        "age": ages[heads],
        "width": np.ones(count, int),
    }
    require_no_clash(labels, {**columns, **sums})
    columns |= {
        name: np.bincount(rows, values, count).astype(values.dtype) for name, values in sums.items()
    }
    return pd.DataFrame(
        _categories({name: label[heads] for name, label in labels.items()}) | columns
    )


def _categories(labels: Mapping[str, Label]) -> dict[str, Any]:
    return {
        name: pd.Categorical.from_codes(label.codes, label.values.tolist(), validate=False)
        for name, label in labels.items()
    }
