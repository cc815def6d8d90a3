"""Published tables that ship with the package, named as `example:NAME`."""

from typing import Any

from mortfast.core.errors import choose
from mortfast.files.bundled import DATA
from mortfast.files.sources import Source

_PREFIX = "example:"


def example_names() -> list[str]:
    return sorted(path.stem for path in (DATA / "examples").glob("*.csv"))


def resolve_example(source: Any) -> Any:
    """The file behind an example's name. Anything else is returned as it is."""
    if not (isinstance(source, str) and source.startswith(_PREFIX)):
        return source
    name = choose("The example", source.removeprefix(_PREFIX), example_names())
    path = DATA / "examples" / f"{name}.csv"
    return Source(_PREFIX + name, path=path, size=path.stat().st_size)
