"""`standardize`: directly age-standardized death rates."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from scipy.special import gammaincinv

from mortfast.core.arrays import Array, ratio
from mortfast.core.errors import plural
from mortfast.core.ranges import Ranges, RangeSpec
from mortfast.core.results import Notes, Result
from mortfast.table.load import TableOptions
from mortfast.table.match import require_partners, rows_covering
from mortfast.table.measures import central_rates, exposure_of, has_counts, row_dispersions
from mortfast.table.schedules import Schedules
from mortfast.trends.standards import read_standard
from mortfast.trends.values import load_values, valued


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Standardized(Result):
    """One `rate` for each group. Its interval, Fay and Feuer's, needs counts."""


def standardize(
    table: Any,
    *,
    standard: Any = "us2000",
    standard_column: str | None = None,
    value: str | None = None,
    ages: RangeSpec | None = None,
    per: float = 1,
    **options: Unpack[TableOptions],
) -> Standardized:
    """Weight each group's death rates by a standard population, over the ages that it has.

    Args:
        table: Deaths with `exposure` or `population`, or rates in any unit.
        standard: `us1940`, `us1970`, `us1980`, `us2000`, `us2000-single-age`, `who`,
            `who-single-age`, `segi`, `esp1976`, `esp2013`, or a table of `age` and `population`,
            which may differ by `sex`.
        standard_column: The column of that table to use.
        value: The column of rates, or `counts`. By default `mx`, `rate`, `qx` or the counts.
        ages: The ages to keep.
        per: A multiplier, such as 100000.
        options: Those of every table: see `read_table`.
    """
    notes = Notes()
    rows = load_values(table, value, options, notes)
    rows.require("standardization", "age")
    found, name = valued(rows, value, ("mx", "rate", "qx"), options, notes)
    oldest = found["age"].max()
    found = found.only_ages(ages, notes)
    found.require_no_gaps()
    rates = central_rates(found, "qx") if name == "qx" else found["value"]
    weight, unit = _weights(
        found, read_standard(standard, standard_column, notes), found["age"].max() < oldest, notes
    )
    terms = np.where(weight == 0, 0, weight * rates)
    if has_counts(found) and name == "counts":
        terms = unit * found["deaths"]
    found.refuse(
        np.isnan(terms),
        "the rate is unknown, for want of a value or a population. Fill it in, group the ages, "
        "or leave it out with --ages.",
    )
    rate = found.sums(terms)
    if name in ("counts", "mx", "qx"):
        notes.say(f"The rate is in deaths for every {plural(per, 'person-year')}: see --per.")
    lower = upper = np.full(len(rate), np.nan)
    if has_counts(found) and name in ("counts", "mx", "qx"):
        unit = unit * row_dispersions(found)
        lower, upper = _fay_feuer(
            rate, found.sums(unit * terms), np.maximum.reduceat(unit, found.firsts)
        )
    frame = found.per_group(rate=per * rate, lower=per * lower, upper=per * upper)
    return Standardized(table=frame, by=found.by, **notes.fields())


def _weights(
    found: Schedules, standard: Schedules, is_cut: bool, notes: Notes
) -> tuple[Array, Array]:
    """Each row's share of the standard, and that of one death in it.

    A row may span several of the standard's groups. Rows within one share it by their exposure.
    """
    partners = require_partners(found, standard, strictly=True)
    groups = found.spread(partners)
    start, end = found["age"], found["age"] + found["width"]
    first = rows_covering(standard, groups, start)
    last = rows_covering(standard, groups, end - 1e-3)
    opens, closes = abs(standard["age"][first] - start) < 1e-4, standard["end"][last] <= end + 1e-4
    unmarked = np.isinf(standard["end"][last[found.lasts]]) & ~closes[found.lasts]
    if unmarked.any() and not is_cut:
        closes[found.lasts] |= unmarked
        notes.say(
            f"The table ends at {end.max():g} with no open group, and is taken to hold all the "
            "oldest."
        )
    misfit = (first < 0) | ((first != last) & ~(opens & closes))
    misfit[found.firsts] |= ~opens[found.firsts]
    misfit[found.lasts] |= ~closes[found.lasts]
    limits = ", ".join(f"{age:g}" for age in standard["age"][: standard.sizes[0]][-8:])
    found.refuse(
        misfit,
        f"the age group does not fit those of the standard, which start at ..., {limits}. Regroup "
        "the ages, or choose another --standard.",
    )
    cumulative = np.append(0, np.cumsum(standard["weight"]))
    population = cumulative[last + 1] - cumulative[first]
    covered = found.sums(population * opens)
    share = covered / standard.sums(standard["weight"])[partners]
    if np.ptp(start[found.firsts]) or np.ptp(np.minimum(standard["end"][last[found.lasts]], 999)):
        notes.warn(
            "The groups cover different ages, so their rates cannot be compared: see "
            f"{found.name_groups(share < share.max())}. Choose common ones with --ages."
        )
    elif share.min() < 1 - 1e-9:
        notes.say(
            f"The rate is for ages {Ranges(((start.min(), end.max() - 1),))} alone, with the "
            "standard rescaled to them."
        )
    population /= found.spread(covered)
    cells = np.cumsum(opens) - 1
    if "exposure" not in found and not has_counts(found):
        found.refuse(
            ~opens,
            "the standard's age group holds several rows, whose rates cannot be combined without "
            "exposure. Add it, or choose a standard by single ages.",
        )
        return population, np.full(len(start), np.nan)
    exposure = exposure_of(found)
    unit = ratio(population, np.bincount(cells, exposure)[cells])
    return unit * exposure, unit


def _fay_feuer(rate: Array, variance: Array, largest: Array) -> tuple[Array, Array]:
    lower = np.where(
        rate > 0, gammaincinv(ratio(rate**2, variance, 1), 0.025) * ratio(variance, rate, 0), 0
    )
    rate, variance = rate + largest, variance + largest**2
    return lower, gammaincinv(rate**2 / variance, 0.975) * variance / rate
