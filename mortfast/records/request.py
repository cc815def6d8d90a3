"""What a user asks of `count`, checked and in the form that the counting needs."""

import datetime
import re
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Annotated, TypedDict

from mortfast.core.arguments import Default, Input, Inputs, Pairs, PathLike, Threads
from mortfast.core.errors import UsageError, choose
from mortfast.core.ranges import Names, Ranges, RangeSpec
from mortfast.io.numbers import DecimalMark
from mortfast.kernels.scan.codes import AGES
from mortfast.records.layouts import Layout
from mortfast.records.repeats import Updates
from mortfast.records.sexes import NameTable

ObservedSpec = str | int | Iterable[int]

_MONTH = r"\s*(\d{4})(?:-(\d\d?))?\s*"
_OBSERVED = re.compile(rf"{_MONTH}(?:[-–:]{_MONTH})?")


Observed = Annotated[
    ObservedSpec | None, "When deaths were recorded, such as `1986-2015` or `1973-01:2011-11`."
]
MinAge = Annotated[int | None, "The lowest age to keep, in whole years."]
RecordGroups = Annotated[
    Names | None, "Any of `sex`, `state` and `region`, or a column to use as the region."
]
Progress = Annotated[
    Callable[[int, int], None] | None, "Called now and then with the work done and the work in all."
]


class RecordOptions(TypedDict, total=False):
    """The keywords of every function that reads records."""

    cohorts: Annotated[RangeSpec | None, "The birth years to keep, such as `1885-1886,1889`."]
    exclude_states: Annotated[Names | None, "States of issue to leave out, or `gavrilov`."]
    observed: Observed
    observed_ages: Annotated[
        RangeSpec | None, "The ages at which deaths were recorded, such as `93+` or `65-100`."
    ]
    format: Annotated[
        PathLike | Layout | None,
        "`dmf`, `insee`, `csv`, or a layout's TOML file. By default it is recognised.",
    ]
    date_format: Annotated[str | None, "Such as `DD/MM/YYYY`, where the values leave it open."]
    columns: Annotated[Pairs | None, "Columns that are not recognised by name, as `ROLE=NAME`."]
    names: Annotated[Input | None, "A table of first names and sexes, in place of the built-in."]
    weighted: Annotated[bool, "Sum the records' weights, and their squares.", Default(False)]
    decimal: DecimalMark
    updates: Annotated[Inputs | None, "Death Master File updates to apply, oldest first."]
    dedupe: Annotated[
        str | bool | None, "Keep only the first record with each `ssn`, or of each whole `record`."
    ]
    strict: Annotated[bool, "Stop at the first rejected record.", Default(False)]
    max_rejected: Annotated[float, "The share of a file that may be rejected.", Default(0.5)]
    audit: Annotated[PathLike | None, "A JSON file for the account of every record."]
    threads: Threads
    executor: Annotated[Executor | None, "An executor whose workers can see the files."]
    scheduler: Annotated[str | None, "The address of a Dask cluster that can see the files."]
    mmap: Annotated[
        bool, "Mapping a file is faster, but unsafe if it may shrink meanwhile.", Default(True)
    ]
    progress: Progress


@dataclass(frozen=True)
class Request:
    """It travels to other processes, so it holds nothing but data."""

    by: tuple[str, ...]  # Among sex, state and region.
    columns: Mapping[str, str]
    cohorts: Ranges | None
    min_age: int
    excluded_states: frozenset[str]
    weighted: bool
    decimal_mark: str | None
    names: NameTable | None
    dedupe: str | None
    strict: bool
    mapped: bool
    this_month: int
    updates: Updates | None = None

    @property
    def needs_state(self) -> bool:
        return "state" in self.by or bool(self.excluded_states)


def this_month() -> int:
    today = datetime.date.today()
    return 12 * today.year + today.month - 1


def parse_observed(spec: ObservedSpec) -> tuple[int, int]:
    """The first and last month of `1986-2015`, `1973-01:2011-11`, or a run of years."""
    if not isinstance(spec, str | int):
        years = list(spec) or [0]
        spec = f"{min(years)}-{max(years)}"
    match = _OBSERVED.fullmatch(str(spec))
    if match:
        first_month = int(match[2] or 1)
        last_month = int((match[4] if match[3] else match[2]) or 12)
        first = 12 * int(match[1]) + first_month - 1
        last = 12 * int(match[3] or match[1]) + last_month - 1
        if first <= last and 1 <= first_month <= 12 and 1 <= last_month <= 12:
            return first, last
    raise UsageError(
        f"--observed cannot be {spec!r}. Give the first and last year or month in which deaths "
        "were recorded, such as 1986-2015 or 1973-01:2011-11."
    )


def parse_min_age(min_age: float | None) -> int:
    if min_age is not None and (min_age != int(min_age) or not 0 <= min_age <= 130):
        raise UsageError(f"--min-age must be a whole number from 0 to 130, not {min_age}.")
    return int(min_age or 0)


def parse_dedupe(dedupe: str | bool | None) -> str | None:
    if not dedupe:
        return None
    key = choose("--dedupe", "record" if dedupe is True else dedupe, ("ssn", "id", "record"))
    return "id" if key == "ssn" else key


def parse_observed_ages(spec: RangeSpec | None) -> tuple[int, int] | None:
    """The first and last life span in months."""
    if spec is None:
        return None
    ages = Ranges.parse("--observed-ages", spec)
    if len(ages.spans) > 1 or ages.low == ages.high or 12 * ages.low >= AGES:
        raise UsageError(f"--observed-ages takes one range, such as 93+ or 65-100, not {spec}.")
    return round(12 * ages.low), round(min(12 * ages.high + 11, AGES - 1))
