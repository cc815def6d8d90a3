"""Any table that a law can be fitted to, as a problem."""

from typing import Any

from mortfast.cohorts.hazards import pooled, reliable_rows
from mortfast.cohorts.seen import Cohorts, cohort_first, cohorts_of
from mortfast.core.errors import UsageError
from mortfast.core.ranges import RangeSpec
from mortfast.core.results import Notes
from mortfast.laws.problems import WEIGHTS, Problem, default_loss, problem_of
from mortfast.laws.truncation import truncated_problem
from mortfast.records.request import ObservedSpec
from mortfast.table.load import TableOptions, load_table, select_rows
from mortfast.table.measures import COUNTS_FIRST, measured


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
) -> tuple[Problem, Cohorts | None]:
    """The problem, and the cohorts behind it if the table is one that `count` made."""
    extra = [] if weights is None or weights in WEIGHTS else [weights]
    table = load_table(source, options, notes, numbers=extra, threads=threads)
    if "age_months" not in table or {"at_risk", "exposure"} & table.columns.keys():
        if loss == "truncated" or observed is not None or pool:
            raise UsageError(
                "--loss truncated, --observed and --pool need a table made by `count`, and "
                f"{table.name} is none."
            )
        found, measure = measured(table, options, use, notes, COUNTS_FIRST, extra)
        loss = loss or default_loss(found, measure)
        return problem_of(found.at_ages(ages), measure, loss, weights, notes), None

    table = select_rows(table, options, notes)
    pool = pool or "cohort" not in table.group_by
    cohorts = cohorts_of(table, table.group_by, observed, notes)
    if loss in (None, "truncated"):
        if weights not in (None, "none"):
            raise UsageError(
                "The truncated likelihood takes no --weights. Count with --weighted instead."
            )
        return truncated_problem(cohorts, pool, ages, notes), cohorts
    rows = reliable_rows(cohorts, False, notes)
    rows = pooled(rows) if pool else cohort_first(rows)
    return problem_of(rows.at_ages(ages), "counts", str(loss), weights, notes), cohorts
