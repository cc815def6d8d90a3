"""`count`: death records to monthly counts, in one pass."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from mortfast.core.arguments import Inputs, PathLike, public
from mortfast.core.errors import DataError, UsageError, choose, listing, plural
from mortfast.core.notes import Notes, report_progress
from mortfast.core.ranges import Names, Ranges, parse_names, parse_pairs
from mortfast.core.threads import thread_count
from mortfast.io.frames import as_list
from mortfast.io.numbers import parse_decimal
from mortfast.io.output import require_writable
from mortfast.io.sources import Source, find_sources, is_path
from mortfast.io.vocabulary import sex_of
from mortfast.records.audit import Audit, audit_of
from mortfast.records.count_table import table_of_cells, table_of_lexis
from mortfast.records.coverage import Coverage, find_coverage
from mortfast.records.coverage_changes import DMF_YEARS
from mortfast.records.layouts import LAYOUTS, Layout, read_layout
from mortfast.records.pieces import Planner
from mortfast.records.repeats import Updates
from mortfast.records.request import (
    MinAge,
    RecordGroups,
    RecordOptions,
    Request,
    parse_dedupe,
    parse_min_age,
    parse_observed,
    parse_observed_ages,
    this_month,
)
from mortfast.records.roles import ROLES
from mortfast.records.sexes import read_names
from mortfast.records.states import parse_states, state_code
from mortfast.records.tally import Job
from mortfast.records.totals import Totals, count_files, dask_executor, learn_updates
from mortfast.result import Result

_GROUPS = ("sex", "state", "region")
_RESERVED = ("age_months", "deaths", "deaths_variance", "seen_from", "seen_to")
_REMOTE_PIECES = 32  # For each file, so that a small cluster stays busy.
_NOTABLE_REJECTION = 0.05  # Real registers lose well under 1% of their records.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Counts(Result):
    """Deaths by cohort, group and life span in months.

    `deaths_by_year` holds the sound records of each calendar year before any filter, and
    `formats` the formats that were read.
    """

    _figure = "cohorts.counts"
    audit: Audit
    deaths_by_year: pd.DataFrame
    deaths_by_cohort: pd.DataFrame
    formats: tuple[str, ...]


@public
def count(
    source: Inputs,
    *,
    by: RecordGroups = None,
    min_age: MinAge = None,
    **options: Unpack[RecordOptions],
) -> Counts:
    """Count death records by birth cohort and life span in calendar months.

    Args:
        source: Files, folders, globs or `-`, which may be compressed, or a table in memory.

    Example:
        >>> records = {"birth": ["1890-03-15", "1891-11-02"], "death": ["1980-07-01", "1985-01-23"]}
        >>> mortfast.count(records).table["age_months"].tolist()
        [1084, 1118]

        $ mortfast count dmf.txt --by sex --audit audit.json -o counts.csv
    """
    notes, threads = Notes(), thread_count(options.get("threads"))
    cohorts, names, updates = options.get("cohorts"), options.get("names"), options.get("updates")
    observed, audit, max_rejected = (
        options.get("observed"),
        options.get("audit"),
        options["max_rejected"],
    )
    executor, scheduler = options.get("executor"), options.get("scheduler")
    progress = options.get("progress") or partial(report_progress, "Reading")
    roles = {
        choose("--column", role, ROLES): c
        for role, c in parse_pairs("--column", options.get("columns")).items()
    }
    groups = _groups(by, roles)
    request = Request(
        by=tuple(groups),
        columns=roles,
        cohorts=None if cohorts is None else Ranges.parse("--cohorts", cohorts),
        min_age=parse_min_age(min_age),
        excluded_states=parse_states(options.get("exclude_states")),
        weighted=options.get("weighted", False) or "weight" in roles,
        decimal_mark=parse_decimal(options.get("decimal")),
        names=None if names is None else read_names(names, notes),
        dedupe=parse_dedupe(options.get("dedupe")),
        strict=options.get("strict", False),
        mapped=options["mmap"],
        this_month=this_month(),
        updates=Updates() if updates else None,
    )
    window = None if observed is None else parse_observed(observed)
    ages = parse_observed_ages(options.get("observed_ages"))
    if not 0 <= max_rejected <= 1:
        raise UsageError(f"--max-rejected is a share from 0 to 1, not {max_rejected}.")
    if audit is not None:
        require_writable(audit)
    remote = executor is not None or scheduler is not None
    most_pieces = 1 if request.dedupe else _REMOTE_PIECES if remote else threads
    planner = Planner(
        request, _declared_format(options.get("format")), options.get("date_format"), most_pieces
    )
    files = _plan(
        planner, find_inputs(source, notes), find_inputs(updates, notes) if updates else []
    )
    if remote:
        _require_portable(files, request)
    with ExitStack() as stack:
        if scheduler is not None:
            executor = stack.enter_context(dask_executor(scheduler))
        totals = count_files(files, threads, executor, progress)

    report = audit_of(totals.accounts)
    notes.say(str(report))
    _check_accounts(totals, files, max_rejected, notes)
    _check_labels(totals, request, notes)
    lexis = totals.lexis
    assert lexis is not None
    coverage = find_coverage(lexis, window, ages, notes) if len(lexis.deaths) else Coverage(0, 0)
    if totals.cells is None:
        table = table_of_lexis(lexis, request, coverage)
    else:
        table = table_of_cells(totals.cells, groups, coverage, threads)
    formats = tuple(dict.fromkeys(jobs[0].piece.format.name for jobs in files))
    if "dmf" in formats:
        _mark_poor_coverage(table)
    if report.counted == 0:
        notes.warn("No record was counted, so the table is empty. The audit gives the reasons.")
    if audit is not None:
        report.save(audit)
    by_year = lexis.by_month.reshape(-1, 12).sum(axis=1)
    return Counts(
        table=table,
        by=("cohort", *groups.values()),
        audit=report,
        deaths_by_year=_margin("year", 0, by_year),
        deaths_by_cohort=_margin("cohort", lexis.first_cohort, lexis.deaths.sum(axis=1)),
        formats=formats,
        **notes.fields(),
    )


def find_inputs(source: Any, notes: Notes) -> list[Any]:
    """The files behind the paths, and the tables in memory as they are."""
    items = as_list(source)
    if all(map(is_path, items)):
        return find_sources(items, notes)
    return [x for item in items for x in (find_sources([item], notes) if is_path(item) else [item])]


def _groups(by: Names | None, roles: dict[str, str]) -> dict[str, str]:
    """The name of each grouping role's column. An unknown name becomes the region's column."""
    groups = {}
    for name in parse_names(by):
        role = name.lower() if name.lower() in (*_GROUPS, "cohort") else "region"
        role = next((r for r in _GROUPS if roles.get(r) == name), role)
        if role in groups or name in _RESERVED:
            raise UsageError(f"--by takes sex, state and one region column, and not also {name}.")
        if role == "region" and name.lower() != "region":
            roles.setdefault("region", name)
        if role != "cohort":
            groups[role] = role if name.lower() == role else name
    return groups


def _declared_format(format: str | PathLike | Layout | None) -> Layout | str | None:
    if format is None or isinstance(format, Layout):
        return format
    if Path(format).suffix == ".toml":
        return read_layout(format)
    delimited = ("csv", "censoc", "bunmd", "insee-csv")
    name = choose("--format", str(format), ("auto", *LAYOUTS, *delimited, "FILE.toml"))
    return None if name == "auto" else LAYOUTS.get(name, "csv")


def _plan(planner: Planner, inputs: list[Any], updates: list[Any]) -> list[list[Job]]:
    request = planner.request
    bases = [planner.pieces(item) for item in inputs]
    if any(isinstance(item, Source) and item.pipe for item in updates):
        raise UsageError("Update files are read twice, so they cannot come through a pipe.")
    notices = [replace(planner, most_pieces=1).pieces(item) for item in updates]
    for (piece,) in notices:
        if not (piece.format.layout and piece.format.layout.update_flag):
            raise DataError(
                f"{piece.source.name} has no column for A, C and D, so it is no update file. "
                "--updates takes files in the Death Master File's layout."
            )
    if notices:
        request = replace(request, updates=learn_updates(notices, request))
    return [[Job(piece, request) for piece in pieces] for pieces in bases] + [
        [Job(piece, request, update_file=number)] for number, (piece,) in enumerate(notices)
    ]


def _require_portable(files: list[list[Job]], request: Request) -> None:
    if request.dedupe:
        raise UsageError("--dedupe must see every record in one process. Run it without a cluster.")
    if any(jobs[0].piece.source.pipe for jobs in files):
        raise UsageError("Workers cannot read a pipe. Save it as a file that they can see.")


def _check_accounts(
    totals: Totals, files: list[list[Job]], max_rejected: float, notes: Notes
) -> None:
    for account, jobs in zip(totals.accounts, files, strict=True):
        if account.read == 0:
            raise DataError(f"{account.name} is empty: it holds no record. Check what made it.")
        if account.rejected > max_rejected * account.read:
            raise DataError(
                f"{account.describe_rejections()} To accept so many, raise --max-rejected."
            )
        if account.rejected > _NOTABLE_REJECTION * account.read:
            notes.warn(account.describe_rejections())
        if account.flagged and jobs[0].update_file is None:
            notes.warn(
                f"{account.name} is an update file: {plural(account.flagged, 'record')} marked A, "
                "C or D. Its additions and changes were counted as deaths, and nothing was "
                "replaced or deleted. To apply it, name the base file and give it to --updates."
            )


def _check_labels(totals: Totals, request: Request, notes: Notes) -> None:
    if strange := request.excluded_states - set(map(state_code, totals.state_labels)):
        problem = f"--exclude-states names {listing(sorted(strange))}, which the data do not have."
        from_numbers = len(totals.state_labels) > 50 and "state" not in request.columns
        if strange == request.excluded_states or from_numbers:
            raise UsageError(
                f"{problem} Give states as the data spell them. To take them from Social Security "
                "numbers, name that column with --column state=NAME."
            )
        notes.warn(problem)
    if unclear := [label for label in totals.sex_labels if sex_of(label) in (None, "total")]:
        notes.warn(
            f"{plural(len(unclear), 'spelling')} of sex could not be read, and count as unknown. "
            "Write female and male, F and M, or 2 and 1."
        )
    if {"0", "1"} <= totals.sex_labels and "2" not in totals.sex_labels:
        raise DataError(
            "Sex is coded 0 and 1, which does not say who is who. Recode it as 1 for male and 2 "
            "for female, or group by that column as it is, with --column region=NAME --by region."
        )


def _mark_poor_coverage(table: pd.DataFrame) -> None:
    """A column, so that the warning about the Death Master File survives in a saved table."""
    months, first, last = (
        table[name].to_numpy() for name in ("age_months", "seen_from", "seen_to")
    )
    years = table["cohort"].to_numpy() + months // 12
    poor = ((years < DMF_YEARS[0]) | (years > DMF_YEARS[1])) & (first <= months) & (months <= last)
    if poor.any():
        table["poor_coverage"] = poor.view(np.int8)


def _margin(name: str, first: int, deaths: Any) -> pd.DataFrame:
    present = np.flatnonzero(deaths)
    return pd.DataFrame({name: first + present, "deaths": deaths[present].astype(np.int64)})
