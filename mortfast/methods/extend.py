"""Carry a table on to the highest ages, by a law or by the NCHS rule of Wilkin 1981, section IV.

Under that rule, q(x + 1)/q(x) − 1 = 0.9·(q(x)/q(x − 1) − 1).
"""

from dataclasses import dataclass
from typing import Literal, Unpack

import numpy as np

from mortfast.core.arguments import Inputs, Use, public
from mortfast.core.arrays import Array, positions_within
from mortfast.core.errors import DataError, UsageError
from mortfast.core.notes import Notes
from mortfast.core.ranges import RangeSpec
from mortfast.fitting.curves import STATUSES
from mortfast.fitting.law import Law
from mortfast.fitting.law_options import Fixed, Limits, Starts, choose_law
from mortfast.fitting.problems import default_loss, problem_of
from mortfast.fitting.search import fit_curves
from mortfast.io.columns import Label
from mortfast.result import Result
from mortfast.table.load import TableOptions
from mortfast.table.match import rows_at
from mortfast.table.q_tables import q_table, read_q
from mortfast.table.schedules import Schedules

_OLD_AGE, _SLOW_RATIO, _DECAY = 85, 1.04, 0.9  # As in the US life tables of 1979-81.
_FITTED_YEARS = 20  # Enough to fix a slope, and few enough for one law to hold.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Extended(Result):
    """`qx_source` tells the observed rates from those of the method."""

    _figure = "tables.extended"


@public
def extend(
    table: Inputs,
    *,
    method: str = "nchs",
    from_age: float | None = None,
    to_age: float = 110,
    fit_ages: RangeSpec | None = None,
    loss: Literal["wls", "cloglog", "poisson", "binomial"] | None = None,
    start: Starts = None,
    bounds: Limits = None,
    fix: Fixed = None,
    use: Use = None,
    **options: Unpack[TableOptions],
) -> Extended:
    """Replace or continue each group's q at the highest ages, year by year.

    Args:
        table: Rates, or deaths with `exposure` or `at_risk`.
        method: `nchs`, under which each rise in q is 0.9 of the one before, or a law of `fit`.
        from_age: The first age that takes the new q. By default, the one after the table's last
            or, under `nchs`, after the first from 85 on at which q rises by less than 4%.
        to_age: The last age.
        fit_ages: The ages on which a law is fitted. By default, the 20 years before `from_age`.
        loss: As for `fit`.

    Example:
        >>> int(mortfast.extend("example:us-1979-81", from_age=97, to_age=115).table["age"].max())
        115

        $ mortfast extend example:us-1979-81 --method kannisto --from-age 100 --to-age 120
    """
    notes, is_nchs = Notes(), method.strip().lower() == "nchs"
    law = None if is_nchs else choose_law(method, fix, start, bounds, option="--method")
    method = law.name if law else "nchs"
    if not (from_age or 0) <= to_age <= 150:
        raise UsageError("--to-age must lie between --from-age and 150.")
    if is_nchs and any(given is not None for given in (fit_ages, loss, fix, start, bounds)):
        raise UsageError(
            "--fit-ages, --loss, --fix, --start and --bounds are for a law. Name one with --method."
        )
    schedules, measure = read_q(table, options, use, notes)
    closed = schedules.keep(
        np.isfinite(schedules["width"])
        & (schedules.running_sums(schedules["qx"] < 1, backward=True) > 0)
    )
    head = closed.keep(_before_extension(closed, method, from_age) & (closed["age"] <= to_age))
    if (head.sizes < 2).any():
        raise DataError(
            f"{schedules.name} has fewer than two ages to extend from in "
            f"{schedules.name_groups(head.sizes < 2)}. Raise --from-age."
        )
    first = (head["age"] + head["width"])[head.lasts]
    if from_age is not None and (first <= from_age - 1).any():
        raise DataError(
            f"{schedules.name} ends at age {first.min():g}, before --from-age {from_age:g}. Lower "
            "it."
        )
    tail = head.on_grid(first, np.maximum(np.floor(to_age - first + 0.1) + 1, 0).astype(int))
    if law is None:
        qx = _nchs(head, tail, notes)
    else:
        recent = head.keep(head["age"] >= head.spread(first) - _FITTED_YEARS)
        qx = _fitted(
            recent if fit_ages is None else closed.at_ages(fit_ages, "--fit-ages"),
            measure,
            tail,
            law,
            loss,
            notes,
        )
    notes.say(
        f"Extended by {method} from age "
        f"{np.median(first):g}{' at the median' * bool(np.ptp(first))}."
    )
    rows = head.with_columns(new=0 * head["age"]).followed_by(
        tail.with_columns(qx=qx, new=np.ones(len(qx)))
    )
    at = rows_at(closed, rows.group, rows["age"])
    observed = np.where(
        (at >= 0) & (closed["width"][at] == rows["width"]), closed["qx"][at], np.nan
    )
    source = Label.of_names(rows["new"].astype(int), ["observed", method])
    return Extended(
        table=q_table(rows, qx_observed=observed, qx_source=source), by=rows.by, **notes.fields()
    )


def _before_extension(rows: Schedules, method: str, from_age: float | None) -> Array:
    if from_age is not None or method != "nchs":
        return rows["age"] < (np.inf if from_age is None else from_age)
    slow = (rows["age"] >= _OLD_AGE) & (rows["qx"] < _SLOW_RATIO * rows.previous(rows["qx"]))
    return rows.running_sums(slow) - slow == 0


def _nchs(head: Schedules, tail: Schedules, notes: Notes) -> Array:
    last, before = head.lasts, head.lasts - 1
    usable = (
        (head["qx"][before] > 0)
        & (head["qx"][last] > 0)
        & (abs(head["age"][last] - head["age"][before] - 1) < 1e-6)
    )
    if not usable.all():
        raise DataError(
            "The nchs rule needs a positive q at the two single ages before it starts, which "
            f"{head.name_groups(~usable)} of {head.name} lacks. Graduate first, or choose a law."
        )
    rise = head["qx"][last] / head["qx"][before] - 1
    steps = np.log1p(tail.spread(rise) * _DECAY ** (positions_within(tail.sizes) + 1))
    qx = tail.spread(head["qx"][last]) * np.exp(tail.running_sums(steps))
    if (odd := (tail.sizes > 0) & ((rise < 0) | (tail.sums(qx > 1) > 0))).any():
        notes.warn(
            f"The extension of {head.name_groups(odd)} falls with age, or is held at q = 1. The "
            "rule suits graduated rates: graduate first, or choose another --from-age."
        )
    return np.minimum(qx, 1)


def _fitted(
    rows: Schedules, measure: str, tail: Schedules, law: Law, loss: str | None, notes: Notes
) -> Array:
    loss = loss or default_loss(rows, measure)
    curves = fit_curves(problem_of(rows, measure, loss, None, notes), law, None)
    hazard, _ = curves.hazards(tail["age"] + 0.5, tail.sizes)
    if not curves.ok.all():
        status = STATUSES[curves.status[~curves.ok][0]]
        problem = f"The {law.name} fit failed ({status}) for {rows.name_groups(~curves.ok)}"
        if not curves.ok.any():
            raise DataError(f"{problem} of {rows.name}. Widen --fit-ages, or choose a simpler law.")
        notes.warn(f"{problem}, whose new q are left empty.")
    return np.where(tail.spread(curves.ok), -np.expm1(-hazard), np.nan)
