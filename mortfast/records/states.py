"""US states: from a Social Security number, and in lists of states to leave out."""

from functools import cache

import numpy as np

from mortfast.core.arrays import Array
from mortfast.core.ranges import Names, parse_names
from mortfast.io.bundled import bundled_rows
from mortfast.io.vocabulary import squash
from mortfast.kernels.scan.fields import states_of_ids
from mortfast.records.labels import UNKNOWN

# The places whose age reporting Gavrilov and Gavrilova judged less reliable.
LESS_RELIABLE = "AR,AL,GA,MS,LA,TN,FL,KY,SC,NC,VA,WV,AZ,NM,TX,OK,PR,HI"


@cache
def issuing_states() -> tuple[list[str], Array]:
    """The sorted states, and the position among them for each area and group, `AAAGG`."""
    rows = bundled_rows("ssn_areas.csv")
    states = sorted({row["state"] or UNKNOWN for row in rows})
    table = np.full((1000, 100), states.index(UNKNOWN), np.uint8)
    for row in rows:  # Later rows are the exceptions to earlier ones.
        areas = slice(int(row["first"]), int(row["last"]) + 1)
        groups = slice(int(row["group_first"]), int(row["group_last"]) + 1)
        table[areas, groups] = states.index(row["state"] or UNKNOWN)
    return states, table.ravel()


def state_of_issue(numbers: Array, by_prefix: Array) -> Array:
    positions = np.empty(len(numbers), np.int32)
    states_of_ids(numbers, by_prefix, positions)
    return positions


@cache
def _postal_codes() -> dict[str, str]:
    return {squash(row["name"]): row["usps"] for row in bundled_rows("states.csv")}


def state_code(label: str) -> str:
    """One spelling for comparisons: `Texas`, `tx` and `TX` are all `TX`."""
    return _postal_codes().get(squash(label), label.upper())


def parse_states(spec: Names | None) -> frozenset[str]:
    named = [LESS_RELIABLE if name.lower() == "gavrilov" else name for name in parse_names(spec)]
    return frozenset(map(state_code, parse_names(",".join(named))))
