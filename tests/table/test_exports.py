"""Files as offices write them. Each total is worked out again here, in another way."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mortfast


@pytest.mark.parametrize(
    ("file", "measure", "delimiter", "first_value"),
    [
        ("scb_deaths_2016_latin1.csv", "deaths", "\t", -1),
        ("scb_mean_population_2016_latin1.csv", "exposure", "\t", -1),
        ("scb_deaths_wide.csv", "deaths", ",", 3),
    ],
)
def test_pxweb_text(data, file, measure, delimiter, first_value):
    path = data / "exports" / file
    rows = [
        row
        for row in csv.reader(path.read_text("latin-1").splitlines(), delimiter=delimiter)
        if len(row) > 2
    ][1:]
    table = mortfast.read_table(path).table
    assert table[measure].sum() == sum(
        float(cell) for row in rows for cell in row[first_value:] if cell != ".."
    )
    assert set(table["sex"]) == {"female", "male"}
    assert set(table["age"][np.isinf(table["width"])]) == {100}


def test_pxweb_deaths_and_population_make_a_life_table(data):
    table = mortfast.life_table(sorted(data.glob("exports/*latin1.csv"))).table
    published = (
        pd.read_csv(data / "sweden/national_published.csv")
        .query("year == 2016 and age == 0")
        .sort_values("sex")
    )
    np.testing.assert_allclose(table.query("age == 0")["ex"], published["ex"], atol=0.03)


def test_pxweb_with_several_measures(data):
    ours = mortfast.read_table(data / "exports/scb_life_table_semicolon.csv").table
    both = pd.read_csv(data / "sweden/national_counts.csv").merge(ours, on=["year", "sex", "age"])
    assert len(both) > 2000
    for name in ("deaths", "exposure", "deaths_after_birthday"):
        np.testing.assert_array_equal(both[f"{name}_x"], both[f"{name}_y"])


def test_pxweb_spreadsheet(data):
    path = data / "exports/scb_municipal_deaths.xlsx"
    rows = openpyxl.load_workbook(path, read_only=True).active.iter_rows(values_only=True)
    table = mortfast.read_table(path).table
    assert table["deaths"].sum() == sum(
        cell for row in rows for cell in row if isinstance(cell, int | float)
    )
    assert table["region"].nunique() == 290 and table["region"][0] == "0114"


def test_cdc_wonder(data):
    path = data / "exports/cdc_wonder.txt"
    plain = pd.read_csv(path, sep="\t").query("Notes.isna()")
    assert mortfast.read_table(path).table["deaths"].sum() == plain["Deaths"].sum()
    for needs_it in (mortfast.life_table, mortfast.standardize):
        with pytest.raises(mortfast.DataError, match="age 85"):
            needs_it(path, population_at="mid")
    assert (
        mortfast.standardize(path, population_at="mid", ages="0-84")
        .table["rate"]
        .between(0.003, 0.008)
        .all()
    )


def test_human_mortality_database(data):
    path = data / "hmd/AUS.Deaths_1x1.txt"
    plain = pd.read_csv(path, sep=r"\s+", skiprows=2)
    table = mortfast.read_table(path).table
    assert table.groupby("sex")["deaths"].sum().tolist() == pytest.approx(
        plain[["Female", "Male", "Total"]].sum().tolist()
    )


def test_a_change_of_territory(tmp_path):
    rows = "".join(
        f"{year} 80 {n} {n} {2 * n}\n"
        for year, n in (("1924", 10), ("1925-", 20), ("1925+", 100), ("1926", 110))
    )
    header = "\n\nYear Age Female Male Total\n"
    (tmp_path / "a.txt").write_text(f"Somewhere, Population size{header}{rows}")
    (tmp_path / "b.txt").write_text(f"Somewhere, Deaths{header}1924 80 1 1 2\n1925 80 1 1 2\n")
    assert mortfast.rates(tmp_path, population_at="start", where="sex=male").table[
        "exposure"
    ].tolist() == [15, 105]
