"""`life_table`: period life tables, for every group at once."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from mortfast.core.ranges import RangeSpec
from mortfast.core.results import Notes, Result
from mortfast.fitting.choosing import Limits, Values
from mortfast.lifetables.building import Conventions, life_tables_of
from mortfast.lifetables.smoothing import (
    Overrides,
    fit_old_ages,
    fitted_tails,
    smoothing_of,
)
from mortfast.table.load import TableOptions, load_table
from mortfast.table.measures import RATES_FIRST, measured


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LifeTables(Result):
    """One row for each group and age. If smoothed, `qx_observed` and `ex_observed` are without."""

    _first_rows: pd.DataFrame | None = None


def life_table(
    table: Any,
    *,
    smooth: str = "none",
    ages: RangeSpec | None = None,
    a0: str | float | None = None,
    closing: str = "constant",
    radix: float = 100_000,
    law: str | None = None,
    start: Values | None = None,
    bounds: Limits | None = None,
    fix: Values | None = None,
    fit_ages: RangeSpec | None = None,
    from_age: float | None = None,
    to_age: float | None = None,
    use: str | None = None,
    threads: int | None = None,
    **options: Unpack[TableOptions],
) -> LifeTables:
    """Build a life table for each group, from counts, `mx` or `qx`, at single or grouped ages.

    Intervals for `ex` need counts.

    Args:
        table: Deaths with `exposure`, `population` or `at_risk`, or rates.
        smooth: At old ages: `none`, `scb`, `scb-paper` or `hmd`.
        ages: The ages to keep, such as `"65-100"`.
        a0: `andreev-kingkade`, `coale-demeny`, `scb`, `half` or a number. By default, the
            preset's, or else the first.
        closing: For a table with no open age group: `constant` continues the last rate, and
            `truncate` has all die at the last age.
        radix: The number alive at the first age.
        law: A law or a formula of `fit`, in place of the preset's.
        start: Its starting values, as for `fit`.
        bounds: Its bounds, as for `fit`.
        fix: Parameters of the law to hold at a value.
        fit_ages: The ages to fit, in place of the preset's.
        from_age: The first age that takes the fitted rate.
        to_age: The open age at which a smoothed table ends.
        use: `qx`, `mx` or `counts`, where the table has several.
        threads: By default, every core.
        options: Those of every table: see `read_table`.
    """
    notes = Notes()
    smoothing = smoothing_of(
        smooth,
        Overrides(
            law=law,
            start=start,
            bounds=bounds,
            fix=fix,
            fit_ages=fit_ages,
            from_age=from_age,
            to_age=to_age,
        ),
    )
    conventions = Conventions.of(a0, closing, radix, smoothing)
    preference = ("counts",) if smoothing else RATES_FIRST
    found, measure = measured(
        load_table(table, options, notes, threads=threads), options, use, notes, preference
    )
    found = found.only_ages(ages, notes)
    tails = None
    if smoothing:
        notes.say(str(smoothing))
        curves = fit_old_ages(found, measure, smoothing, threads, notes)
        if not curves.ok.all():
            notes.warn(f"The fit failed for {found.name_groups(~curves.ok)}, left unsmoothed.")
        tails = fitted_tails(found, curves, np.arange(len(found)), ["fitted"], smoothing, notes)
    tables, firsts = life_tables_of(found, measure, conventions, tails, threads, notes)
    return LifeTables(table=tables, by=found.by, _first_rows=firsts, **notes.fields())
