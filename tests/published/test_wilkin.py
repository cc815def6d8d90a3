"""Wilkin's Medicare tables, as model-transcribed from the scan."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mortfast

WILKIN = Path(__file__).parent / "wilkin"


def printed(name):
    table = pd.read_csv(WILKIN / f"{name}.csv")
    if "age_group" in table:
        table["age"] = table["age_group"].str[:2].astype(int)
    return table


def test_central_rates_from_counts(agrees):
    ours = mortfast.rates("example:medicare-counts", population_at="mid").table
    both = printed("central_rates").query("year == 1977").merge(ours, on=["source", "sex", "age"])
    assert len(both) == 20
    agrees("Table 4 from Table 1, ours over theirs", 1e5 * both["mx"] / both["rate"], 1, 5.5e-4)


def test_age_adjusted_rates(agrees):
    ours = mortfast.standardize(
        WILKIN / "central_rates.csv", standard=WILKIN / "standard_1970_recovered.csv"
    ).table
    both = printed("age_adjusted").merge(ours, on=["source", "year", "sex"])
    assert len(both) == 44
    agrees("Table 2, rates per 100,000", both["rate_y"], both["rate_x"], 0.14)


@pytest.mark.parametrize(
    ("what", "source", "declines", "keys"),
    [
        ("Table 2", "age_adjusted", "age_adjusted", ["source", "sex"]),
        ("Tables 4 and 5", "central_rates", "central_rate_decline", ["source", "sex", "age"]),
        ("Table 8", "cause_rates", "cause_rates", ["sex", "cause"]),
    ],
)
def test_declines(agrees, what, source, declines, keys):
    ours = mortfast.trend(WILKIN / f"{source}.csv", value="rate").table
    both = printed(declines).drop_duplicates(keys).merge(ours, on=keys, validate="1:1")
    assert len(both) == len(ours)
    agrees(
        f"{what}, declines in percent", both["decline_percent_y"], both["decline_percent_x"], 0.055
    )


def test_declines_by_single_age(agrees):
    ours = mortfast.trend("example:medicare-q", value="qx_published").table
    both = printed("medicare_q_decline").merge(ours, on=["sex", "age"]).query("years == 11")
    assert len(both) > 55
    agrees(
        "Tables 20 and 21, declines in percent",
        both["decline_percent_y"],
        both["decline_percent_x"],
        0.0065,
    )


def _graduated(years, order=3):
    tables = ["example:medicare-q", "example:medicare-exposure"]
    ours = mortfast.graduate(
        tables, years=years, smoothing=500_000, order=order, weights="exposure"
    ).table
    return (
        mortfast.read_table(tables[0])
        .table.drop(columns="qx")
        .merge(ours, on=["year", "sex", "age"])
    )


@pytest.mark.parametrize(
    ("years", "young", "overall"),
    [("1975,1976,1978", 6.5e-5, 2.6e-3), ("1969,1971,1973", 1.6e-4, 4.2e-3)],
)
def test_whittaker_henderson(agrees, years, young, overall):
    both = _graduated(years)
    below_90 = both[both["age"] < 90]
    agrees(f"Graduated q to age 89.5, {years}", below_90["qx"], below_90["qx_published"], young)
    agrees(f"Graduated q at all ages, {years}", both["qx"], both["qx_published"], overall)


def test_the_differences_were_third():
    errors = {
        d: abs((t := _graduated("1975,1976,1978", d))["qx"] - t["qx_published"]).max()
        for d in (2, 3, 4)
    }
    assert min(errors[2], errors[4]) > 4 * errors[3]


def test_gompertz_graduation(agrees):
    table = printed("gompertz_1977").query("group == 'all'").sort_values(["sex", "age"])
    fits = mortfast.fit(
        table, columns={"qx": "whittaker"}, by="sex", loss="cloglog", ages="65.5-84.5"
    )
    agrees("Gompertz e^b, female and male", np.exp(fits.table["b"]), [1.1027, 1.0809], 1e-4)
    agrees("Gompertz q", fits.predict("65.5-99.5")["qx"], table["gompertz"], 6.5e-4)
    ratios = mortfast.graduate(
        table, columns={"qx": "whittaker"}, by="sex", smoothing=1e-6, gompertz="65.5-84.5"
    ).table
    agrees(
        "Whittaker over Gompertz at 99.5",
        ratios.query("age == 99.5")["gompertz_ratio"],
        [0.73, 0.71],
        0.005,
    )


def test_boltons_ratios(agrees):
    ours = mortfast.compare("example:medicare-q", value="qx_published", years="1968-1977").trend
    both = printed("bolton_ratios").merge(ours, on="age")
    assert len(both) == 13
    agrees("Bolton's mean ratios", both["mean_ratio"], both["average_ratio"], 3.5e-5)
    agrees(
        "Bolton's declines in points",
        both["decline_points"],
        both["decline_percent_points"],
        0.0065,
    )
    agrees("Bolton's 100·r²", both["explained_percent"], both["trend_correlation"], 0.55)


def test_charter_beneficiaries(agrees):
    ours = mortfast.gompertz_survivors("example:charter-beneficiaries").table
    assert ours["ratio"][:3].tolist() == pytest.approx([1, 1, 1])
    agrees(
        "Charter beneficiaries expected by Gompertz",
        ours["expected"][3:],
        [61, 34, 20, 9, 5, 2],
        1.35,
    )


@pytest.mark.parametrize(("from_age", "first"), [(97, 97), (None, 101)])
def test_nchs_extension(agrees, from_age, first):
    published = mortfast.read_table("example:us-1979-81").table
    ours = mortfast.extend(published, from_age=from_age, to_age=109).table
    new = ours["qx_source"] == "nchs"
    assert ours["age"][new].tolist() == list(range(first, 110))
    agrees(
        f"US 1979-81 q, extended from {first} to 109", ours["qx"][new], published["qx"][new], 3e-5
    )


def test_survivors_are_carried_on_by_reference_rates():
    """The paper's own figures need each sex and year of birth, which it does not print."""
    counts = "example:charter-beneficiaries"
    rates = {"age": range(60, 120), "qx": [0.25] * 60}
    ours = mortfast.gompertz_survivors(counts, reference=rates, first_age=67).table[2:]
    by_hand = ours["actual"].iloc[0] * 0.75 ** (ours["year"] - ours["year"].iloc[0])
    np.testing.assert_allclose(ours["expected_from_rates"][1:], by_hand[1:], rtol=1e-9)
