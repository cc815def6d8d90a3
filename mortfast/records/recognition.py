"""Recognise a file of records from its content, and work out how to read it."""

import codecs
import csv
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from mortfast.core import limits
from mortfast.core.errors import DataError
from mortfast.files.sources import Source, require_text
from mortfast.files.streams import decode
from mortfast.kernels import codes
from mortfast.records.layouts import DMF, INSEE, Layout
from mortfast.records.request import Request
from mortfast.records.roles import EVENTS, assign_roles, has_date, only_column, roles_named
from mortfast.records.spellings import order_of_format, settle_orders, two_digit_years
from mortfast.tables.numbers import decimal_evidence
from mortfast.tables.vocabulary import is_missing

HEAD_BYTES = 1 << 20
SAMPLE_ROWS = (500, 50_000)  # The larger sample is tried only if the smaller settles nothing.
_TITLE_LINES = 50
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n|$)")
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
    found = _text_format(head, source.name, request, declared, date_format)
    return replace(found, is_plain=stream.packing is None and source.pipe is None)


def _text_format(
    head: bytes, name: str, request: Request, declared: Layout | str | None, date_format: str | None
) -> Format:
    start = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
    opening = _first_lines(head, start, 200)
    if any(len(line) > limits.LINE_BYTES for line in opening):
        raise line_over_limit(name, 1 + [len(x) > limits.LINE_BYTES for x in opening].index(True))
    lines = [decode(line).rstrip("\r\n") for line in opening]
    header = None if isinstance(declared, Layout) else _find_header(lines, request.columns)
    if header is None or not (header.is_whole or declared):
        layout = declared if isinstance(declared, Layout) else _known_layout(lines)
        if layout and declared != "csv":
            return _fixed_width(layout, head, start, name, request, date_format)
    if header is None:
        raise DataError(
            f"{name} is in no format that mortfast knows: it is no Death Master File or INSEE "
            "file, and has no header that names the dates of birth and death. Name the columns "
            "with --column birth=NAME --column death=NAME, or declare a layout with --format."
        )
    return _delimited(
        header, head, start + sum(map(len, opening[: header.line])), name, request, date_format
    )


def line_over_limit(source: str, line: int) -> DataError:
    return DataError(
        f"{source}, line {line:,}: the line is longer than the limit of "
        f"{limits.LINE_BYTES // 1024} KiB. The file may have lost its line ends, or be no text."
    )


def _first_lines(head: bytes, start: int, count: int) -> list[bytes]:
    lines = []
    for match, _ in zip(_LINE.finditer(head, start), range(count), strict=False):
        if match[0] and (match.end() < HEAD_BYTES or len(match[0]) > limits.LINE_BYTES):
            lines.append(match[0])
    return lines


def _known_layout(lines: Sequence[str]) -> Layout | None:
    matches = [
        (sum(bool(rule.match(line)) for line in lines), layout) for layout, rule in _SIGNATURES
    ]
    most, layout = max(matches, key=lambda match: match[0])
    if most == 0 and all(re.fullmatch(r"D\d{9}\s*|\s*", line) for line in lines):
        return DMF  # An update file of nothing but deletions.
    return layout if most else None


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    names: list[str]
    roles: Mapping[str, object]

    @property
    def is_whole(self) -> bool:
        return all(has_date(self.roles, event) for event in EVENTS)


def _split(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    rows = []
    for line in lines:  # One at a time, so that an unclosed quote spoils only its own line.
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " "))
        except csv.Error:
            cells = line.split(delimiter)
        rows.append([cell.strip() for cell in cells])
    return rows


def _find_header(lines: Sequence[str], columns: Mapping[str, str]) -> _Header | None:
    """The first line that names both dates, or else the one that names the most roles."""
    candidates = []
    for number, line in enumerate(lines[:_TITLE_LINES], 1):
        if line.count("  ") > 10:  # Fixed-width text, as a rule, and slow to split.
            line = re.sub(" +", " ", line)
        for delimiter in filter(line.__contains__, ",;\t| "):
            names = _split([line], delimiter)[0]
            header = _Header(number, delimiter, names, roles_named(names, columns))
            if header.is_whole and (delimiter != " " or _has_body(header, lines)):
                return header
            if header.roles and delimiter != " ":
                candidates.append(header)
        if any(rule.match(lines[number - 1]) for _, rule in _SIGNATURES):
            break
    return max(candidates, key=lambda header: len(header.roles), default=None)


def _has_body(header: _Header, lines: Sequence[str]) -> bool:
    """Tell a header split at blanks from a title that speaks of birth and death."""
    following = _split(lines[header.line : header.line + 1], " ")
    return bool(following) and len(following[0]) - len(header.names) in (0, 1)


def _delimited(
    header: _Header, head: bytes, start: int, name: str, request: Request, date_format: str | None
) -> Format:
    names = header.names
    if len(names) > limits.COLUMNS:
        raise DataError(
            f"{name} has over {limits.COLUMNS:,} columns, the limit. Keep those needed."
        )

    def rows(count: int) -> list[list[str]]:
        lines = [decode(line).rstrip("\r\n") for line in _first_lines(head, start, count)]
        return _split(lines, header.delimiter)

    opening = [row for row in rows(20) if any(row)]
    while names[-1] == "":
        names = names[:-1]
    numbered = [[str(number)] for number in range(1, len(opening) + 1)]
    if (
        opening
        and [row[:1] for row in opening] == numbered
        and all(len(row) == len(names) + 1 and row[-1] for row in opening)
    ):
        names = ["", *names]  # R writes row numbers, and no header for them.
    width = max(
        len(names),
        len(header.names) if any(row[len(names) :] and row[len(names)] for row in opening) else 0,
    )
    candidates = assign_roles(names, request.columns, name)
    fields = {
        role: only_column(role, candidates[role], names, name)
        for role in _needed_roles(candidates, request, name)
    }

    def sample(position: int, count: int) -> list[str]:
        return [row[position] for row in rows(count) if len(row) >= len(names)]

    found = Format("csv", fields, delimiter=header.delimiter, columns=width)
    found = replace(found, header_bytes=start, header_lines=header.line)
    return _with_spellings(found, sample, name, date_format)


def _fixed_width(
    layout: Layout, head: bytes, start: int, name: str, request: Request, date_format: str | None
) -> Format:
    def sample(span: tuple[int, int], count: int) -> list[str]:
        return [decode(x)[span[0] - 1 : span[1]].strip() for x in _first_lines(head, start, count)]

    if unknown := request.columns.keys() - {"state"}:
        raise DataError(
            f"{name} has fixed-width fields and no column to serve as {min(unknown)}. "
            "Declare its fields in a layout, with --format FILE.toml."
        )
    fields = {role: layout.fields[role] for role in _needed_roles(layout.fields, request, name)}
    found = Format(layout.name, fields, layout=layout, header_bytes=start)
    return _with_spellings(found, sample, name, layout.date_format or date_format)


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

    def sample(column: Any, count: int) -> list[str]:
        return [str(value).removesuffix(".0") for value in read_head(column, count).dropna()]

    return _with_spellings(Format("table", fields), sample, name, date_format)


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


def _with_spellings(found: Format, sample: Sampler, name: str, date_format: str | None) -> Format:
    def values(role: str, count: int = SAMPLE_ROWS[0]) -> list[str]:
        return [value for value in sample(found.fields[role], count) if not is_missing(value)]

    for role in found.fields.keys() & {"birth_year", "death_year"}:
        years = values(role, 50)
        if sum(bool(re.fullmatch(r"(?!00|99)\d\d", year)) for year in years) > len(years) / 2:
            raise DataError(two_digit_years(f"The {role} column of {name}"))
    dates = [event for event in EVENTS if event in found.fields]
    if date_format:
        orders = dict.fromkeys(dates, order_of_format(date_format))
    else:
        try:
            orders = settle_orders({event: values(event) for event in dates}, name)
        except DataError:
            orders = settle_orders({event: values(event, SAMPLE_ROWS[1]) for event in dates}, name)
    mark = "."
    if "weight" in found.fields:
        certain, doubtful = decimal_evidence(values("weight", 5000))
        mark = "," if certain == {","} or (not certain and doubtful == {","}) else "."
    return replace(found, orders=dict.fromkeys(EVENTS, codes.PARTS) | orders, decimal_mark=mark)
