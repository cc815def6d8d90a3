"""`demo`: the main job from end to end, on simulated records."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

from mortfast.core.arguments import PathLike, public
from mortfast.core.notes import Notes
from mortfast.io.output import make_folder
from mortfast.methods.hazard import hazard
from mortfast.methods.simulate import simulate
from mortfast.records.count import count
from mortfast.report.study import study
from mortfast.result import Result

_COHORTS, _MIN_AGE, _OBSERVED = "1890-1895", 85, "1973-2011"


@public
def demo(*, out: PathLike = "mortfast-demo", records: int = 1_000_000, seed: int = 1) -> Result:
    """Simulate a Death Master File, count it, draw its hazards, and study them.

    The result's table gives the seconds that each step took. The first run compiles, too.

    Args:
        out: The folder to write to.
        records: How many records to simulate.
        seed: For the simulation.

    Example:
        >>> mortfast.demo(out="demo", records=20_000).table["step"][0]
        'simulate'

        $ mortfast demo --out mortfast-demo
    """
    folder, notes = make_folder(out), Notes()
    steps: list[tuple[str, float, str]] = []

    @contextmanager
    def step(name: str, *files: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        steps.append((name, round(time.perf_counter() - start, 3), " ".join(files)))

    file = folder / "simulated_dmf.txt"
    with step("simulate", file.name):
        truth = simulate(
            file, records=records, seed=seed, cohorts=_COHORTS, min_age=_MIN_AGE, observed=_OBSERVED
        )
    with step("count, compiling if this is the first run"):
        count(file)
    with step("count", "counts.csv", "audit.json"):
        counts = count(file, audit=folder / "audit.json")
        counts.save(folder / "counts.csv")
    with step("hazard", "hazards.csv"):
        hazards = hazard(counts)
        hazards.save(folder / "hazards.csv")
    with step("plot", "hazards.png"):
        hazards.plot(folder / "hazards.png")
    with step("study", "report.html"):
        found = study(file, output=folder / "report.html")
    for note in (
        *truth.notes,
        str(counts.audit),
        found.conclusion,
        f"Open {folder / 'report.html'} in a browser.",
    ):
        notes.say(note)
    return Result(table=pd.DataFrame(steps, columns=["step", "seconds", "files"]), **notes.fields())
