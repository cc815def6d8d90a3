import numpy as np
import pandas as pd
import pytest

import mortfast
from tests.reference.laws import FORMULAS


def test_a_seed_gives_the_same_file_on_any_threads(tmp_path):
    for name, seed, threads in (("a", 1, 1), ("b", 1, 3), ("c", 2, 1)):
        mortfast.simulate(tmp_path / name, records=250_000, seed=seed, threads=threads)
    assert (
        (tmp_path / "a").read_bytes()
        == (tmp_path / "b").read_bytes()
        != (tmp_path / "c").read_bytes()
    )
    audit = mortfast.count(tmp_path / "a", dedupe="ssn").audit
    assert audit.filtered == {} and sum(audit.rejected.values()) == pytest.approx(350, rel=0.2)


def test_the_spread_of_birth_years_and_states_is_the_real_one(tmp_path, data):
    real = pd.read_csv(data / "records/dmf_2011_records_by_birthyear_state.csv")
    mortfast.simulate(tmp_path / "a.gz", records=200_000)
    table = mortfast.count(tmp_path / "a.gz", by="state,sex").table
    year, state, records = real.columns[:3]
    for ours, theirs, label in (("cohort", year, 1915), ("state", state, "NY")):
        share = table["deaths"][table[ours] == label].sum() / 200_000
        assert share == pytest.approx(
            real[records][real[theirs] == label].sum() / real[records].sum(), rel=0.06
        )
    assert 0.03 < table["deaths"][table["sex"] == "unknown"].sum() / 200_000 < 0.12


@pytest.mark.parametrize(
    "settings", [*({"law": law} for law in FORMULAS), {"frailty": 0.3}, {"trend": 0.03}]
)
def test_the_records_follow_the_true_hazards(tmp_path, settings):
    truth = mortfast.simulate(
        tmp_path / "a", records=30_000, cohorts=1880, min_age=85, **settings
    ).table
    counts = mortfast.count(tmp_path / "a", observed="1900-2025")
    table = mortfast.hazard(counts, estimator="constant", step="year", assume_extinct=True).table[
        :10
    ]
    true = np.exp(np.interp(table["hazard_age"], truth["age"][1:], np.log(truth["hazard"][1:])))
    assert abs(np.average(table["hazard"] / true, weights=table["deaths"]) - 1) < 0.04


def test_frailty_and_trend_by_formula(tmp_path):
    truth = mortfast.simulate(
        tmp_path / "a", records=1, cohorts=1901, frailty=0.2, trend=0.02
    ).table
    a = 2.3e-5 * 0.98
    assert truth["hazard"][100] == pytest.approx(
        a * np.exp(10) / (1 + 0.2 * a / 0.1 * np.expm1(10)), rel=1e-5
    )


def test_a_window_is_found_again(tmp_path):
    mortfast.simulate(
        tmp_path / "a", records=100_000, cohorts="1900-1920", observed="1988-03:2005-10"
    )
    assert "from 1988-03 to 2005-10" in " ".join(mortfast.count(tmp_path / "a").notes)
