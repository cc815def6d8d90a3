"""Choose the columns that a request needs, and say which they are."""

from collections.abc import Mapping

from mortfast.core.errors import DataError, listing
from mortfast.core.notes import Notes
from mortfast.io.vocabulary import describe_header, squash
from mortfast.records.request import Request
from mortfast.records.roles import (
    BY,
    EVENTS,
    MissingColumn,
    Sample,
    find_roles,
    has_date,
    only_column,
    position_of,
)
from mortfast.records.spellings import is_readable

Candidates = Mapping[str, list[int]]


def choose_fields(
    sample: Sample, columns: Mapping[str, str], request: Request, notes: Notes
) -> dict[str, int]:
    """The position of the column for each role that will be read."""
    found = find_roles(sample, columns)
    needed = _of_follow_up(sample, found, request) if request.follow_up else list(EVENTS)
    roles = [
        role
        for each in needed
        for role in (_of_date(each, sample, found, request) if each in EVENTS else [each])
    ]
    fields = {role: found[role] for role in roles} | _labels_and_numbers(sample, found, request)
    chosen = {role: only_column(role, positions, sample) for role, positions in fields.items()}
    _describe(sample, chosen, notes)
    if request.follow_up and not chosen.keys() & {"entry", "entry_age"}:
        (notes.warn if chosen.keys() & {"exit", "exit_age"} else notes.say)(
            "No column gives the entry, so all are at risk from birth, or from the start of "
            "--observed. If they entered later, give --column entry=NAME or --column "
            "entry_age=NAME."
        )
    if "count" in found and found["count"][0] not in chosen.values():
        notes.warn(
            f"Each row of {sample.source} counts as one record, and its column "
            f"{sample.names[found['count'][0]]} is not read. To weight rows by it, give --column "
            "weight=NAME."
        )
    return chosen


def _describe(sample: Sample, chosen: Mapping[str, int], notes: Notes) -> None:
    names = sample.names
    is_shown = "look like data" not in describe_header(names)
    used = []
    for role, at in chosen.items():
        role, name = role.removeprefix(BY), names[at] if is_shown else f"column {at + 1}"
        used.append(role if squash(name) == squash(role) else f"{role} (from {name})")
    unused = [
        name for at, name in enumerate(names) if name and is_shown and at not in chosen.values()
    ]
    notes.say(
        f"Columns: {listing(used, 20)}." + f" Not used: {listing(unused, 12)}." * bool(unused)
    )
    if "first_name" in chosen:
        notes.say("Sex is inferred from first names.")


def _of_follow_up(sample: Sample, found: Candidates, request: Request) -> list[str]:
    """Dates serve if there is a date of birth, and ages if not, or if the user names them."""
    has_birth, has_death = (has_date(found, event) for event in EVENTS)
    needed = []
    for date, age in (("entry", "entry_age"), ("exit", "exit_age")):
        by_age = age in found and (age in request.columns or not has_birth)
        needed += [role for role in ((age,) if by_age else (date, age)) if role in found][:1]
    needed += ["death"] * has_death + ["died"] * ("died" in found)
    if not has_death and not ("died" in found and {"exit", "exit_age"} & {*needed}):
        raise DataError(
            f"{sample.source}, which has {describe_header(sample.names)}, does not say who died "
            "and "
            "when. It needs the column death, or else died with exit or exit_age. Name yours with "
            "--column died=NAME or the like."
        )
    assert request.follow_up is not None
    by_time = request.follow_up.by_birth or request.cohorts or request.observed
    return ["birth"] * bool(by_time or {"entry", "exit", "death"} & {*needed}) + needed


def _of_date(event: str, sample: Sample, found: Candidates, request: Request) -> list[str]:
    """A whole date serves, unless its parts are named by the user, or are more often readable."""
    parts = [f"{event}_year", f"{event}_month"]
    if not has_date(found, event):
        has_age = event == "birth" and any(
            "age" in squash(name)[:3] + squash(name)[-3:] for name in sample.names
        )
        raise DataError(
            f"{sample.source}, which has {describe_header(sample.names)}, gives no date of "
            f"{event}. "
            + "An age cannot take its place, since cohorts and months of age need the month "
            "of birth. "
            * has_age
            + f"It needs the column {event}, or both {parts[0]} and {parts[1]}. Name yours with "
            f"--column {event}=NAME."
        )
    if event in request.columns or not all(part in found for part in parts):
        return [event]
    if event in found and not request.columns.keys() & parts:
        dates, months = sample.values(found[event][0]), sample.values(found[parts[1]][0])
        if len(found[event]) == 1 and len(dates) >= len(months) and is_readable(dates):
            return [event]
    return parts + [f"{event}_day"] * (f"{event}_day" in found and request.needs_days)


def _labels_and_numbers(
    sample: Sample, found: Candidates, request: Request
) -> dict[str, list[int]]:
    def one_of(purpose: str, *roles: str) -> dict[str, list[int]]:
        if role := next((role for role in roles if role in found), None):
            return {role: found[role]}
        raise MissingColumn(
            f"{sample.source} has no {' or '.join(roles)} column, which {purpose} needs. If it has "
            "one under another name, give "
            f"{' or '.join(f'--column {role}=NAME' for role in roles)}."
        )

    fields: dict[str, list[int]] = {}
    for name, role in request.by.items():
        if role == "sex":
            by_name = (
                request.names or "first_name" in request.columns
            ) and "sex" not in request.columns
            fields |= one_of("--by sex", *["sex", "first_name"][:: -1 if by_name else 1])
        elif role == "region":
            fields |= one_of("--by region", "region")
        elif role.startswith(BY):
            at = (
                None
                if name.isdecimal() and name not in sample.names
                else position_of(sample.names, name)
            )
            if at is None and "region" not in request.columns:
                raise MissingColumn(
                    f"{sample.source} has no column {name!r} to group by. Give --by some of: "
                    f"{describe_header(sample.names)}."
                )
            fields[role] = found["region"] if at is None else [at]
    if request.needs_state:
        fields |= one_of("the state of issue", "state", "ssn")
    if request.weighted:
        fields |= one_of("--weighted", "weight")
    if request.dedupe in ("ssn", "id") or request.updates:
        order = ["id", "ssn"] if request.dedupe == "id" else ["ssn", "id"]
        (fields["id"],) = one_of("matching records by their number", *order).values()
    return fields
