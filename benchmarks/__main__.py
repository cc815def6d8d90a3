"""Run the benchmarks, and print one table. The exit status is 1 if any answers differ."""

import argparse
import os
import platform
import re
import sys
import tempfile
import warnings
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from benchmarks import array_works, chart, follow_up_works, record_works, table_works  # noqa: F401  Importing them fills WORKS.
from benchmarks.measuring import THREADS, Measured, measure
from benchmarks.work import SIZES, WORKS, Setting, Work

_HEADER = (
    "Work",
    "Size",
    "Ours",
    "Peers",
    "Ratio",
    "To floor",
    "One thread",
    "Peak MB",
    "At a tenth",
    "Agree",
)
_LIBRARIES = (
    "mortfast",
    "numba",
    "numpy",
    "pandas",
    "scipy",
    "polars",
    "duckdb",
    "lifelines",
    "pyarrow",
)


def _time(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def _times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 20 else f"{ratio:.1f}×" if ratio >= 2 else f"{ratio:.2f}×"


def _row(name: str, work: Work, full: Measured, tenth: Measured | None) -> tuple[str, ...]:
    ours, peers = full.seconds["ours"], {peer: full.seconds[peer] for peer in work.peers}
    return (
        name,
        work.size,
        _time(ours),
        "; ".join(f"{peer} {_time(seconds)}" for peer, seconds in peers.items()),
        _times(min(peers.values()) / ours) if peers else "",
        _times(ours / full.seconds["floor"]) if work.floor else "",
        _time(full.seconds["one thread"]) if "one thread" in full.seconds else "",
        f"{full.megabytes:.0f}",
        f"{_time(tenth.seconds['ours'])}, {tenth.megabytes:.0f} MB" if tenth else "",
        ("yes" if full.agrees else "NO") if peers else "",
    )


def _machine() -> str:
    details = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    versions = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB, "
        f"{platform.system()}; {THREADS} threads. Python {platform.python_version()}, {versions}."
    )


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "--size", choices=SIZES, default="quick", help="full needs 14 GB of disk (default: quick)"
    )
    parser.add_argument("--only", default="", metavar="PATTERN", help="the works whose names match")
    parser.add_argument("--file", type=Path, help="time the counting of your own records instead")
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="keep the simulated files here, for the next run"
    )
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw the ratios")
    options, ratios = parser.parse_args(), {}
    builders = {options.file.name: record_works.own_file} if options.file else WORKS
    rounds, budget, agree = (1, 0.0, True) if options.size == "tiny" else (3, 0.5, True)
    warnings.simplefilter("ignore")
    print(_machine(), "", f"| {' | '.join(_HEADER)} |", "|---" * len(_HEADER) + "|", sep="\n")
    with tempfile.TemporaryDirectory() as temporary:
        setting = Setting(SIZES[options.size], options.keep or Path(temporary), options.file)
        setting.folder.mkdir(parents=True, exist_ok=True)
        for name, build in builders.items():
            if re.search(options.only, name, re.IGNORECASE):
                work, tenth = build(setting), None
                full = measure(work, rounds, budget)
                if (
                    options.size != "tiny"
                    and (smaller := build(replace(setting, scale=setting.scale / 10))).size
                    != work.size
                ):
                    tenth = measure(smaller, 1, budget, alone=True)
                print(f"| {' | '.join(_row(name, work, full, tenth))} |", flush=True)
                agree &= full.agrees
                if work.peers:
                    fastest = min(full.seconds[peer] for peer in work.peers)
                    ratios[name.partition(" (")[0]] = fastest / full.seconds["ours"]
    if options.chart:
        chart.draw(ratios, options.chart)
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
