"""Slow, obvious twins of splitting text into records, and of counting them."""

import datetime
import re
from collections import Counter, defaultdict

from tests.reference import fields

_LINE = re.compile(rb"([^\r\n]*)(?:\r\n|\r|\n|\Z)")
_BREAK = re.compile(rb"\r\n|\r|\n")


def fixed_width(text, layout, order):
    """Yield each record's line number, what is wrong with it if anything, and its fields."""
    for number, line in enumerate(_BREAK.split(text), 1):
        if not line.strip(fields.BLANKS):
            continue
        cells = _cells(line, layout, order)
        record = {
            role: b"".join(cells[first - 1 : last]) for role, (first, last) in layout.fields.items()
        }
        trailing = len(line) - len(line.rstrip(fields.BLANKS))
        fault = (
            "line_too_short"
            if len(cells) < layout.least_width
            else "line_too_long"
            if len(cells) - trailing > layout.width
            else None
        )
        yield (
            number,
            "deletion_notice" if layout.update_flag and line.startswith(b"D") else fault,
            record,
        )


def _cells(line, layout, order):
    """The line's columns: characters if it is UTF-8, unless it was padded to the width in bytes."""
    by_byte = [line[at : at + 1] for at in range(len(line))]
    try:
        by_character = [
            c.encode(errors="surrogatepass") for c in line.decode(errors="surrogatepass")
        ]
    except UnicodeDecodeError:
        return by_byte
    if len(line) != layout.width:
        return by_character
    dates = [
        b"".join(by_character[a - 1 : b]) for a, b in map(layout.fields.get, ("birth", "death"))
    ]
    birth, death = (fields.date(text, order) if text.isdigit() else None for text in dates)
    return (
        by_character
        if isinstance(birth, int) and isinstance(death, int) and 0 <= death - birth < 1572
        else by_byte
    )


def delimited(text, delimiter, names, line=1):
    at, nothing = 0, fields.BLANKS + delimiter + b'"'
    while at < len(text):
        line_one = _LINE.match(text, at)
        own, following = (
            m[1].split(delimiter) for m in (line_one, _LINE.match(text, line_one.end()))
        )
        if (
            b'"' in own
            and len(own) == len(names)
            and (len(following) == len(names) or following == [b""])
        ):
            fault, cells, end = None, own, line_one.end(1)  # A ditto mark.
        else:
            fault, cells, end = _record(text, at, delimiter, len(names))
        end = _LINE.match(text, at).end(1) if fault else end
        if text[at:end].strip(nothing):
            yield line, fault, dict(zip(names, map(_content, cells), strict=False))
        line += 1 + len(_BREAK.findall(text[at:end]))
        at = _LINE.match(text, end).end()


def _record(text, start, delimiter, columns):
    plain, at, cells = re.compile(rb"[^%s\r\n]*" % re.escape(delimiter)), start, []
    while True:
        opens = re.compile(rb' *"').match(text, at)
        quoted = opens and re.compile(rb'((?:[^"]|"")*+)"').match(text, opens.end())
        if opens and not quoted:
            return "unclosed_quote", [], at
        rest = plain.match(text, quoted.end() if quoted else at)
        junk = rest[0].strip(fields.BLANKS)
        broken = _BREAK.search(text, start, rest.end())
        if quoted and junk and broken:
            return "unclosed_quote", [], at
        cells.append(text[at : rest.end()])
        at = rest.end() + 1
        last = text[rest.end() : rest.end() + 1] != delimiter
        if (len(cells) > columns and (junk or (quoted and quoted[1]))) or (
            last and len(cells) < columns
        ):
            return "unclosed_quote" if broken else "wrong_field_count", [], at
        if last:
            return None, cells, rest.end()


def _content(cell):
    if cell[:1] > b'"':
        return cell
    cell = cell.strip(fields.BLANKS)
    return cell[1:-1] if len(cell) >= 2 and cell[:1] == cell[-1:] == b'"' else cell


def label(text):
    characters = text.strip(fields.BLANKS).decode("utf-8-sig", "surrogateescape")
    strays = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return characters.translate(strays).strip().replace('""', '"') or "unknown"


def count(records, order, groups=lambda record: (), cohorts=None, min_age=0):
    """The deaths by (cohort, *groups, age in months), and the lines of each reason for the rest."""
    deaths = Counter()
    others = defaultdict(list)
    today = datetime.date.today()
    for line, fault, record in records:
        if not fault:
            birth, death = (
                fields.date(record[e], order)
                if e in record
                else fields.date_of_parts(record[f"{e}_year"], record[f"{e}_month"])
                for e in ("birth", "death")
            )
            if isinstance(birth, str) or isinstance(death, str):
                fault = birth.format("birth") if isinstance(birth, str) else death.format("death")
            elif death < birth:
                fault = "death_before_birth"
            elif death >= 12 * today.year + today.month:
                fault = "death_in_future"
            elif death - birth >= 131 * 12:
                fault = "age_over_130"
            elif cohorts is not None and birth // 12 not in cohorts:
                fault = "other_cohort"
            elif death - birth < 12 * min_age:
                fault = "below_min_age"
        if fault:
            others[fault].append(line)
        else:
            deaths[birth // 12, *groups(record), death - birth] += 1
    return deaths, others
