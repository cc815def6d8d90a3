"""Find a table's header, and join one of several rows into a name for each column."""

from collections.abc import Iterable, Sequence
from itertools import islice, takewhile, zip_longest

from mortfast.io.header import Header, find_header
from mortfast.io.rows import has_number
from mortfast.io.vocabulary import squash
from mortfast.table.roles import LABELS, role_of, split_header

_MOST_ROWS = 4  # Above or below the row that names the columns.


def find_table_header(candidates: Iterable[list[Header]], known: set[str]) -> Header | None:
    """`known` has the squashed names to look for, beyond the usual ones."""
    header = find_header(candidates, lambda header: _score(header, known))
    if header is None:
        return None
    extra = _rows_before_data(header) or 0
    above = takewhile(
        lambda row: any(map(_is_qualifier, row[1:])), islice(header.preceding, _MOST_ROWS)
    )
    rows = [
        *reversed(list(above)),
        header.cells,
        *filter(lambda row: any(row[1:]), header.next_rows[:extra]),
    ]
    cells = header.cells if len(rows) == 1 else _joined(rows)
    return Header(
        header.line, header.end + extra, header.delimiter, cells, iter(header.next_rows[extra:])
    )


def _is_qualifier(cell: str) -> bool:
    measure, sex, year = split_header(cell)
    return bool(sex or year) and not measure


def _rows_before_data(header: Header) -> int | None:
    """Units, symbols and a section's title may stand between the header and the data."""
    for at, row in enumerate(header.next_rows[: 2 * _MOST_ROWS]):
        cells = [cell for cell in row if cell]
        is_years = bool(cells) and not row[0] and all(map(_is_qualifier, cells))
        is_title = len(cells) == 1 and not row[0].isdigit()
        if has_number(row) and not (is_years or is_title):
            return at
    return None


def _score(header: Header, known: set[str]) -> float:
    """How many columns it names, if a row of data below it fits."""
    cells = header.cells
    filled = [cell for cell in cells if cell]
    named = sum(
        bool(role_of(split_header(cell).measure)) or squash(cell) in known for cell in filled
    )
    only_years = bool(filled) and not cells[0] and all(split_header(cell).year for cell in filled)
    if len(cells) < 2 or not (named or only_years) or not header.below:
        return 0
    is_names, extra = "name" in map(squash, cells), _rows_before_data(header)
    if extra is None and not is_names:
        return 0
    first = header.below[0] if is_names or extra is None else header.next_rows[extra]
    if any(first[len(cells) + 1 :]) or len(first) < len(filled):
        return 0
    if (
        extra
        and any(map(any, header.next_rows[:extra]))
        and (header.delimiter == " " or len(filled) < 2)
    ):
        return 0  # A title, with the true header below it.
    if not named:  # A spreadsheet from PxWeb names nothing but its years.
        return 0.5 if first[0] else 0
    return named if len(filled) > 1 else 0


def _joined(rows: Sequence[list[str]]) -> list[str]:
    """A sex or a year stands once, above the first of its columns."""
    names, spanning = [], [""] * len(rows)
    for cells in zip_longest(*rows, fillvalue=""):
        spanning = [
            cell if _is_qualifier(cell) else "" if cell else old
            for cell, old in zip(cells, spanning, strict=True)
        ]
        words = [cell for cell in cells if cell and not _is_qualifier(cell)]
        name = next(filter(role_of, words), " ".join(words))
        parts = [split_header(cell) for cell in spanning]
        sexes, years = (
            [getattr(p, kind) for p in parts if getattr(p, kind)] for kind in ("sex", "year")
        )
        is_label = role_of(name) in (*LABELS, "age") or not any(cells)
        names.append(name if is_label else " ".join(filter(None, [*sexes[-1:], name, *years[-1:]])))
    return names
