"""The small tables that ship with the package. `data/README.md` gives their sources."""

import csv
from pathlib import Path
from typing import Any

from mortfast.core.errors import choose
from mortfast.io.sources import Source

DATA = Path(__file__).parents[1] / "data"
_EXAMPLE = "example:"


def bundled_rows(name: str) -> list[dict[str, str]]:
    with (DATA / name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def example_names() -> list[str]:
    return sorted(path.stem for path in (DATA / "examples").glob("*.csv"))


def resolve_example(source: Any) -> Any:
    """The file behind an example's name. Anything else is returned as it is."""
    if not (isinstance(source, str) and source.startswith(_EXAMPLE)):
        return source
    name = choose("The example", source.removeprefix(_EXAMPLE), example_names())
    path = DATA / "examples" / f"{name}.csv"
    return Source(_EXAMPLE + name, path=path, size=path.stat().st_size)
