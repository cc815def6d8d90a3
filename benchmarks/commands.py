"""Whole processes, with their time and peak memory."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# A small process starts the command, since a child's peak memory includes its parent's.
_LAUNCHER = (
    "import resource, subprocess, sys, time; start = time.perf_counter(); "
    "subprocess.run(sys.argv[1:], check=True, capture_output=True); "
    "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


@dataclass(frozen=True)
class Finished:
    """A command that has run, with its own time and peak memory."""

    seconds: float
    megabytes: float
    output: Any


def command(*words: object, output: Path | None = None, **environment: str) -> Finished:
    line = [sys.executable, "-c", _LAUNCHER, sys.executable, *map(str, words)]
    seconds, peak = subprocess.run(
        line, check=True, capture_output=True, env=os.environ | environment
    ).stdout.split()
    return Finished(
        float(seconds), float(peak) / (1e6 if sys.platform == "darwin" else 1e3), output
    )
