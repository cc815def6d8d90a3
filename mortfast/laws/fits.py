"""`fit`: mortality laws, for every group at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array, offsets_of
from mortfast.core.errors import UsageError, choose, plural
from mortfast.core.ranges import Names, Ranges, RangeSpec, parse_names, parse_pairs
from mortfast.core.results import Notes, Result
from mortfast.io.columns import Label
from mortfast.laws.catalogue import LAWS, configured, find_law
from mortfast.laws.curves import STATUSES, WINDOW_TOO_SHORT, Curves
from mortfast.laws.engine import fit_curves
from mortfast.laws.inputs import read_problem
from mortfast.laws.problems import LOSSES, Problem
from mortfast.records.request import ObservedSpec
from mortfast.table.load import TableOptions
from mortfast.table.schedules import Schedules, whole_numbers

_ABSURD_HAZARD = 100


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fits(Result):
    """One row for each group and law. `formulas` gives each law's hazard at the age x."""

    loss: str
    formulas: Mapping[str, str]
    _problem: Problem
    _curves: tuple[Curves, ...]

    def predict(self, ages: RangeSpec, width: float = 1.0) -> pd.DataFrame:
        """Each group and law's `hazard` at the exact `ages`, and `qx` over the next `width` years.

        Both come with 95% intervals. `mx` is the hazard at the middle of that interval.
        """
        if isinstance(ages, str):
            ages = Ranges.parse("ages", ages).steps(limit=130)
        at = np.ravel(np.asarray(ages if np.isscalar(ages) else list(ages), float))  # type: ignore[arg-type]
        if not ((at >= 0).all() and width > 0):
            raise UsageError("Ages cannot be negative or missing, and the width must be positive.")
        groups = self._problem.rows
        sizes, age = np.full(len(groups), len(at)), np.tile(at, len(groups))
        grid, parts = Schedules(groups.name, groups.labels, offsets_of(sizes), {}), []
        for found in self._curves:
            hazard, lower, upper = found.bands(age, sizes)
            rates = found.bands(age + width / 2, sizes)
            q = dict(
                zip(
                    ("qx", "qx_lower", "qx_upper"), -np.expm1(-width * np.array(rates)), strict=True
                )
            )
            labels = {
                "law": _name_of(found, len(age)),
                "status": status_names(grid.spread(found.status)),
            }
            hazards = {"hazard": hazard, "lower": lower, "upper": upper, "mx": rates[0]}
            parts.append(grid.tidy(**labels, age=whole_numbers(age), **hazards, **q).frame())
            if (absurd := hazard > _ABSURD_HAZARD).any():
                Notes().warn(
                    f"The {found.law.name} hazard passes {_ABSURD_HAZARD} a year at age "
                    f"{age[absurd].min():g}. The fit does not bear extrapolating so far."
                )
        return _interleaved(parts, grid.group)


def fit(
    table: Any,
    *,
    law: Names = "gompertz",
    loss: str | None = None,
    weights: str | None = None,
    ages: RangeSpec | None = None,
    fix: Mapping[str, float] | Names | None = None,
    free: Names | None = None,
    observed: ObservedSpec | None = None,
    pool: bool = False,
    use: str | None = None,
    threads: int | None = None,
    **options: Unpack[TableOptions],
) -> Fits:
    """Fit laws of mortality to each group's deaths.

    A group that cannot be fitted gets a `status` other than `ok`, and leaves the rest untouched.

    Args:
        table: Deaths with `exposure` or `at_risk`, rates, or a result of `hazard` or `count`.
        law: One or more of `constant`, `gompertz`, `makeham`, `kannisto`, `kannisto-makeham`,
            `beard`, `perks`, `log-quadratic`, `weibull` and `martinelle`, or `all`.
        loss: `wls`, `cloglog`, `poisson`, `binomial` or `truncated`. By default, the likelihood
            that suits the table, or `wls` if it has only rates.
        weights: `none`, `deaths`, `deaths-squared`, `exposure`, or a column.
        ages: The ages to fit, such as `"80-99"`.
        fix: Parameters to hold at a value, such as `{"k": 0.12}`.
        free: Parameters to fit though they are fixed by default: Martinelle's `alpha` and `k`.
        observed: For a count table, when deaths were recorded, such as `"1988-2005"`.
        pool: For a count table, let each group's cohorts share one law.
        use: `counts`, `qx` or `mx`, where the table has several.
        threads: By default, every core.
        options: Those of every table: see `read_table`.
    """
    names = list(LAWS) if parse_names(law) == ["all"] else parse_names(law) or [""]
    laws = configured(
        [find_law("--law", name) for name in names], parse_pairs("--fix", fix), parse_names(free)
    )
    loss = None if loss is None else choose("--loss", loss, LOSSES)
    notes = Notes()
    problem, _ = read_problem(table, options, notes, loss, weights, ages, observed, pool, use)
    fitted = tuple(fit_curves(problem, each, threads) for each in laws)
    for found in fitted:
        found.erase(found.status == WINDOW_TOO_SHORT)
        notes.say(f"{found.law.name}: hazard = {found.law.text}, by {problem.loss}.")
    warn_of_failures(fitted, problem.rows, notes)
    parts = [_table_of(found, problem) for found in fitted]
    scores = ["objective", "loglik", "aic", "bic", "ages_used", "on_bound"]
    frame = _interleaved(parts, np.arange(len(problem.rows)))
    return Fits(
        table=frame[[*frame.columns.drop(scores), *scores]] if len(parts) > 1 else frame,
        by=problem.rows.by,
        loss=problem.loss,
        formulas={each.name: each.text for each in laws},
        _problem=problem,
        _curves=fitted,
        **notes.fields(),
    )


def status_names(status: Array) -> Label:
    return Label.of_names(status, STATUSES)


def _name_of(found: Curves, size: int) -> Label:
    return Label(np.zeros(size, np.int8), pd.Index([found.law.name]))


def information_criteria(found: Curves, problem: Problem) -> dict[str, Array]:
    """With record weights, the likelihood is scaled to the information that the records hold."""
    if not problem.has_likelihood:
        return {name: np.full(len(found.status), np.nan) for name in ("loglik", "aic", "bic")}
    dispersion = 1 if problem.dispersion is None else problem.dispersion
    loglik, free = -found.objective / dispersion, len(found.law.free)
    deaths = np.maximum(problem.rows.sums(problem.rows["deaths"]) / dispersion, 1)
    return {
        "loglik": loglik,
        "aic": 2 * free - 2 * loglik,
        "bic": free * np.log(deaths) - 2 * loglik,
    }


def warn_of_failures(fitted: tuple[Curves, ...], groups: Schedules, notes: Notes) -> None:
    statuses = np.array([found.status for found in fitted])
    if statuses.any():
        numbers = np.bincount(statuses.ravel())
        causes = ", ".join(
            f"{n:,} {STATUSES[code]}" for code, n in enumerate(numbers) if code and n
        )
        notes.warn(
            f"{np.count_nonzero(statuses):,} of {plural(statuses.size, 'fit')} failed ({causes}), "
            f"in {groups.name_groups(statuses.any(axis=0))}. Pool groups, widen the ages or "
            "choose a simpler law."
        )


def _table_of(found: Curves, problem: Problem) -> pd.DataFrame:
    law = found.law
    estimates = {
        column: v for name in law.parameters for column, v in found.estimates(name).items()
    }
    flags = sum(
        (found.on_bound(name) << bit for bit, name in enumerate(law.free)), 0 * found.status
    )
    subsets = [
        ",".join(n for bit, n in enumerate(law.free) if k >> bit & 1)
        for k in range(1 << len(law.free))
    ]
    return problem.rows.per_group(
        law=_name_of(found, len(flags)),
        status=status_names(found.status),
        **estimates,
        objective=found.objective,
        **information_criteria(found, problem),
        ages_used=problem.ages_used,
        on_bound=Label.of_names(flags, subsets),
    )


def _interleaved(parts: list[pd.DataFrame], groups: Array) -> pd.DataFrame:
    """Tables with the same rows for each law, as one in which each group stays together."""
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.tile(groups, len(parts)), kind="stable")
    return pd.concat(parts, ignore_index=True).take(order).reset_index(drop=True)
