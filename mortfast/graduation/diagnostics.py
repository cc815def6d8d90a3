"""From a graduation to its columns: q, its error, and the signs of how well it went."""

import numpy as np

from mortfast.core.arrays import Array, ratio
from mortfast.core.ranges import RangeSpec
from mortfast.core.results import Notes
from mortfast.core.threads import in_slices
from mortfast.fitting.laws import LAWS
from mortfast.fitting.problems import problem_of
from mortfast.fitting.search import fit_curves
from mortfast.graduation.settings import Graduation
from mortfast.table.conversions import q_from_m
from mortfast.table.measures import at_risk_of, has_counts, row_dispersions
from mortfast.table.schedules import Schedules


def diagnosed(
    rows: Schedules, result: Graduation, weight: Array, poisson: bool, threads: int | None
) -> dict[str, Array]:
    """The columns of the result, from `qx` on. It overwrites the graduation's arrays.

    A slice of the groups at a time stays in the cache, which halves the time of a large table.
    """
    copied = [n for n in ("width", "deaths", "exposure", "at_risk", "deaths_variance") if n in rows]
    names = ["qx_observed", "ratio", "residual", *copied]
    out = dict(zip(names, np.empty((len(names), len(weight))), strict=True))
    rows = rows.with_columns(weight=weight, fitted=result.fitted, variance=result.variance)

    def work(first: int, stop: int) -> None:
        part = rows.part(first, stop)
        at = slice(rows.offsets[first], rows.offsets[stop])
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            qx, scale = (
                _from_log_rates(part)
                if poisson
                else (part["fitted"], _scales(part, result.scale[first:stop]))
            )
            scale *= part["variance"]
            np.sqrt(scale, out=result.variance[at])
            np.divide(qx[1:], qx[:-1], out=out["ratio"][at][1:])
        out["ratio"][at][part.firsts] = np.nan
        np.subtract(part["qx"], qx, out=out["residual"][at])
        result.fitted[at], out["qx_observed"][at] = qx, part["qx"]
        for name in copied:
            out[name][at] = part[name]

    in_slices(work, len(rows), threads, grain=2048)
    return {
        "qx": result.fitted,
        "qx_observed": out.pop("qx_observed"),
        "qx_se": result.variance,
        **out,
    }


def _from_log_rates(rows: Schedules) -> tuple[Array, Array]:
    """q, and the square of its derivative by the log rate."""
    rate, width = np.exp(rows["fitted"]), rows["width"]
    qx = q_from_m(rate, rows["age"], width)
    return qx, (rate * width * np.where(width > 1, 1 - qx, (1 - qx / 2) ** 2)) ** 2


def _scales(rows: Schedules, estimated: Array) -> Array:
    """Weight times variance: binomial where the counts are known, and otherwise as estimated."""
    if not has_counts(rows):
        return rows.spread(estimated)
    qx, weight, at_risk = rows["fitted"], rows["weight"], at_risk_of(rows)
    usual = ratio(rows.sums(weight), rows.sums(np.where(weight > 0, at_risk, 0)))
    per_person = np.where(weight > 0, weight / at_risk, rows.spread(usual))
    return per_person * abs(qx * (1 - qx)) * row_dispersions(rows)


def gompertz_ratios(rows: Schedules, ages: RangeSpec, notes: Notes) -> Array:
    problem = problem_of(rows.at_ages(ages, "--gompertz"), "qx", "cloglog", None, notes)
    curves = fit_curves(problem, LAWS["gompertz"], None)
    return rows["qx"] / -np.expm1(-curves.over_rows(rows["age"], rows["width"], rows.sizes)[0])
