"""A result goes into the next function with its groups, its open age and its sources known."""

import numpy as np
import pandas as pd
import pytest

import mortfast
from mortfast import MortfastWarning, UsageError

AGES = np.arange(60, 101)
SLOPE = 0.1
LEVELS = {"A": 2e-5, "B": 3e-5}


@pytest.fixture(scope="module")
def counts():
    """Two simulated plans, whose deaths follow Gompertz's law exactly."""
    plans = []
    for plan, level in LEVELS.items():
        deaths = 1e4 * level * np.exp(SLOPE * (AGES + 0.5))
        plans.append(pd.DataFrame({"plan": plan, "age": AGES, "deaths": deaths, "exposure": 1e4}))
    return pd.concat(plans, ignore_index=True)


@pytest.fixture(scope="module")
def rates(counts):
    return mortfast.rates(counts, by="plan", open_age=100)


@pytest.fixture(scope="module")
def graduated(rates):
    return mortfast.graduate(rates, smoothing=10)


def sources_by_age(result):
    table = result.table
    return table[table["plan"] == "A"].set_index("age")["qx_source"]


@pytest.mark.parametrize("step", ["life_table", "graduate", "extend", "read_table"])
def test_groups_are_known_and_columns_are_not_listed_again(rates, step):
    result = getattr(mortfast, step)(rates)
    assert result.by == ("plan",)
    assert not [note for note in result.notes if note.startswith("Columns")]
    assert result.warnings == ()


def test_the_open_age_is_known(counts, rates):
    direct = mortfast.life_table(counts, by="plan", open_age=100).table
    assert mortfast.life_table(rates).table["ex"].tolist() == pytest.approx(direct["ex"].tolist())


def test_the_counts_of_a_result_are_still_summed_by_default(rates):
    with pytest.warns(MortfastWarning, match='by="all"'):
        assert mortfast.fit(rates).by == ()


def test_an_empty_measure_does_not_become_a_group():
    assert mortfast.read_table(mortfast.life_table("example:us-1979-81")).by == ()


def test_by_all_takes_no_empty_column_for_a_label(tmp_path):
    tables = mortfast.life_table("example:us-1979-81")
    tables.save(tmp_path / "t.csv")
    for source in (tables, tmp_path / "t.csv"):
        assert mortfast.life_table(source, by="all").by == ()


def test_the_footnotes_of_tables_that_were_read_do_not_part_them():
    deaths = pd.DataFrame({"age": [80, 81, 82], "deaths": 1, "flag": ["final", "final", "early"]})
    people = pd.DataFrame({"age": [80, 81, 82], "exposure": 9, "flag": ["final", "early", "early"]})
    table = mortfast.rates([mortfast.read_table(deaths), mortfast.read_table(people)]).table
    assert table["mx"].tolist() == [1 / 9] * 3


def test_hazard_takes_its_counts_without_a_word_about_their_columns(dmf):
    from_counts = mortfast.hazard(mortfast.count(dmf))
    pd.testing.assert_frame_equal(from_counts.table, mortfast.hazard(dmf).table)
    assert not [note for note in from_counts.notes if note.startswith("Columns")]


@pytest.mark.parametrize("kind", [None, "csv", "parquet"])
def test_graduated_rates_are_never_called_observed(graduated, kind, tmp_path):
    source = graduated
    if kind:
        source = tmp_path / f"graduated.{kind}"
        graduated.save(source)
    for step in (mortfast.life_table, mortfast.read_table):
        sources = sources_by_age(step(source, by="plan"))
        assert set(sources.loc[60:99]) == {"graduated"}
        assert sources[100] == "observed"  # The open group is not graduated.


def test_the_column_of_sources_is_found_in_any_spelling(graduated):
    table = graduated.table.rename(columns={"qx_source": "Qx Source"})
    assert sources_by_age(mortfast.life_table(table, by="plan"))[60] == "graduated"


def test_sources_last_through_several_steps(graduated):
    extended = mortfast.extend(graduated, method="kannisto", from_age=95)
    sources = sources_by_age(mortfast.life_table(mortfast.life_table(extended)))
    assert sources[[94, 95, 110, 111]].tolist() == ["graduated", "kannisto", "kannisto", "closing"]


def test_the_counts_beside_graduated_rates_are_observed(graduated):
    tables = mortfast.life_table(graduated, by="plan", use="counts", ages="60-99")
    assert set(sources_by_age(tables).loc[60:99]) == {"observed"}


def test_stacked_results_keep_their_own_sources(counts):
    first = mortfast.graduate(counts.query("plan == 'A'"), by="plan", smoothing=10)
    second = mortfast.extend(counts.query("plan == 'B'"), by="plan", method="gompertz")
    frames = [result.table[["plan", "age", "qx", "qx_source"]] for result in (first, second)]
    table = mortfast.life_table(frames, by="plan").table.set_index(["plan", "age"])
    found = table["qx_source"][[("A", 60), ("B", 60), ("B", 105)]]
    assert found.tolist() == ["graduated", "observed", "gompertz"]


def test_the_life_table_of_a_fit_has_the_survivors_of_its_law(counts):
    tables = mortfast.life_table(mortfast.fit(counts, by="plan"))
    assert tables.by == ("plan",)
    for plan, level in LEVELS.items():
        rows = tables.table[tables.table["plan"] == plan].query("age <= 110")
        assert rows["age"].tolist() == list(range(60, 111))
        assert set(rows["qx_source"]) == {"gompertz"}
        cumulative = level / SLOPE * (np.exp(SLOPE * rows["age"]) - np.exp(SLOPE * 60))
        ours = -np.log(rows["lx"] / 100_000)
        assert ours.tolist() == pytest.approx(cumulative.tolist(), rel=1e-3)


def test_each_law_of_a_fit_is_a_group_and_ages_can_be_chosen(counts):
    fits = mortfast.fit(counts, by="plan", law="gompertz,kannisto")
    tables = mortfast.life_table(fits, ages="65-115", where={"plan": "B"}, closing="truncate")
    assert tables.by == ("plan", "law")
    assert tables.table.groupby("law")["age"].agg(["min", "max"]).to_numpy().tolist() == [
        [65, 115],
        [65, 115],
    ]


def test_the_ages_shown_do_not_change_life_expectancy(counts):
    fits = mortfast.fit(counts, by="plan")
    whole = mortfast.life_table(fits).table.query("age == 80")
    assert mortfast.life_table(fits, ages=80).table["ex"].tolist() == pytest.approx(whole["ex"])
    assert mortfast.life_table(fits, ages="115+").table["age"].min() == 115


def test_each_table_starts_where_its_own_fit_does(counts):
    fits = mortfast.fit(
        counts.query("plan == 'A' or age >= 85"), by="plan", law="gompertz,kannisto"
    )
    firsts = mortfast.life_table(fits).table.groupby(["plan", "law"])["age"].min()
    assert firsts.tolist() == [60, 60, 85, 85]


def test_a_table_below_the_fitted_ages_gets_a_warning(counts):
    with pytest.warns(MortfastWarning, match="fitted from age 60"):
        mortfast.life_table(mortfast.fit(counts, by="plan"), ages="0+")


def test_a_failed_fit_is_left_out_with_a_warning(counts):
    deathless = counts.assign(deaths=counts["deaths"].where(counts["plan"] == "A", 0))
    with pytest.warns(MortfastWarning):
        fits = mortfast.fit(deathless, by="plan")
    with pytest.warns(MortfastWarning, match="Left out 1 fit"):
        assert set(mortfast.life_table(fits).table["plan"]) == {"A"}
    with pytest.raises(UsageError, match="smooth"):
        mortfast.life_table(fits, smooth="hmd")


def test_a_label_that_describes_a_reference_need_not_be_matched():
    table = pd.DataFrame(
        {"region": ["N", "S"], "coast": ["cold", "warm"], "age": 80, "deaths": 1, "exposure": 10}
    )
    reference = mortfast.rates(table, by="region,coast", open_age=80)
    records = pd.DataFrame(
        {"region": "N", "birth": ["1920-01-01"], "entry": "2001-01-01", "death": "2003-01-01"}
    )
    result = mortfast.exposure(records, by="region", reference=reference).table
    assert result["expected"].sum() == pytest.approx(0.2, rel=0.01)
