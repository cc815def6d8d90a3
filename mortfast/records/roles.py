"""Which column of a record plays which role."""

from collections.abc import Collection, Mapping, Sequence

from mortfast.core.errors import DataError, MortfastError, listing
from mortfast.io.vocabulary import describe_header, find_column, squash, synonyms

EVENTS = ("birth", "death")
DATE_ROLES = (*EVENTS, "birth_year", "birth_month", "death_year", "death_month")
ROLES = (*DATE_ROLES, "sex", "first_name", "state", "region", "weight", "id")

_SPELLINGS = synonyms("record_headers")


def roles_named(names: Sequence[str], columns: Mapping[str, str]) -> dict[str, list[int]]:
    """The positions of the columns that could play each role. `columns` overrules the names."""
    candidates: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        if role := _SPELLINGS.get(squash(name)):
            candidates.setdefault(role, []).append(position)
    for role, positions in candidates.items():
        candidates[role] = [
            at for at in positions if squash(names[at]) == squash(role)
        ] or positions
    for role, wanted in columns.items():
        if (found := find_column(names, wanted)) is not None:
            candidates[role] = [at for at, name in enumerate(names) if name == found]
    return candidates


def assign_roles(
    names: Sequence[str], columns: Mapping[str, str], source: str
) -> dict[str, list[int]]:
    """Like `roles_named`, but checked, and with one way to read each of the two dates."""
    for role, wanted in columns.items():
        if find_column(names, wanted) is None:
            raise DataError(
                f"{source} has no column {wanted!r} to serve as {role}. "
                f"It has: {describe_header(names)}."
            )
    candidates = roles_named(names, columns)
    require_dates(candidates, f"{source}, which has {describe_header(names)},", DataError)
    for event in EVENTS:
        parts = [f"{event}_year", f"{event}_month"]
        by_parts = event not in columns and all(part in candidates for part in parts)
        for unused in [event] if by_parts else parts:
            candidates.pop(unused, None)
    return candidates


def only_column(role: str, positions: Sequence[int], names: Sequence[str], source: str) -> int:
    if len(positions) > 1:
        raise DataError(
            f"{source} has several columns that could be the {role}: "
            f"{listing(names[at] for at in positions)}. Choose one with --column {role}=NAME."
        )
    return positions[0]


def has_date(roles: Collection[str], event: str) -> bool:
    return event in roles or (f"{event}_year" in roles and f"{event}_month" in roles)


def require_dates(roles: Collection[str], subject: str, error: type[MortfastError]) -> None:
    for event in EVENTS:
        if not has_date(roles, event):
            raise error(
                f"{subject} gives no date of {event}. It needs the column {event}, or both "
                f"{event}_year and {event}_month. Name yours with --column {event}=NAME."
            )
