import json
from pathlib import Path

import pandas as pd
import pytest

import mortfast

FORMAT_1 = Path(__file__).parent / "format1"


@pytest.mark.parametrize("kind", ["csv", "parquet", "xlsx"])
def test_a_count_table_of_format_1_gives_the_same_hazards(kind):
    stored = pd.read_csv(FORMAT_1 / "hazards.csv")
    hazards = mortfast.hazard(FORMAT_1 / f"counts.{kind}", step="year", pool=True, by="sex").table
    pd.testing.assert_frame_equal(hazards[list(stored)], stored, check_dtype=False)


def test_an_audit_is_still_written_as_in_format_1(tmp_path, monkeypatch):
    stored = json.loads((FORMAT_1 / "audit.json").read_text())
    lines = {r: tuple((p["file"], p["line"]) for p in at) for r, at in stored["lines"].items()}
    numbers = {name: stored[name] for name in ("read", "counted", "filtered", "rejected")}
    mortfast.Audit(**numbers, lines=lines).save(tmp_path / "audit.json")
    assert json.loads((tmp_path / "audit.json").read_text()) == stored
