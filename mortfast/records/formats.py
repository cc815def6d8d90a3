"""Recognise a file of records from its content, and work out how to read it."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, count
from typing import Any

import pandas as pd

from mortfast.core.errors import DataError
from mortfast.io.header import HEAD_BYTES, TITLE_LINES, Head, Header, find_header, split_line
from mortfast.io.numbers import decimal_mark_of
from mortfast.io.sources import Source, require_text
from mortfast.io.streams import decode
from mortfast.io.vocabulary import is_missing
from mortfast.kernels.scan import codes
from mortfast.records.layouts import DMF, INSEE, Layout
from mortfast.records.request import Request
from mortfast.records.roles import EVENTS, assign_roles, has_date, only_column, roles_named
from mortfast.records.spellings import order_of_format, settle_orders, two_digit_years

SAMPLE_ROWS = (500, 50_000)  # The larger sample is tried only if the smaller settles nothing.
_SIGNATURES = (
    (DMF, re.compile(r"[ ACD][\d ]{9}\D{55}\d{8}[\d ]{8}")),
    (INSEE, re.compile(r"[^;\t]{80}[012]\d{8}.{65}\d{8}")),
)

Sampler = Callable[[Any, int], Sequence[str]]


class MissingColumn(DataError):
    """The records lack what a grouping or a filter needs. None of them has been read yet."""


@dataclass(frozen=True)
class Format:
    """How to read one input. `fields` has just the roles that the request needs."""

    name: str
    fields: Mapping[str, Any]  # A span of columns, a position or a column's name.
    orders: Mapping[str, int] = field(default_factory=dict)
    decimal_mark: str = "."
    layout: Layout | None = None
    delimiter: str = ""
    columns: int = 0
    header_bytes: int = 0
    header_lines: int = 0
    is_plain: bool = False  # Whether the file's own bytes are its text, so ranges can be read.


def recognise_text(
    source: Source, request: Request, declared: Layout | str | None, date_format: str | None
) -> Format:
    with source.open() as (stream, _):
        head = stream.head(HEAD_BYTES)
    require_text(source.name, head)
    form = _text_format(Head(source.name, head), request, declared, date_format)
    return replace(form, is_plain=stream.packing is None and source.pipe is None)


def _text_format(
    head: Head, request: Request, declared: Layout | str | None, date_format: str | None
) -> Format:
    header = None if isinstance(declared, Layout) else _find_header(head, request.columns)
    if header is None or not (declared or names_both_dates(header, request.columns)):
        layout = declared if isinstance(declared, Layout) else _known_layout(head.opening)
        if layout and declared != "csv":
            return _fixed_width(layout, head, request, date_format)
    if header is None:
        raise DataError(
            f"{head.name} is in no format that mortfast knows: it is no Death Master File or INSEE "
            "file, and has no header that names the dates of birth and death. Name the columns "
            "with --column birth=NAME --column death=NAME, or declare a layout with --format."
        )
    return _delimited(header, head, request, date_format)


def _known_layout(lines: Sequence[str]) -> Layout | None:
    matches = [
        (sum(bool(rule.match(line)) for line in lines), layout) for layout, rule in _SIGNATURES
    ]
    most, layout = max(matches, key=lambda match: match[0])
    if most == 0 and all(re.fullmatch(r"D\d{9}\s*|\s*", line) for line in lines):
        return DMF  # An update file of nothing but deletions.
    return layout if most else None


def names_both_dates(header: Header, columns: Mapping[str, str]) -> bool:
    if not all(has_date(roles_named(header.cells, columns), event) for event in EVENTS):
        return False
    # A title that speaks of birth and death splits at blanks too, but has no rows to match.
    return header.delimiter != " " or any(
        len(row) - len(header.cells) in (0, 1) for row in header.below[:1]
    )


def _find_header(head: Head, columns: Mapping[str, str]) -> Header | None:
    """The first line that names both dates, or else the one that names the most roles."""
    is_record = (any(rule.match(line) for _, rule in _SIGNATURES) for line in head.opening)
    titles = min(next(compress(count(), is_record), TITLE_LINES), TITLE_LINES)
    if header := find_header(head.headers(titles), lambda each: names_both_dates(each, columns)):
        return header
    splits = [each for line in head.headers(titles) for each in line if each.delimiter != " "]
    return find_header([splits], lambda each: len(roles_named(each.cells, columns)))


def _delimited(header: Header, head: Head, request: Request, date_format: str | None) -> Format:
    names, start, name = header.names(head.name), head.offset_of(header.end), head.name
    candidates = assign_roles(names, request.columns, name)
    fields = {
        role: only_column(role, candidates[role], names, name)
        for role in _needed_roles(candidates, request, name)
    }

    def sample(position: int, rows: int) -> list[str]:
        lines = (decode(line).rstrip("\r\n") for line in head.lines(rows, start))
        split = (split_line(line, header.delimiter) for line in lines)
        return [row[position] for row in split if len(row) >= len(names)]

    form = Format("csv", fields, delimiter=header.delimiter, columns=len(names))
    form = replace(form, header_bytes=start, header_lines=header.end)
    return _with_spellings(form, sample, name, request, date_format)


def _fixed_width(layout: Layout, head: Head, request: Request, date_format: str | None) -> Format:
    name = head.name

    def sample(span: tuple[int, int], rows: int) -> list[str]:
        return [decode(line)[span[0] - 1 : span[1]].strip() for line in head.lines(rows)]

    if unknown := request.columns.keys() - {"state"}:
        raise DataError(
            f"{name} has fixed-width fields and no column to serve as {min(unknown)}. "
            "Declare its fields in a layout, with --format FILE.toml."
        )
    fields = {role: layout.fields[role] for role in _needed_roles(layout.fields, request, name)}
    form = Format(layout.name, fields, layout=layout, header_bytes=head.start)
    return _with_spellings(form, sample, name, request, layout.date_format or date_format)


def recognise_frame(
    names: Sequence[Any],
    read_head: Callable[[Any, int], pd.Series],
    name: str,
    request: Request,
    date_format: str | None,
) -> Format:
    """The format of a table whose columns are already apart."""
    texts = [str(column) for column in names]
    candidates = assign_roles(texts, request.columns, name)
    fields = {
        role: names[only_column(role, candidates[role], texts, name)]
        for role in _needed_roles(candidates, request, name)
    }

    def sample(column: Any, rows: int) -> list[str]:
        return [str(value).removesuffix(".0") for value in read_head(column, rows).dropna()]

    return _with_spellings(Format("table", fields), sample, name, request, date_format)


def _needed_roles(present: Mapping[str, Any], request: Request, source: str) -> list[str]:
    def one_of(purpose: str, *roles: str) -> str:
        for role in roles:
            if role in present:
                return role
        raise MissingColumn(
            f"{source} has no {' or '.join(roles)} column, which {purpose} needs. "
            f"If it has one under another name, give --column {roles[0]}=NAME."
        )

    needed = []
    for event in EVENTS:
        needed += [event] if event in present else [f"{event}_year", f"{event}_month"]
    if "sex" in request.by:
        by_name = request.names or "first_name" in request.columns
        order = (
            ("first_name", "sex")
            if by_name and "sex" not in request.columns
            else ("sex", "first_name")
        )
        needed.append(one_of("--by sex", *order))
    if request.needs_state:
        from_id = "id" in present and present.get("state") == present["id"]
        needed.append("id" if from_id else one_of("the state of issue", "state", "id"))
    if "region" in request.by:
        needed.append(one_of("--by region", "region"))
    if request.weighted:
        needed.append(one_of("--weighted", "weight"))
    if request.dedupe == "id" or request.updates:
        needed.append(one_of("matching records by their number", "id"))
    return list(dict.fromkeys(needed))


def _with_spellings(
    form: Format, sample: Sampler, name: str, request: Request, date_format: str | None
) -> Format:
    def values(role: str, rows: int = SAMPLE_ROWS[0]) -> list[str]:
        return [value for value in sample(form.fields[role], rows) if not is_missing(value)]

    for role in form.fields.keys() & {"birth_year", "death_year"}:
        years = values(role, 50)
        if sum(bool(re.fullmatch(r"(?!00|99)\d\d", year)) for year in years) > len(years) / 2:
            raise DataError(two_digit_years(f"The {role} column of {name}"))
    dates = [event for event in EVENTS if event in form.fields]
    if date_format:
        orders = dict.fromkeys(dates, order_of_format(date_format))
    else:
        try:
            orders = settle_orders({event: values(event) for event in dates}, name)
        except DataError:
            orders = settle_orders({event: values(event, SAMPLE_ROWS[1]) for event in dates}, name)
    mark = request.decimal_mark
    if mark is None and "weight" in form.fields:
        mark = decimal_mark_of([values("weight", 5000)], form.delimiter, name)
    return replace(
        form, orders=dict.fromkeys(EVENTS, codes.PARTS) | orders, decimal_mark=mark or "."
    )
