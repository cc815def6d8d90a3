"""The small tables that ship with the package. `data/README.md` gives their sources."""

import csv
from pathlib import Path

DATA = Path(__file__).parents[1] / "data"


def bundled_rows(name: str) -> list[dict[str, str]]:
    with (DATA / name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
