"""Any table that a law can be fitted to, as a problem."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mortfast.core.arrays import constant
from mortfast.core.errors import DataError, UsageError, plural
from mortfast.core.notes import Notes
from mortfast.core.ranges import Ranges, RangeSpec
from mortfast.fitting.covariates import Covariate, with_covariates
from mortfast.fitting.problems import Problem, default_loss, problem_of
from mortfast.kernels.scan.codes import AGES
from mortfast.records.cohorts import Cohorts, cohorts_of, reliable_rows
from mortfast.records.request import ObservedSpec
from mortfast.table.groups import with_shared_widths
from mortfast.table.load import TableOptions, load_table, select_rows
from mortfast.table.measures import COUNTS_FIRST, dispersion_of, measured, weight_columns


def read_problem(
    source: Any,
    options: TableOptions,
    notes: Notes,
    loss: str | None,
    weights: str | None = None,
    ages: RangeSpec | None = None,
    observed: ObservedSpec | None = None,
    pool: bool = False,
    use: str | None = None,
    threads: int | None = None,
    covariates: Sequence[Covariate] = (),
) -> tuple[Problem, Cohorts | None]:
    """The problem, and the cohorts behind it if the table is one that `count` made."""
    extra = weight_columns(weights)
    names = [covariate.name for covariate in covariates]
    table = load_table(source, options, notes, labels=names, numbers=extra, threads=threads)
    table.require("--covariates", *names)
    if options.get("by") is not None and (both := set(names) & set(table.group_by)):
        raise UsageError(f"{min(both)} is in both --by and --covariates. Choose one.")
    by, cohorts = [name for name in table.group_by if name not in names], None
    if names:
        table = replace(table, group_by=(*by, *names)).without_totals(names, notes)
    if "age_months" not in table or {"at_risk", "exposure"} & table.columns.keys():
        if loss == "truncated" or observed is not None or pool:
            raise UsageError(
                "--loss truncated, --observed and --pool need a table made by `count`, and "
                f"{table.name} is none."
            )
        table = with_shared_widths(table, by, notes) if names else table
        schedules, measure = measured(table, options, use, notes, COUNTS_FIRST, extra)
        problem = problem_of(
            schedules.at_ages(ages),
            measure,
            loss or default_loss(schedules, measure),
            weights,
            notes,
        )
    else:
        cohorts = cohorts_of(select_rows(table, options, notes), table.group_by, observed, notes)
        by = ["cohort"] * ("cohort" in by and not pool) + [name for name in by if name != "cohort"]
        if loss in (None, "truncated"):
            if weights not in (None, "none"):
                raise UsageError(
                    "The truncated likelihood takes no --weights. Count with --weighted instead."
                )
            problem = truncated_problem(cohorts, ages, notes)
        else:
            rows = reliable_rows(cohorts, False, notes)
            problem = problem_of(rows.at_ages(ages), "counts", str(loss), weights, notes)
    if names and not problem.has_likelihood:
        raise UsageError(
            "--covariates needs counts, no --weights, and --loss poisson, binomial or truncated."
        )
    if names or cohorts:
        problem = with_covariates(problem, covariates, notes).joined(by)
    return problem, cohorts


def truncated_problem(cohorts: Cohorts, ages: RangeSpec | None, notes: Notes) -> Problem:
    """Each cohort over its own window. This likelihood needs no number at risk."""
    first, last = cohorts.seen_from, cohorts.seen_to
    if ages is not None:
        wanted = Ranges.parse("--ages", ages)
        if len(wanted.steps(AGES / 12)) != len(
            np.arange(wanted.low, min(wanted.high, AGES / 12) + 1e-9)
        ):
            raise UsageError("The truncated likelihood needs --ages without gaps, such as 80-100.")
        first = np.maximum(first, int(12 * np.ceil(wanted.low)))
        last = np.minimum(last, int(12 * min(np.floor(wanted.high), AGES) + 11))
    rows = cohorts.months(first, last)
    used = rows["deaths"].sum()
    if used == 0:
        raise DataError(
            f"{rows.name} has no deaths at the ages that are both chosen and fully seen. "
            "Check --ages, --cohorts and --observed."
        )
    left = cohorts.deaths["deaths"].sum() - used
    notes.say(
        f"Used {plural(used, 'weighted ' * ('deaths_variance' in rows) + 'death')} at the ages "
        f"chosen and fully seen, and left out {left:,.0f}."
    )
    rows = rows.with_columns(size=rows.group.astype(float), weight=constant(1, len(rows.group)))
    return Problem(rows, "truncated", dispersion=dispersion_of(rows))
