"""Statistics Sweden's and the Human Mortality Database's life tables."""

import pandas as pd
import pytest

import mortfast

SWEDISH_RUN = {
    "region": "municipality",
    "parent": "county",
    "by": "sex",
    "years": "2011-2015",
    "population_at": "end",
    "open_age": 100,
    "smooth": "scb",
}


def test_swedish_national_tables(data, agrees):
    ours = mortfast.life_table(data / "sweden/national_counts.csv", smooth="scb").table
    both = pd.read_csv(data / "sweden/national_published.csv").merge(
        ours, on=["year", "sex", "age"]
    )
    births, old = both[both["age"] == 0], both[both["age"].between(95, 110)]
    assert len(births) == 28
    agrees("Sweden 2006-2019, e₀", births["ex_y"], births["ex_x"], 0.006)
    agrees("Sweden 2006-2019, q at 95-110", old["qx"], old["qx_per_mille"] / 1000, 0.0015)


@pytest.mark.parametrize(
    ("smooth", "published"),
    [("scb-paper", [83.67, 6.61, 79.79, 5.50]), ("none", [83.67, 6.61, 79.80, 5.51])],
)
def test_the_papers_figures_for_2011(data, agrees, smooth, published):
    ours = mortfast.life_table(data / "sweden/national_counts.csv", smooth=smooth, years=2011).table
    agrees(
        f"Sweden 2011, e₀ and e₈₅, `{smooth}`", ours.query("age in (0, 85)")["ex"], published, 0.01
    )


def test_swedish_municipalities(data, agrees):
    source = pd.read_csv(
        data / "sweden/municipal_counts.csv.gz", dtype={"municipality": str, "county": str}
    )
    ours = mortfast.regional_life_tables(source, own_fit="0180,1280,1480", **SWEDISH_RUN).table
    published = pd.read_csv(data / "sweden/municipal_e0_published.csv", dtype={"municipality": str})
    both = published.query("period == '2011-2015'").merge(
        ours.query("age == 0"), on=["municipality", "sex"]
    )
    assert len(both) == 580
    agrees("Swedish municipalities, e₀", both["ex"], both["e0"], 0.11)
    agrees("The same, median error", abs(both["ex"] - both["e0"]).median(), 0, 0.012)
    assert (both["ex_upper"] - both["ex"]).between(0.1, 5).all()
    sources = ours.query("age == 90 and sex == 'male'").set_index("municipality")["qx_source"]
    assert sources[["0114", "0180"]].tolist() == ["county 01", "municipality 0180"]
    by_size = mortfast.regional_life_tables(source, own_fit_above=250_000, **SWEDISH_RUN).table
    pd.testing.assert_frame_equal(by_size, ours)


@pytest.mark.parametrize("sex", ["female", "male"])
def test_australian_tables(data, agrees, sex):
    files = [data / "hmd/AUS.Deaths_1x1.txt", data / "hmd/AUS.Exposures_1x1.txt"]
    ours = mortfast.life_table(files, smooth="hmd").table.query("sex == @sex")
    published = pd.read_csv(data / f"hmd/AUS.{sex[0]}ltper_1x1.txt", sep=r"\s+", skiprows=2)
    assert len(ours) == len(published) == 96 * 111
    agrees(f"Australia 1921-2016, eₓ at every age, {sex}", ours["ex"], published["ex"], 0.01)
