"""Cohort hazards and fits on real records, against an independent calculation."""

import pytest

import mortfast
from tests.reference.laws import at_one_level


@pytest.fixture(scope="module")
def dutch(data):
    return mortfast.hazard(
        data / "records/netherlands_92plus.csv.gz", cohorts="1894-1900", min_age=93, pool=True
    )


def test_dutch_hazards(dutch, agrees):
    rows = dutch.table.set_index("age_months").loc[[1116, 1140, 1200, 1260]]
    assert rows["deaths"].tolist() == [1037, 722, 144, 11]
    assert rows["at_risk"].tolist() == [49632, 28278, 4098, 211]
    agrees(
        "Dutch hazards at months 1116, 1140, 1200, 1260",
        rows["hazard"],
        [0.2507, 0.3064, 0.4217, 0.6256],
        5e-5,
    )
    assert dutch.warnings == ()


def test_dutch_fits(dutch, agrees):
    fits = mortfast.fit(dutch, law="gompertz,kannisto", ages="93-105")
    assert fits.loss == "binomial"
    agrees("Dutch b, Gompertz and Kannisto", fits.table["b"], [0.08814, 0.14260], 5e-6)
    agrees("Dutch Gompertz hazard at 100", fits.predict([100])["hazard"][0], 0.4795, 5e-5)
    assert abs(fits.table["loglik"].diff().iloc[1]) < 0.01
    tests = mortfast.deceleration(dutch, ages="93-105").table
    agrees("Dutch likelihood ratio of Beard", tests["beard_statistic"], 4.4, 0.05)


def test_numident_slope_narrows_to_the_weighted_ages(data, agrees):
    counts = mortfast.count(data / "records/numident_sample.csv.gz", weighted=True)
    assert counts.audit.filtered == {"blank_weight": 7496}
    fit = at_one_level(counts, "1988-2005")
    agrees("Numident b, weighted", fit.value("b"), 0.086, 1e-3)
    naive = at_one_level(counts.table.drop(columns="deaths_variance"), None)
    assert 2.5 < fit.error("b") / naive.error("b") < 3.5


@pytest.mark.parametrize(
    ("file", "read", "counted", "months"),
    [
        ("dmf_excerpt.txt", 120, 120, 73_622),
        ("insee_1970.txt.gz", 27_006, 27_004, 4_333_738),
        ("insee_1970.csv.gz", 27_006, 27_004, 4_333_738),
        ("insee_dirty.csv", 1740, 790, 666_978),
    ],
)
def test_totals_of_real_files(data, file, read, counted, months):
    counts = mortfast.count(data / "records" / file, max_rejected=1)
    assert (counts.audit.read, counts.audit.counted) == (read, counted)
    assert counts.table["deaths"].sum() == counted
    assert (counts.table["deaths"] * counts.table["age_months"]).sum() == months
