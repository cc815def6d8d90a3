import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import mortfast
from mortfast import DataError, MortfastWarning
from tests.reference.tables import life_expectancies

AGE = np.arange(101)
HAZARD = 4e-4 + 3e-3 * (AGE == 0) + 1 / (1 + np.exp(12.7 - 0.124 * (AGE + 0.5)))
REGIONS = {"region": "town", "parent": "county", "open_age": 100}


@pytest.fixture(scope="module")
def towns():
    return mortfast.read_table("example:simulated-regions").table


def test_a_table_worked_by_hand():
    table = mortfast.life_table(
        {"age": ["98", "99", "100+"], "deaths": [200, 200, 100], "exposure": [900, 300, 200]},
        radix=100,
    ).table
    expected = {
        "qx": [0.2, 0.5, 1],
        "lx": [100, 80, 40],
        "dx": [20, 40, 40],
        "Lx": [90, 60, 80],
        "Tx": [230, 140, 80],
        "ex": [2.3, 1.75, 2],
    }
    pd.testing.assert_frame_equal(table[list(expected)], pd.DataFrame(expected, dtype=float))
    variance = 2.25**2 * 0.2 * 0.8 / 10 + 0.8**2 * (2.5**2 * 0.25 / 4 + 0.5**2 * 4)  # Chiang's.
    assert table["ex_upper"][0] == pytest.approx(2.3 + 0.1959964 * variance**0.5)


@given(
    st.lists(st.lists(st.floats(1e-4, 0.9), min_size=1, max_size=6), min_size=1, max_size=4),
    st.sampled_from([0, 20]),
)
def test_ragged_groups_equal_the_twin(groups, first):
    rows = [
        (region, first + at, mx)
        for region, rates in enumerate(groups)
        for at, mx in enumerate(rates)
    ]
    table = mortfast.life_table(pd.DataFrame(rows, columns=["region", "age", "mx"])[::-1]).table
    for region, part in table.groupby("region"):
        np.testing.assert_allclose(part["mx"], [*groups[region], groups[region][-1]])
        np.testing.assert_allclose(
            part["ex"], life_expectancies(*(part[n].to_numpy() for n in ("qx", "ax", "width")))
        )


@pytest.mark.parametrize(
    "ages",
    [AGE, AGE[20:81], np.array([0, 1, *range(5, 85, 5)])],
    ids=["all", "20 to 80+", "abridged"],
)
@pytest.mark.parametrize("a0", ["andreev-kingkade", "coale-demeny", 0.2])
def test_mx_and_qx_give_the_same_table(ages, a0):
    from_m = mortfast.life_table({"age": ages, "mx": HAZARD[ages]}, open_age=ages[-1], a0=a0).table
    only_the_open_rate = from_m["mx"].where(np.isinf(from_m["width"]))
    from_q = mortfast.life_table(
        from_m[["age", "width", "qx"]].assign(mx=only_the_open_rate), a0=a0
    ).table
    np.testing.assert_allclose(from_q["ex"], from_m["ex"], rtol=1e-9)
    np.testing.assert_allclose(from_m["dx"] / from_m["Lx"], HAZARD[ages], rtol=1e-9)


def test_abridged_is_close_to_complete():
    complete = mortfast.life_table({"age": AGE, "mx": HAZARD}, open_age=100).table
    groups = complete.groupby(np.where(AGE == 0, 0, np.maximum(AGE // 5 * 5, 1)))[
        ["dx", "Lx"]
    ].sum()
    abridged = mortfast.life_table(
        groups.set_axis(["deaths", "exposure"], axis=1).rename_axis("age"), open_age=100
    ).table
    assert abridged["ex"][0] == pytest.approx(complete["ex"][0], abs=0.05)


@pytest.mark.parametrize(("closing", "ex"), [("constant", 2), ("truncate", 0.5)])
def test_closing_rules_are_named(closing, ex):
    result = mortfast.life_table({"age": [108, 109], "qx": [0.3, 0.4]}, closing=closing)
    assert result.table["ex"][1] == pytest.approx(ex)
    assert f"'{closing}'" in " ".join(result.notes)


def test_the_rules_for_small_areas():
    counts = {"age": range(95, 101), "deaths": [1, 0, 1, 3, 0, 0], "exposure": [4.5, 0, 0, 1, 2, 3]}
    with pytest.warns(MortfastWarning) as warned:
        table = mortfast.life_table(counts, open_age=100).table
    assert table["qx_source"].tolist() == [
        "observed",
        "carried",
        "capped",
        "capped",
        "observed",
        "carried",
    ]
    assert table["qx"].tolist() == pytest.approx([0.2, 0.2, 1, 1, 0, 1])
    assert table["mx"][5] == 3 / 6
    assert [str(w.message).count("2 cells") for w in warned] == [1, 1, 0]


def test_real_one_year_tables_have_no_gap(data):
    source = data / "sweden/municipal_counts.csv.gz"
    table = mortfast.life_table(
        source, by="municipality,sex", years=2015, population_at="end", open_age=100
    ).table
    assert len(table) == 580 * 101
    assert np.isfinite(
        table.drop(
            columns=["municipality", "sex", "width", "qx_source", "ex_lower", "ex_upper"]
        ).to_numpy(float)
    ).all()


@pytest.mark.parametrize(
    ("function", "births"),
    [("life_table", 1500), ("life_table", 50_000), ("regional_life_tables", 1500)],
)
def test_intervals_for_e0_cover_the_truth(function, births, record):
    exact = mortfast.life_table({"age": AGE, "mx": HAZARD}, open_age=100, radix=births).table
    exposure = np.tile(exact["Lx"], 2000)
    smooth = {"smooth": "hmd", "parent": "county"} if function != "life_table" else {}
    table = {
        "region": np.repeat(np.arange(2000), 101),
        "age": np.tile(AGE, 2000),
        "exposure": exposure,
    }
    table |= {
        "deaths": np.random.default_rng(births).poisson(exposure * np.tile(HAZARD, 2000)),
        "county": table["region"] // 10,
    }
    births_rows = getattr(mortfast, function)(table, open_age=100, **smooth).table.query("age == 0")
    covered = births_rows.eval(f"ex_lower <= {exact['ex'][0]} <= ex_upper").mean()
    record("Coverage of e₀", function, births, covered)
    assert 0.93 <= covered <= 0.97


def test_smoothing_shows_what_it_did(towns):
    counts = towns.query("town == '0101'")
    plain, smooth = (
        mortfast.life_table(counts, open_age=100, a0="scb", smooth=preset)
        for preset in ("none", "scb")
    )
    np.testing.assert_allclose(smooth.table.query("age <= 100")["ex_observed"], plain.table["ex"])
    assert (
        smooth.table.query("sex == 'male'")["qx_source"].tolist()
        == ["observed"] * 95 + ["fitted"] * 21
    )
    assert "Smoothing changed life expectancy" in smooth.notes[-1]


def test_regions_take_their_parents_fit(towns):
    table = mortfast.regional_life_tables(
        towns, own_fit="0101", law="kannisto", from_age=88, **REGIONS
    ).table.query("age == 88 and sex == 'male'")
    county = mortfast.fit(
        towns.query("county == '01' and sex == 'male'"),
        open_age=100,
        law="kannisto",
        loss="wls",
        weights="deaths",
        ages="80-100",
    )
    assert table["qx_source"][:5].tolist() == [
        "town 0101",
        "county 01",
        "county 01",
        "county 01",
        "county 02",
    ]
    assert table["qx"].iloc[1] == pytest.approx(county.predict(88)["qx"][0])


def test_a_failed_parent_falls_back_to_the_country(towns):
    spoiled = towns.assign(
        deaths=towns["deaths"].mask((towns["county"] == "02") & (towns["age"] >= 80), 0)
    )
    with pytest.warns(MortfastWarning, match="county 02.*the whole country"):
        table = mortfast.regional_life_tables(spoiled, **REGIONS).table
    assert set(table.query("county == '02' and age >= 90")["qx_source"]) == {"country"}


def test_mistakes_about_regions(towns):
    with pytest.raises(DataError, match="town 0101 lies in both county 01 and county 03"):
        mortfast.regional_life_tables(
            towns.assign(county=towns["county"].mask(towns.index == 5, "03")), **REGIONS
        )
    with pytest.raises(DataError, match="own_fit= names 9999"):
        mortfast.regional_life_tables(towns, own_fit="9999", **REGIONS)
    with pytest.raises(DataError, match=r"no column region.*region="):
        mortfast.regional_life_tables(towns)
