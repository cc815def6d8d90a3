"""Time a work and its peers in turns, so that a busy moment falls on all alike."""

import ctypes
import gc
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.commands import Finished
from benchmarks.work import Work

THREADS = 2
_MOST_CALLS = 15
_BLAS_SPIN_SECONDS = 0.3  # OpenBLAS keeps its threads busy for a while after a peer's call.


@dataclass(frozen=True)
class Measured:
    """The best seconds of each runner, our peak megabytes, and whether every peer agreed."""

    seconds: dict[str, float]
    megabytes: float
    agrees: bool


def _timed(run: Callable[[], Any], budget: float) -> tuple[float, Any]:
    """The best of the calls that fit the budget, and at least one."""
    times: list[float] = []
    time.sleep(min(budget, _BLAS_SPIN_SECONDS))
    while not times or (sum(times) < budget and len(times) < _MOST_CALLS):
        result = None
        start = time.perf_counter()
        result = run()
        times.append(
            result.seconds if isinstance(result, Finished) else time.perf_counter() - start
        )
    return min(times), result


def _resident(field: str) -> float:
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def _added_memory(run: Callable[[], Any]) -> float:
    """How far one call raises the resident memory. Only Linux can tell."""
    with suppress(OSError, AttributeError):
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = _resident("VmRSS")
        run()
        return _resident("VmHWM") - before
    return float("nan")


def measure(work: Work, rounds: int, budget: float, alone: bool = False) -> Measured:
    runners = {"ours": lambda: work.ours(THREADS)}
    cold, first = _timed(runners["ours"], 0)  # This also warms the caches.
    if not alone:
        runners |= work.peers
        runners |= {"floor": work.floor} if work.floor else {}
        runners |= {"one thread": lambda: work.ours(1)} if work.threaded and budget else {}
    seconds, agrees = dict.fromkeys(runners, float("inf")), True
    if not budget:  # Only the answers matter.
        seconds["ours"] = cold
        del runners["ours"]
    for turn in range(rounds):
        for name, run in runners.items():
            best, result = _timed(run, budget)
            seconds[name] = min(seconds[name], best)
            if name in work.peers and turn == 0:
                agrees &= bool(work.agree(first, result))
    return Measured(
        seconds,
        first.megabytes
        if isinstance(first, Finished)
        else _added_memory(lambda: work.ours(THREADS)),
        agrees,
    )
