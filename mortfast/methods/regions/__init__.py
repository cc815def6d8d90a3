"""Life tables of small regions. Strandell and Johansson, on counties and municipalities.

A law is fitted to the old ages of each parent, and its q replace those of the parent's regions.
`topals.py` and `empirical_bayes.py` smooth every age instead.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Unpack

import numpy as np
import pandas as pd

from mortfast.core.arguments import Ages, Inputs, Threads, Use, public
from mortfast.core.arrays import Array, ratio
from mortfast.core.errors import DataError, UsageError, listing
from mortfast.core.notes import Notes
from mortfast.core.ranges import Names, Ranges, parse_names
from mortfast.io.vocabulary import label_key
from mortfast.methods.lifetable import LifeTables
from mortfast.methods.lifetable.rates import YOUNGEST_CLOSING
from mortfast.methods.lifetable.smoothing import (
    FittedRates,
    LifeTableOptions,
    Preset,
    fit_old_ages,
    fitted_tails,
    smoothing_of,
)
from mortfast.methods.lifetable.tabulate import (
    MISSING_RATE,
    Closing,
    Conventions,
    InfantRule,
    Radix,
    life_tables_of,
)
from mortfast.methods.regions.empirical_bayes import empirical_bayes
from mortfast.methods.regions.smooth_rates import SmoothRates
from mortfast.methods.regions.topals import (
    LAST_AGE,
    Fitted,
    Fitter,
    given_standards,
    graduated,
    require_whole_ages,
    topals,
)
from mortfast.table.codes import first_rows
from mortfast.table.groups import merge_groups
from mortfast.table.join import stacked
from mortfast.table.load import TableOptions, load_table
from mortfast.table.measures import exposure_of, measured, row_dispersions
from mortfast.table.roles import COUNTS
from mortfast.table.schedules import Schedules
from mortfast.table.table import Table, equals


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegionalLifeTables(LifeTables):
    """`region` names the regions' column, and `qx_source` says whose fit each old-age q is."""

    _figure = "regions.regions"
    region: str
    _shown: pd.DataFrame | None = None


@public
def regional_life_tables(
    table: Inputs,
    *,
    region: str = "region",
    parent: str | None = None,
    own_fit: Names | None = None,
    own_fit_above: float | None = None,
    smooth: Literal[Preset, "topals", "empirical-bayes"] = "scb",
    standard: Inputs | None = None,
    highlight: str | None = None,
    ages: Ages = None,
    a0: InfantRule = None,
    closing: Closing = "constant",
    radix: Radix = 100_000,
    use: Use = None,
    threads: Threads = None,
    **options: Unpack[LifeTableOptions],
) -> RegionalLifeTables:
    """Build every region's life table, with old-age rates fitted to its parent region.

    Years are pooled if `by` leaves them out. A fit that fails falls back to the next larger
    area, with a warning.

    Args:
        table: Deaths with `exposure` or `population`, by region and age.
        region: The column of regions.
        parent: The column of the larger regions that they lie in. By default, the whole country.
        own_fit: Regions large enough for a fit of their own. They still count in their parents.
        own_fit_above: A mean population above which every region gets its own fit.
        smooth: A preset of `life_table`, but fitted on ages 80 to 100 and used from 90. Or a
            method that smooths every age, of which `empirical-bayes` is best for small areas.
        standard: For those methods, the rates that areas depart from. By default, the pooled ones.
        highlight: For those methods, the region whose rates the picture shows.

    Example:
        >>> towns = "example:simulated-regions"
        >>> result = mortfast.regional_life_tables(towns, region="town", open_age=100)
        >>> result.table["qx_source"].unique().tolist()
        ['observed', 'country']

        $ mortfast regions example:simulated-regions --region town --parent county --open-age 100
    """
    notes = Notes()
    at_every_age = smooth in ("topals", "empirical-bayes")
    smoothing = smoothing_of("none" if at_every_age else smooth, options, regional=True)
    if at_every_age and (own_fit or own_fit_above is not None):
        raise UsageError(
            f"--smooth {smooth} fits every region. Leave out --own-fit and --own-fit-above."
        )
    if not at_every_age and (standard is not None or highlight is not None):
        raise UsageError(
            "--standard and --highlight go with --smooth topals or --smooth empirical-bayes."
        )
    conventions = Conventions.of(a0, closing, radix, smoothing)
    if region == parent:
        raise UsageError("--region and --parent must name different columns.")
    places = [region] if parent is None else [region, parent]
    rows = load_table(table, options, notes, labels=places, threads=threads)
    for name, option in zip(places, ("--region", "--parent"), strict=False):
        if name not in rows.labels:
            raise DataError(
                f"{rows.name} has no column {name}. It has: {listing(rows.headers, 20)}. Name one "
                f"with {option}."
            )
    if parent is not None:
        _require_one_parent(rows, region, parent)
    by = [name for name in rows.group_by if name not in places]
    schedules, measure = measured(
        replace(rows, group_by=(*places, *by)), options, use, notes, ("counts",)
    )
    schedules = schedules.only_ages(ages, notes)
    tails: FittedRates | None = None
    if at_every_age:
        fitted = _departures(_counts(schedules), places, smooth, standard, threads, notes)
        tails = SmoothRates(
            fitted, schedules.labels, int(schedules["age"].min()), conventions.a0, (smooth,)
        )
    elif smoothing:
        notes.say(str(smoothing))
        large = _named(schedules, region, own_fit)
        if own_fit_above is not None:
            large |= _populations(schedules, region, _years_covered(rows, options)) > own_fit_above
        levels = _levels(schedules.at_ages(smoothing.fit_ages, "--fit-ages"), places, large)
        areas = stacked([Table(schedules.name, {}, a.offsets, a.columns) for a, _, _ in levels])
        curves = fit_old_ages(areas, measure, smoothing, threads, notes)
        tails = fitted_tails(
            schedules, curves, *_smallest_fitted_areas(levels, curves.ok, notes), smoothing, notes
        )
    tables, firsts = life_tables_of(schedules, measure, conventions, tails, threads, notes)
    shown = None
    if isinstance(tails, SmoothRates):
        firsts = firsts.assign(
            age=tails.first_age, exposure=schedules.sums(np.nan_to_num(exposure_of(schedules)))
        )
        shown = _highlighted(schedules, tails, region, highlight, firsts["exposure"].to_numpy())
    return RegionalLifeTables(
        table=tables,
        by=schedules.by,
        region=region,
        _first_rows=firsts,
        _shown=shown,
        **notes.fields(),
    )


def _counts(rows: Schedules) -> Schedules:
    """Deaths and exposure. Weighted records count as the fewer whose errors they have."""
    deaths, exposure = rows["deaths"], exposure_of(rows)
    require_whole_ages(rows)
    if np.isnan(deaths.sum() + exposure.sum()):
        is_lost = np.isnan(deaths + exposure) & (np.fmax(deaths, exposure) > 0)
        rows.refuse(is_lost & (rows["age"] <= LAST_AGE), MISSING_RATE)
        deaths, exposure = np.nan_to_num([deaths, exposure])
    if not deaths.any():
        raise DataError(f"No one dies in {rows.name}. Check the deaths, or pool more years.")
    if "deaths_variance" in rows:
        deaths, exposure = deaths / row_dispersions(rows), exposure / row_dispersions(rows)
    return replace(
        rows,
        columns={
            "age": rows["age"],
            "width": rows["width"],
            "deaths": deaths,
            "exposure": exposure,
        },
    )


def _departures(
    rows: Schedules,
    places: list[str],
    method: str,
    standard: Inputs | None,
    threads: int | None,
    notes: Notes,
) -> Fitted:
    by, is_part = [name for name in rows.by if name not in places], ~rows.totals(places)
    (parents, count), strata = rows.regroup([*places[1:], *by]), rows.regroup(by)[0]
    stratum_of_parent = strata[first_rows(parents, count)]
    if standard is None:
        pooled = merge_groups(rows.keep(rows.spread(is_part)), [*places[1:], *by], COUNTS)
        standards, which = graduated(merge_groups(pooled, by, COUNTS)), strata
        if method == "topals" and places[1:]:
            standards, which = graduated(pooled, standards, stratum_of_parent), parents
    else:
        standards, which = given_standards(standard, rows, notes)
    about = "the pooled rates" if standard is None else "the standard"
    notes.say(
        f"Smoothing '{method}': each region departs from {about} by a broken line, to age "
        f"{LAST_AGE}."
    )
    if rows["age"].max() < YOUNGEST_CLOSING and not np.isinf(rows["width"]).any():
        notes.warn(
            f"{rows.name} ends at age {rows['age'].max():g} with no open group, so higher ages are "
            "extrapolated. If the last row holds them all, give --open-age."
        )
    if method == "topals":
        return topals(rows, standards, which, threads)
    notes.say("It narrows the differences between regions, so do not measure inequality from it.")
    tiers = [parents, stratum_of_parent] if places[1:] else [strata]
    return empirical_bayes(Fitter(rows, standards, which, threads), tiers, is_part)


def _highlighted(
    rows: Schedules, smooth: SmoothRates, region: str, name: str | None, sizes: Array
) -> pd.DataFrame:
    """One region's observed and smoothed rates, and its standard. By default it is of middling
    size."""
    regions = rows.labels[region]
    middling = regions.codes[np.argsort(sizes)[len(sizes) // 2]]
    groups = np.flatnonzero(
        regions.codes == middling if name is None else equals(region, regions, name)
    )
    if not len(groups):
        raise DataError(
            f"--highlight names {name}, but {rows.name} has no such {region}. Check the code."
        )
    own = rows.take_groups(groups)
    seen = own.tidy(
        age=own["age"] + np.minimum(own["width"], 10) / 2,
        observed=ratio(own["deaths"], exposure_of(own)),
    )
    grid = own.on_grid(
        np.full(len(own), smooth.first_age + 0.5), np.full(len(own), len(smooth.ages))
    )
    standards = smooth.fitted.standards[smooth.fitted.standard_of[groups], smooth.first_age :]
    lines = grid.tidy(
        age=grid["age"],
        mx=smooth.rates(groups).ravel(),
        standard=standards.ravel(),
        **smooth.bounds(groups),
    )
    return pd.concat([lines.frame(), seen.frame()], ignore_index=True)


def _require_one_parent(table: Table, region: str, parent: str) -> None:
    regions, parents = table.labels[region], table.labels[parent]
    usual = parents[first_rows(regions.codes, len(regions.values))[regions.codes]]
    if (strays := usual.codes != parents.codes).any():
        series = int(np.argmax(strays))
        raise DataError(
            f"{table.name}: {region} {regions.at(series)} lies in both {parent} "
            f"{usual.at(series)} and {parent} {parents.at(series)}. Give it one {parent} in every "
            "row."
        )


def _named(rows: Schedules, region: str, own_fit: Names | None) -> Array:
    regions, wanted = rows.labels[region], {label_key(n): n for n in parse_names(own_fit)}
    if not wanted:
        return np.zeros(len(rows), bool)
    present = set(map(label_key, regions.distinct().tolist()))
    if absent := [name for key, name in wanted.items() if key not in present]:
        raise DataError(
            f"--own-fit names {listing(absent)}, but {rows.name} has no such {region}. Check the "
            "codes."
        )
    return regions.matches(lambda label: label_key(label) in wanted)


def _years_covered(table: Table, options: TableOptions) -> int:
    if "year" not in table:
        return 1
    years = table.select("year", options.get("years")).labels["year"].distinct()
    paired = (
        "exposure" not in table
        and options.get("population_at") != "mid"
        and options.get("years") is None
    )
    return max(len(Ranges.parse("year", map(str, years)).steps()) - paired, 1)  # type: ignore[arg-type]


def _populations(rows: Schedules, region: str, years: int) -> Array:
    """The mean population of each group's region."""
    regions, count = rows.regroup([region])
    exposure = rows.sums(np.nan_to_num(exposure_of(rows), posinf=0))
    exposure *= ~rows.totals(name for name in rows.by if name != region)
    return np.bincount(regions, exposure, count)[regions] / years


class _Level(NamedTuple):
    """Areas of one size, the column that names them, and each region's area, or -1."""

    areas: Schedules
    column: str | None
    members: Array


def _levels(old: Schedules, places: list[str], large: Array) -> list[_Level]:
    """The regions with a fit of their own, then the parents, then the whole country."""
    region, *parent = places
    by = [name for name in old.by if name not in places]
    parts = old.keep(old.spread(~old.totals(places)))
    levels = [_Level(old.keep_groups(large), region, np.where(large, np.cumsum(large) - 1, -1))]
    for column in (*parent, None):
        labels = [column, *by] if column else by
        levels.append(_Level(merge_groups(parts, labels, COUNTS), column, old.regroup(labels)[0]))
    return levels


def _smallest_fitted_areas(
    levels: list[_Level], ok: Array, notes: Notes
) -> tuple[Array, list[str]]:
    """The number of each region's fit, that of its smallest area with one, and all their names."""
    which, names = np.full(len(levels[0].members), -1), list[str]()
    for (areas, column, members), larger in zip(levels, [*levels[1:], None], strict=True):
        waiting = np.flatnonzero((which < 0) & (members >= 0))
        fitted = ok[len(names) + members[waiting]]
        if not fitted.all():
            failed = np.isin(np.arange(len(areas)), members[waiting[~fitted]])
            outcome = "its regions are left unsmoothed"
            if larger:
                outcome = f"the fit of {larger.column or 'the whole country'} is used"
            notes.warn(f"The fit failed for {areas.name_groups(failed)}, so {outcome}.")
        chosen = waiting[fitted] if larger else waiting
        which[chosen] = len(names) + members[chosen]
        if column:
            names += [f"{column} {label}" for label in areas.labels[column].decoded()]
        else:
            names += ["country"] * len(areas)
    return which, names
