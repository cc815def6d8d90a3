"""How far long work has come, for whoever is watching."""

from collections.abc import Callable
from contextvars import ContextVar

# Called with the name of a step, its work done, and its work in all, or 0 if that is not known.
WATCHER: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("watcher", default=None)


def report_progress(step: str, done: int, total: int) -> None:
    if watcher := WATCHER.get():
        watcher(step, done, total)
