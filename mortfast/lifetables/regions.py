"""`regional_life_tables`: small regions take their old-age rates from larger ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from mortfast.core.arrays import Array, offsets_of
from mortfast.core.errors import DataError, UsageError, listing
from mortfast.core.ranges import Names, Ranges, RangeSpec, parse_names
from mortfast.core.results import Notes
from mortfast.laws.curves import Curves
from mortfast.lifetables.building import Conventions, life_table_frame
from mortfast.lifetables.observed import observed_rates
from mortfast.lifetables.smoothing import (
    Overrides,
    Smoothing,
    first_fitted_ages,
    fit_old_ages,
    smoothed,
    smoothing_of,
)
from mortfast.lifetables.tables import LifeTables
from mortfast.tables.columns import COUNTS
from mortfast.tables.grouping import first_rows
from mortfast.tables.loading import TableOptions, load_table
from mortfast.tables.measures import exposure_of, measured
from mortfast.tables.schedules import Schedules
from mortfast.tables.scheduling import merge_groups
from mortfast.tables.table import Table
from mortfast.tables.vocabulary import label_key


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegionalLifeTables(LifeTables):
    """`region` names the regions' column, and `qx_source` says whose fit each old-age q is."""

    region: str


def regional_life_tables(
    table: Any,
    *,
    region: str = "region",
    parent: str | None = None,
    own_fit: Names | None = None,
    own_fit_above: float | None = None,
    smooth: str = "scb",
    ages: RangeSpec | None = None,
    a0: str | float | None = None,
    closing: str = "constant",
    radix: float = 100_000,
    law: str | None = None,
    fix: Mapping[str, float] | Names | None = None,
    fit_ages: RangeSpec | None = None,
    from_age: float | None = None,
    to_age: float | None = None,
    use: str | None = None,
    **options: Unpack[TableOptions],
) -> RegionalLifeTables:
    """Build each region's life table, with old-age rates fitted to its parent region.

    Years are pooled if `by` leaves them out. A fit that fails falls back to the next larger
    area, with a warning. The other arguments are those of `life_table`, but the fit is by
    default on ages 80 to 100, and used from 90.

    Args:
        table: Deaths with `exposure` or `population`, by region and age.
        region: The column of regions.
        parent: The column of the larger regions that they lie in. By default, the whole country.
        own_fit: Regions large enough for a fit of their own. They still count in their parents.
        own_fit_above: A mean population above which every region gets its own fit.
    """
    notes = Notes()
    overrides = Overrides(law=law, fix=fix, fit_ages=fit_ages, from_age=from_age, to_age=to_age)
    smoothing = smoothing_of(smooth, overrides, regional=True)
    conventions = Conventions.of(a0, closing, radix, smoothing)
    if region == parent:
        raise UsageError("--region and --parent must name different columns.")
    places = [region] if parent is None else [region, parent]
    rows = load_table(table, options, notes, labels=places)
    for name, option in zip(places, ("--region", "--parent"), strict=False):
        if name not in rows.labels:
            raise DataError(
                f"{rows.name} has no column {name}. It has: {listing(rows.headers, 20)}. Name one "
                f"with {option}."
            )
    if parent is not None:
        _require_one_parent(rows, region, parent)
    by = [name for name in rows.by if name not in places]
    found, measure = measured(replace(rows, by=(*places, *by)), options, use, notes, ("counts",))
    found = found.only_ages(ages, notes)
    observed, fitted = observed_rates(found, measure, conventions.a0), None
    donors: list[str] = []
    if smoothing:
        notes.say(str(smoothing))
        large = _named(found, region, own_fit)
        if own_fit_above is not None:
            large |= _populations(found, region, _years_covered(rows, options)) > own_fit_above
        curves, which, donors = _handed_down(found, measure, places, large, smoothing, notes)
        fitted = smoothed(
            observed, curves, first_fitted_ages(found, smoothing), smoothing, notes, which
        )
    frame = life_table_frame(observed, conventions, notes, fitted, donors)
    return RegionalLifeTables(table=frame, by=found.by, region=region, **notes.fields())


def _require_one_parent(table: Table, region: str, parent: str) -> None:
    regions, parents = table.labels[region], table.labels[parent]
    usual = parents.codes[first_rows(regions.codes, len(regions.categories))]
    if (strays := usual[regions.codes] != parents.codes).any():
        row = int(np.argmax(strays))
        raise DataError(
            f"{table.name}: {region} {regions[row]} lies in both {parent} "
            f"{parents.categories[usual[regions.codes[row]]]} and {parent} {parents[row]}. Give "
            f"it one {parent} in every row."
        )


def _named(found: Schedules, region: str, own_fit: Names | None) -> Array:
    if own_fit is None:
        return np.zeros(len(found), bool)
    which, regions = pd.factorize(found.labels[region])
    keys = [label_key(label) for label in regions]
    wanted = {label_key(name): name for name in parse_names(own_fit)}
    if absent := [name for key, name in wanted.items() if key not in keys]:
        raise DataError(
            f"--own-fit names {listing(absent)}, but {found.name} has no such {region}. Check the "
            "codes."
        )
    return np.isin(keys, list(wanted))[which]


def _years_covered(table: Table, options: TableOptions) -> int:
    if "year" not in table:
        return 1
    years = table.select("year", options.get("years")).labels["year"].unique()
    paired = (
        "exposure" not in table
        and options.get("population_at") != "mid"
        and options.get("years") is None
    )
    return max(len(Ranges.parse("year", map(str, years)).steps()) - paired, 1)  # type: ignore[arg-type]


def _populations(found: Schedules, region: str, years: int) -> Array:
    """The mean population of each group's region."""
    regions, count = found.regroup([region])
    exposure = found.sums(np.nan_to_num(exposure_of(found), posinf=0))
    exposure *= ~found.totals(name for name in found.by if name != region)
    return np.bincount(regions, exposure, count)[regions] / years


def _handed_down(
    found: Schedules,
    measure: str,
    places: list[str],
    large: Array,
    smoothing: Smoothing,
    notes: Notes,
) -> tuple[Curves, Array, list[str]]:
    """Each region's curve, the number of the fit that it is, and the names of all the fits."""
    old = found.at_ages(smoothing.fit_ages, "--fit-ages")
    by = [name for name in found.by if name not in places]
    parts = old.keep(old.spread(~old.totals(places)))
    # From the smallest area to the largest: its schedules, and each region's place among them.
    levels = [(old.keep_groups(large), np.where(large, np.cumsum(large) - 1, -1))]
    for labels in ([*places[1:], *by], by)[2 - len(places) :]:
        levels.append((merge_groups(parts, labels, COUNTS), old.regroup(labels)[0]))
    areas = [area for area, _ in levels]
    columns = {name: np.concatenate([area[name] for area in areas]) for name in old.columns}
    sizes = np.concatenate([area.sizes for area in areas])
    stacked = Schedules(old.name, pd.DataFrame(index=range(len(sizes))), offsets_of(sizes), columns)
    curves = fit_old_ages(stacked, measure, smoothing, notes)

    which, names = np.full(len(found), -1), list[str]()
    for (area, members), place, fallback in zip(
        levels, [*places, None], [*places[1:], "the whole country", None], strict=True
    ):
        ok = curves.ok[len(names) : len(names) + len(area)]
        waiting = np.flatnonzero((which < 0) & (members >= 0))
        fits = ok[members[waiting]]
        if not fits.all():
            failed = np.isin(np.arange(len(area)), members[waiting[~fits]])
            outcome = (
                f"the fit of {fallback} is used" if fallback else "its regions are left unsmoothed"
            )
            notes.warn(f"The fit failed for {area.name_groups(failed)}, so {outcome}.")
        chosen = waiting[fits] if place else waiting
        which[chosen] = len(names) + members[chosen]
        names += (
            [f"{place} {label}" for label in area.labels[place]]
            if place
            else ["country"] * len(area)
        )
    return curves.take(which), which, names
