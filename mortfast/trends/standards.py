"""Standard populations: those built in, and a user's own."""

from typing import Any

import numpy as np
import pandas as pd

from mortfast.core.errors import DataError, choose, listing
from mortfast.core.results import Notes
from mortfast.io.bundled import DATA
from mortfast.table.groups import schedules_of
from mortfast.table.load import load_table
from mortfast.table.schedules import Schedules

_SHORT_NAMES = {
    "who": "who2000_2025",
    "who2000": "who2000_2025",
    "segi": "segi1960",
    "who_single_age": "who2000_2025_single_age",
}


def read_standard(standard: Any, column: str | None, notes: Notes) -> Schedules:
    """Schedules with the column `weight`, each ending in an open group."""
    source = standard
    if isinstance(standard, str) and not any(mark in standard for mark in "./\\:"):
        rows = pd.read_csv(DATA / "standard_populations.csv")
        full = {name: name for name in rows["standard"].unique()}
        names = {name.replace("_million", ""): name for name in full} | full
        name = choose(
            "--standard", _SHORT_NAMES.get(standard.lower().replace("-", "_"), standard), names
        )
        source = rows[rows["standard"] == names[name]][["age_from", "population"]]
    wanted = [column] if column else ["population", "weight", "weight_within_sex"]
    table = load_table(source, {}, notes, numbers=wanted)
    table.require("a standard", "age")
    if not (present := [name for name in wanted if name in table]):
        raise DataError(
            f"The standard {table.name} has no column {' or '.join(wanted[:2])}. It has: "
            f"{listing(table.headers, 20)}. Name one with --standard-column."
        )
    found = schedules_of(table, present[:1], notes)
    found.refuse(
        ~(found[present[0]] >= 0),
        "the standard's population is missing or negative. Mend the cell.",
    )
    end = np.append(found["age"][1:], np.inf)
    end[found.lasts] = np.inf
    name = f"the standard {standard if source is not standard else table.name}"
    return Schedules(
        name,
        found.labels,
        found.offsets,
        {"age": found["age"], "end": end, "weight": found[present[0]]},
    )
