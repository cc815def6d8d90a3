"""The benchmarks run, and their answers agree. Nothing here is timed."""

import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.__main__ import WORKS


@pytest.mark.parametrize("own_file", [False, True])
def test_the_table_at_a_tiny_size(dmf, own_file):
    line = [sys.executable, "-m", "benchmarks", "--size", "tiny", *["--file", dmf] * own_file]
    result = subprocess.run(line, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert result.stdout.count("\n| ") == 1 + (1 if own_file else len(WORKS))
    assert "| yes |" in result.stdout
