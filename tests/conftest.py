"""Kernels are compiled afresh and with bounds checking, which has no effect on a warm cache."""

import atexit
import os
import shlex
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

os.environ["NUMBA_BOUNDSCHECK"] = "1"
if "NUMBA_CACHE_DIR" not in os.environ:
    os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(prefix="mortfast-tests-")
    atexit.register(shutil.rmtree, os.environ["NUMBA_CACHE_DIR"], ignore_errors=True)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

DATA = Path(os.environ.get("MORTFAST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def data():
    """The folder of real files, which are not the project's to carry."""
    if not DATA.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "no folder of real data: set MORTFAST_DATA"
        )
    return DATA


@pytest.fixture(scope="session")
def dmf(tmp_path_factory):
    """Simulated Gompertz records of five extinct cohorts."""
    import mortfast

    path = tmp_path_factory.mktemp("simulated") / "dmf.txt"
    mortfast.simulate(path, records=120_000, seed=3, cohorts="1890-1894", min_age=85)
    return path


def pytest_addoption(parser):
    parser.addoption(
        "--thorough",
        action="store_true",
        help="full-size simulations, and ten minutes of fuzzing each",
    )


@pytest.fixture(scope="session")
def thorough(request):
    return request.config.getoption("--thorough")


_FIGURES = []


@pytest.fixture
def record():
    """Note a figure for docs/validation.md. `pytest -v` prints them all at the end."""
    return lambda *cells: _FIGURES.append(
        " | ".join(f"{c:.6g}" if isinstance(c, float) else str(c) for c in cells)
    )


@pytest.fixture
def agrees(record):
    """Assert that ours is within a tolerance of every published value."""

    def check(what, ours, published, tolerance):
        ours, published = np.broadcast_arrays(np.asarray(ours, float), np.asarray(published, float))
        ours = ours[~np.isnan(published)]
        published = published[~np.isnan(published)]
        worst = np.argmax(errors := abs(ours - published))
        record(what, f"{errors.size:,}", published[worst], ours[worst], f"{errors[worst]:.2g}")
        assert errors[worst] <= tolerance, what

    return check


def pytest_terminal_summary(terminalreporter, config):
    for line in _FIGURES if config.option.verbose > 0 else ():
        terminalreporter.write_line(f"| {line} |")


@pytest.fixture
def manual():
    return lambda page: (Path(__file__).parents[1] / "docs" / page).read_text("utf-8")


def run_command(line, **options):
    from typer.testing import CliRunner

    from mortfast.cli import build_app

    words = shlex.split(line)[1:]
    return CliRunner().invoke(build_app(*words[:1]), words, catch_exceptions=False, **options)
