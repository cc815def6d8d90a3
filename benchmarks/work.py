"""What a benchmark is: our call, the peers' calls, and how their answers are compared."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

SIZES = {"tiny": 0.002, "quick": 0.1, "full": 1.0}


@dataclass(frozen=True)
class Setting:
    """`scale` is the share of the full size, and `folder` keeps the simulated files."""

    scale: float
    folder: Path
    file: Path | None = None  # A user's own records.

    def of(self, full_size: float) -> int:
        return max(round(full_size * self.scale), 1)


@dataclass(frozen=True)
class Work:
    """`ours` takes the number of threads. `floor` does the least that any tool must."""

    size: str
    ours: Callable[[int], Any]
    peers: dict[str, Callable[[], Any]] = field(default_factory=dict)
    agree: Callable[[Any, Any], bool] = lambda ours, theirs: True
    floor: Callable[[], Any] | None = None
    threaded: bool = True


WORKS: dict[str, Callable[[Setting], Work]] = {}


def work(name: str) -> Callable[[Callable[[Setting], Work]], Callable[[Setting], Work]]:
    return lambda build: WORKS.setdefault(name, build)
