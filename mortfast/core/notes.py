"""What a calculation tells its user: notes, warnings, and how far it has come."""

import inspect
import os
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mortfast.core.errors import MortfastWarning, as_the_caller_writes

_PACKAGE = str(Path(__file__).parents[1]) + os.sep

# Called with the name of a step, its work done, and its work in all, or 0 if that is not known.
WATCHER: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("watcher", default=None)
# Each is called before a kernel is compiled, on whichever thread needs it.
ON_COMPILING: list[Callable[[], None]] = []


def report_progress(step: str, done: int, total: int) -> None:
    if watcher := WATCHER.get():
        watcher(step, done, total)


@dataclass
class Notes:
    """What a calculation has to tell its user. A `quiet` one keeps its warnings to itself."""

    quiet: bool = False
    said: list[str] = field(default_factory=list)
    warned: list[str] = field(default_factory=list)

    def say(self, text: str) -> None:
        if text not in self.said:
            self.said.append(text)

    def warn(self, text: str) -> None:
        if text in self.warned:
            return
        self.warned.append(text)
        if not self.quiet:
            warnings.warn(
                as_the_caller_writes(text), MortfastWarning, stacklevel=_depth_of_caller()
            )

    def repeat(self, other: "Notes") -> None:
        for text in other.said:
            self.say(text)
        for text in other.warned:
            self.warn(text)

    def fields(self) -> dict[str, Any]:
        """The keywords that put these notes in a result."""
        said, warned = (tuple(map(as_the_caller_writes, v)) for v in (self.said, self.warned))
        return {"notes": said, "warnings": warned}


def _depth_of_caller() -> int:
    """The stack level of the user's own code, so that a warning points at it."""
    depth, frame = 0, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        depth, frame = depth + 1, frame.f_back
    return depth
