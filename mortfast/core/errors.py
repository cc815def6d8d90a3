"""The exceptions and the warning that mortfast raises, and helpers that word them."""

import importlib
import re
from collections.abc import Collection, Iterable
from contextvars import ContextVar
from types import ModuleType
from typing import Any, SupportsFloat

ON_COMMAND_LINE = ContextVar("on_command_line", default=False)
CHOICES: dict[str, set[Any]] = {}  # Each keyword's choices, or True for a switch.
_FLAG = re.compile(r"(?<![^\s(`])--([a-z][a-z0-9-]*)( [^\s`]*[^\s`.,;:)])?(?=(`?))")


def as_the_caller_writes(message: str) -> str:
    """Messages are written with flags. In Python, `--min-age 80` becomes `min_age=80`."""

    def keyword(match: re.Match[str]) -> str:
        name, rest = match[1].replace("-", "_"), match[2] or ""
        name, value = "columns" if name == "column" else name, rest[1:]
        if name.startswith("no_") or True in CHOICES.get(name, ()):
            return f"{name.removeprefix('no_')}={not name.startswith('no_')}{rest}"
        if re.fullmatch(r"[\d.]+", value):
            return f"{name}={value}"
        is_value = match[3] or value in CHOICES.get(name, ()) or re.search(r"[\d=]|[A-Z]{2}", value)
        return f'{name}="{value}"' if value and is_value and value[0] != "-" else f"{name}={rest}"

    return message if ON_COMMAND_LINE.get() else _FLAG.sub(keyword, message)


class MortfastError(ValueError):
    """A mistake that the user can mend. The message says how."""

    def __str__(self) -> str:
        return as_the_caller_writes(super().__str__())


class DataError(MortfastError):
    """The data cannot give the result that was asked for."""


class UsageError(MortfastError):
    """An option is missing, misspelled or at odds with another."""


class MortfastWarning(UserWarning):
    """The result stands, but something about it needs attention."""


def choose(option: str, value: str, allowed: Collection[str]) -> str:
    """Return `value` as it is spelled in `allowed`, or explain what is allowed."""
    spelled = str(value).strip().lower().replace("_", "-")
    for name in allowed:
        if name.replace("_", "-") == spelled:
            return name
    raise UsageError(f"{option} cannot be {value!r}. Choose from: {', '.join(allowed)}.")


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items, and how many more there are."""
    words = [str(item) for item in items]
    shown = ", ".join(words[:most])
    return shown if len(words) <= most else f"{shown} and {len(words) - most:,} more"


def plural(number: SupportsFloat, noun: str) -> str:
    return f"{float(number):,.0f} {noun}{'' if number == 1 else 's'}"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UsageError(
            f"This needs {module.partition('.')[0]}, which comes with the '{extra}' extra. "
            f"In the mortfast folder, run: pip install '.[{extra}]'"
        ) from error
