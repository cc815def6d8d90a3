"""The exceptions and the warning that mortfast raises, and helpers that word them."""

import importlib
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import SupportsFloat


class MortfastError(ValueError):
    """A mistake that the user can mend. The message says how."""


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
