"""What offices' tables hold: totals, causes, open intervals and labels in many languages."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymort
import pytest

import mortfast
from mortfast import DataError, MortfastWarning

AGE = np.arange(101)
RATES = 2e-4 + 2e-5 * np.exp(0.1 * AGE)
COUNTS = pd.DataFrame(
    {"age": AGE, "deaths": 1e4 * RATES * (102 - AGE), "exposure": 1e4 * (102 - AGE)}
)


def e0(table, **options):
    result = mortfast.life_table(table, **options).table
    return result.query("age == 0")["ex"].tolist()


@pytest.fixture(scope="module")
def whole():
    return mortfast.life_table(COUNTS, open_age=100).table


def test_causes_do_not_multiply_the_people(whole):
    causes = pd.concat(
        [
            COUNTS.assign(cause=name, deaths=COUNTS["deaths"] * share)
            for name, share in (("a", 0.3), ("b", 0.7))
        ]
    )
    for table in (causes, [causes.drop(columns="exposure"), COUNTS.drop(columns="deaths")]):
        assert e0(table, by="none", open_age=100) == pytest.approx([whole["ex"][0]])


def test_a_total_is_found_by_its_values():
    parts = [
        COUNTS.assign(geo=name, deaths=COUNTS["deaths"] * k, exposure=COUNTS["exposure"] * k)
        for name, k in (("North", 1), ("South", 2), ("Sweden", 3))
    ]
    assert mortfast.rates(pd.concat(parts)).table["deaths"][0] == pytest.approx(
        3 * COUNTS["deaths"][0]
    )


@pytest.mark.parametrize("columns", [["qx", "ex"], ["qx", "lx", "Lx"], ["lx", "Tx"]])
def test_a_published_table_keeps_its_open_interval(whole, columns):
    ours = mortfast.life_table(whole[["age", *columns]]).table
    assert ours["ex"].iloc[-1] == pytest.approx(whole["ex"].iloc[-1])


def test_joined_files_are_regrouped():
    starts = [0, 1, *range(5, 95, 5)]
    deaths = {
        "age": [*starts[:-1], "90+"],
        "deaths": np.add.reduceat(COUNTS["deaths"].to_numpy(), starts),
    }
    people = COUNTS[["age", "exposure"]].assign(age=[*range(100), "100+"])
    assert e0([deaths, people]) == pytest.approx(e0(COUNTS, age_groups=starts))


def test_absent_rows_may_be_zeros():
    full = COUNTS.assign(deaths=COUNTS["deaths"].where(AGE != 7, 0))
    files = [full.query("deaths > 0")[["age", "deaths"]], full[["age", "exposure"]]]
    with pytest.raises(DataError, match='absent="zero"'):
        e0(files, open_age=100)
    assert e0(files, open_age=100, absent="zero") == e0(full, open_age=100)


def test_sexes_side_by_side_under_two_header_rows(tmp_path):
    (path := tmp_path / "table.csv").write_text(
        "Life "
        "table\n,Males,,Females,\nage,qx,lx,qx,lx\n80,0.06,1000,0.04,1000\n81,0.07,940,0.05,960\n"
    )
    ours = mortfast.read_table(path).table.set_index(["sex", "age"])["qx"].to_dict()
    assert ours == {
        ("male", 80): 0.06,
        ("male", 81): 0.07,
        ("female", 80): 0.04,
        ("female", 81): 0.05,
    }


@pytest.mark.parametrize(
    ("label", "age", "width"),
    [
        *[(text, 5, 5) for text in ("Aged 5 to 9", "[5,10)", "5 à 9 ans", "Y5-9", "De 5 a 9 años")],
        *[(text, 0, 1) for text in ("Aged under 1", "unter 1 Jahr", "Y_LT1")],
        *[
            (text, 85, np.inf)
            for text in ("85 ans ou plus", "85 Jahre und mehr", "85 år och äldre", "85+*", "Y_GE85")
        ],
    ],
)
def test_labels_for_ages(label, age, width):
    with pytest.warns(MortfastWarning, match="Left out 2 rows"):
        ours = mortfast.read_table(
            {"age": [label, "Total, all ages", "Unknown age"], "deaths": [1, 2, 1]}
        ).table
    assert ours[["age", "width"]].to_numpy().tolist() == [[age, width]]


def test_impossible_values_are_errors():
    with pytest.raises(DataError, match="cannot exceed"):
        e0({"age": [0, 1], "qx": [0.01, 0.001], "ax": [36.9, 36.8]})


def test_labels_that_look_alike_are_one():
    table = COUNTS.assign(region=["Upplands\u00a0Väsby"] + ["Upplands Va\u0308sby"] * 100)
    assert len(e0(table, open_age=100)) == 1


def test_labels_come_back(tmp_path):
    (path := tmp_path / "table.csv").write_text("source,age,mx\n# 2 South,80,0.1\n_low,80,0.1\n")
    ours = mortfast.life_table(path, open_age=80)
    assert ours.table["source"].tolist() == ["# 2 South", "_low"]
    assert len(ours.plot().axes[0].get_legend().get_texts()) == 2


def test_no_person_is_shown_in_an_error():
    people = {"ssn": [987654321] * 2, "lname": ["YAK"] * 2, "age": [90, 90], "deaths": [1, 1]}
    with pytest.raises(DataError, match="repeated") as caught:
        mortfast.read_table(people)
    assert "987654321" not in str(caught.value) and "YAK" not in str(caught.value)


@pytest.mark.parametrize("number", [17, 42, 835, 1501, 3123])
def test_xtbml_against_pymort(number):
    path = Path(pymort.__file__).parent / "table_xml" / f"t{number}.xml"
    theirs = pymort.MortXML.from_id(number).Tables[0].Values["vals"]
    ours = mortfast.read_table(path, sheet="1").table
    np.testing.assert_allclose(np.sort(ours["qx"]), np.sort(theirs))
