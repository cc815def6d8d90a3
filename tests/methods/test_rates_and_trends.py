import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mortfast

COUNTS = pd.DataFrame(
    {
        "year": [2000] * 3 + [2001] * 3,
        "age": [80, 81, 82] * 2,
        "deaths": [10, 20, 30, 12, 18, 24],
        "population": [100, 90, 70, 110, 86, 66],
    }
)


@pytest.mark.parametrize(
    ("options", "row"),
    [
        ({}, (80, 10, 105, 110)),
        ({"calendar_age": True}, (79.5, 10, 93, (100 + 86 + 10) / 2)),
        ({"calendar_age": True, "whole_ages": True}, (80, 15, 88, 95.5)),
    ],
)
def test_rates_by_hand(options, row):
    ours = mortfast.rates(COUNTS, population_at="start", **options).table.iloc[0]
    _, deaths, exposure, at_risk = row
    assert ours[["age", "deaths", "exposure", "at_risk", "mx", "qx"]].tolist() == pytest.approx(
        [*row, deaths / exposure, deaths / at_risk]
    )


def test_extinct_cohorts_by_hand():
    with pytest.warns(mortfast.MortfastWarning, match="completed"):
        table = mortfast.extinct_cohorts(COUNTS.drop(columns="population")).table
    assert table["at_risk"].tolist() == [10 + 18 + 24, 20 + 24, 30, 12 + 18 + 24, 18 + 24, 24]
    assert table["completed_share"][0] == 24 / 52
    assert mortfast.extinct_cohorts(COUNTS, by="none").table["qx"][0] == 22 / 106


@pytest.fixture(scope="module")
def australia(data):
    def read(name):
        return mortfast.read_table(data / f"hmd/AUS.{name}.txt", years="1950-1980").table.query(
            "80 <= age < 100"
        )

    return read


def test_exposure_against_australia(data, australia, agrees):
    files = [data / "hmd/AUS.Deaths_1x1.txt", data / "hmd/AUS.Population.txt"]
    both = australia("Exposures_1x1").merge(
        mortfast.rates(files, population_at="start").table, on=["year", "sex", "age"]
    )
    sums = both.groupby(["sex", "age"])[["exposure_x", "exposure_y"]].sum().query("age < 90")
    agrees(
        "Australia, exposure at 80-89, ours over the HMD's",
        sums["exposure_y"] / sums["exposure_x"],
        1,
        0.001,
    )


def test_initial_exposure_against_australia(data, australia, agrees):
    """By calendar age, the initial exposure is the cohort's count on 1 January."""
    triangles = mortfast.read_table(data / "hmd/AUS.Deaths_lexis.txt").table.query(
        "80 <= age <= 100"
    )
    deaths = (
        triangles.assign(age=triangles["year"] - triangles["cohort"].astype(int))
        .groupby(["year", "sex", "age"])["deaths"]
        .sum()
    )
    population = australia("Population").assign(age=lambda t: t["age"] + 1).drop(columns="width")
    ours = mortfast.rates(
        population.join(deaths, on=["year", "sex", "age"]), population_at="start", calendar_age=True
    ).table
    both = population.merge(ours.assign(age=ours["age"] + 0.5), on=["year", "sex", "age"])
    agrees("Australia, initial exposure in people", both["at_risk"], both["population"], 0.02)


def test_extinct_cohorts_against_australia(data, australia, agrees):
    keys, population = ["year", "sex", "age"], australia("Population")
    ours = population.merge(
        mortfast.extinct_cohorts(data / "hmd/AUS.Deaths_lexis.txt").table, on=keys
    )
    agrees(
        "Australia, population from triangles, in people",
        ours["population_y"],
        ours["population_x"],
        2,
    )
    files = [data / "hmd/AUS.Deaths_1x1.txt", data / "hmd/AUS.Exposures_1x1.txt"]
    options = {"by": "sex", "years": "1950-1980", "ages": "85-95"}
    ours = mortfast.extinct_cohorts(files[0], **options).table
    theirs = mortfast.rates(files, **options).table
    agrees(
        "Australia, q at 85-95 from yearly deaths, ours over the HMD's",
        ours["qx"] / theirs["qx"],
        1,
        0.005,
    )


def test_standardizing_by_hand():
    table = pd.DataFrame(
        {"age": ["80-81", "82-84", "85+"], "deaths": [5, 15, 30], "exposure": [60, 140, 100]}
    )
    ours = mortfast.standardize(
        table, standard={"age": [75, 80, 85, 90], "population": [50, 30, 7, 3]}, per=1000
    ).table.iloc[0]
    assert ours["rate"] == pytest.approx(1000 * (0.75 * 0.1 + 0.25 * 0.3))
    one_group = mortfast.standardize(table[2:], standard="esp2013").table.iloc[0]
    exact = (
        stats.chi2.ppf([0.025, 0.975], [60, 62]) / 200
    )  # With one group the interval is Poisson's.
    assert one_group.tolist() == pytest.approx([0.3, *exact])


@pytest.mark.parametrize(
    "standard",
    [
        "us1940",
        "us1970",
        "us1980",
        "us2000",
        "us2000-single-age",
        "who",
        "who-single-age",
        "segi",
        "esp1976",
        "esp2013",
        "us2000_million",
    ],
)
def test_a_flat_rate_stays_under_every_standard(standard):
    table = {"age": range(106), "deaths": np.arange(1, 107), "exposure": 50 * np.arange(1, 107)}
    assert mortfast.standardize(table, standard=standard).table["rate"][0] == pytest.approx(0.02)


@pytest.mark.parametrize("ages", [["62-64", "65+"], ["60-67", "68+"], ["60-64", "65-66"]])
def test_age_groups_that_do_not_fit_the_standard(ages):
    with pytest.raises(mortfast.DataError, match="does not fit"):
        mortfast.standardize({"age": ages, "mx": [0.1, 0.2]}, standard="us1970")


def test_a_trend_equals_scipys_regression():
    year = np.arange(2000, 2010)
    rate = np.exp(np.random.default_rng(0).normal(-0.02 * np.arange(10), 0.01))
    line = stats.linregress(year, np.log(rate))
    slopes = line.slope + np.array([0, 1, -1]) * stats.t.ppf(0.975, 8) * line.stderr
    ours = mortfast.trend({"year": year, "e0": rate}, value="e0").table.iloc[0]
    assert ours[:3].tolist() == pytest.approx(100 * (1 - np.exp(slopes)))


def test_actual_against_expected():
    counts = {"source": ["fund"] * 2, "age": [80, 81], "deaths": [12, 18], "at_risk": [100, 100]}
    result = mortfast.compare(
        counts, {"source": ["nation"] * 3, "age": [79, 80, 81], "qx": [0.05, 0.1, 0.1]}
    )
    assert result.table["ratio"].tolist() == pytest.approx([1.2, 1.8])
    assert result.totals.iloc[0, 1:].tolist() == pytest.approx(
        [30, 20, 1.5, *stats.chi2.ppf([0.025, 0.975], [60, 62]) / 40]
    )
    with pytest.raises(mortfast.DataError, match="do not overlap"):
        mortfast.compare(counts, {"age": [60], "qx": [0.01]})


def test_gompertz_through_three_counts():
    def alive(t):
        return 1000 * np.exp(-0.05 / 0.09 * np.expm1(0.09 * np.array(t)))

    result = mortfast.gompertz_survivors(
        {"year": [1960, 1950, 1975.5], "survivors": alive([10, 0, 25.5])}, at=1980
    )
    assert result.parameters.iloc[0].tolist() == pytest.approx([0.05, 0.09])
    assert result.table["expected"].iloc[-1] == pytest.approx(alive(30))
