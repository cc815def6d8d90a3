"""Count tables as problems for the truncated likelihood, which needs no number at risk."""

from dataclasses import replace

import numpy as np

from mortfast.cohorts.seen import Cohorts, cohort_first
from mortfast.core.errors import DataError, UsageError, plural
from mortfast.core.ranges import Ranges, RangeSpec
from mortfast.core.results import Notes
from mortfast.kernels.codes import AGES
from mortfast.laws.problems import Problem
from mortfast.table.codes import first_rows
from mortfast.table.measures import dispersion_of
from mortfast.table.schedules import Schedules


def truncated_problem(
    cohorts: Cohorts, pool: bool, ages: RangeSpec | None, notes: Notes
) -> Problem:
    """If `pool`, a group's cohorts share one law, though each keeps its own window."""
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
    rows = rows.with_columns(
        middle=rows["age"] + rows["width"] / 2,
        size=rows.group.astype(float),
        weight=np.ones(len(rows.group)),
    )
    rows = _sharing(rows) if pool else cohort_first(rows)
    return Problem(rows, "truncated", dispersion=dispersion_of(rows))


def _sharing(rows: Schedules) -> Schedules:
    by = [name for name in rows.by if name != "cohort"]
    groups, count = rows.regroup(by)
    heads, labels = first_rows(groups, count), rows.labels_of(by, groups, count)
    return replace(rows, labels=labels, offsets=np.append(rows.offsets[heads], rows.offsets[-1]))
