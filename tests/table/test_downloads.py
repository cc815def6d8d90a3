"""One simulated life table, written in the layouts in which offices offer theirs."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mortfast
from tests.conftest import run_command

AGE = np.arange(101)
PEOPLE = 10_000 * (102 - AGE)
DEATHS = {
    "female": np.rint(PEOPLE * (2e-4 + 2e-5 * np.exp(0.1 * AGE))).astype(int),
    "male": np.rint(PEOPLE * (3e-4 + 3e-5 * np.exp(0.1 * AGE))).astype(int),
}


@pytest.fixture(scope="module")
def tables():
    return {
        sex: mortfast.life_table(
            {"age": AGE, "deaths": deaths, "exposure": PEOPLE}, open_age=100
        ).table
        for sex, deaths in DEATHS.items()
    }


def write_lines(name, lines, encoding="utf-8"):
    Path(name).write_text("\n".join(lines) + "\n", encoding)


def write_sheets(name, sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(name)


def with_comma(number, digits):
    return f"{number:.{digits}f}".replace(".", ",")


def eurostat_age(age):
    return {0: "Y_LT1", 100: "Y_OPEN"}.get(age, f"Y{age}")


def ons(tables):
    names = ["mx", "qx", "lx", "dx", "ex"]
    rows = [
        ["National Life Tables, simulated"],
        ["Period expectation of life"],
        [],
        ["Age", "Males", *[None] * 5, "Females"],
        ["x", *names, None, *names],
    ]
    males, females = (tables[sex][names].to_numpy().tolist() for sex in ("male", "female"))
    rows += [[age, *males[age], None, *females[age]] for age in AGE]
    write_sheets("ons.xlsx", {"2017-2019": rows})
    return "ons.xlsx", ["female", "male"]


def destatis(tables):
    measures = "Sterbewahrscheinlichkeit [q(x)];Überlebende [l(x)];Lebenserwartung [e(x)]"
    lines = [
        "GENESIS-Tabelle: simuliert;;;;;;",
        "Sterbetafel (Periodensterbetafel);;;;;;",
        ";männlich;männlich;männlich;weiblich;weiblich;weiblich",
        f"Vollendetes Alter;{measures};{measures}",
    ]
    for age in AGE:
        cells = [f"{age} Jahr" if age == 1 else f"{age} Jahre"]
        for row in (tables["male"].loc[age], tables["female"].loc[age]):
            cells += [with_comma(row["qx"], 8), with_comma(row["lx"], 0), with_comma(row["ex"], 2)]
        lines.append(";".join(cells))
    write_lines("destatis.csv", [*lines, "__________", "© Simuliert"], "latin-1")
    return "destatis.csv", ["female", "male"]


def ssa(tables):
    lines = ["Simulated life table functions,,,,,,,", "Females,,,,,,,", ",,,,,,,o"]
    lines.append("Year,x,q(x),l(x),d(x),L(x),T(x),e(x)")
    for row in tables["female"].itertuples():
        counts = ",".join(f"{count:.0f}" for count in (row.lx, row.dx, row.Lx, row.Tx))
        lines.append(f"2017,{row.age},{row.qx:.6f},{counts},{row.ex:.2f}")
    write_lines("ssa.csv", lines)
    return "ssa.csv", ["female"]


def nchs(tables):
    lines = ["Table 3. Simulated life table,,,,,,", "Age (years),qx,lx,dx,Lx,Tx,ex"]
    for row in tables["female"].itertuples():
        age = "100 and over" if row.age == 100 else f"{row.age}-{row.age + 1}"
        counts = ",".join(f'"{count:,.0f}"' for count in (row.lx, row.dx, row.Lx, row.Tx))
        lines.append(f"{age},{row.qx:.6f},{counts},{row.ex:.1f}")
    write_lines("nchs.csv", [*lines, "SOURCE: simulated.,,,,,,"])
    return "nchs.csv", ["female"]


def eurostat_tsv(tables):
    for name, values in (("demo_magec.tsv", DEATHS["female"]), ("demo_pjan.tsv", PEOPLE)):
        lines = ["freq,unit,sex,age,geo\\TIME_PERIOD\t2013 \t2014 \t2015 "]
        for age, value in zip(AGE, values, strict=True):
            lines.append(f"A,NR,F,{eurostat_age(age)},SE\t: \t{value} \t{value} p")
        write_lines(name, lines)
    return "demo_magec.tsv demo_pjan.tsv --population-at start --years 2014", ["female"]


def eurostat_sdmx(tables):
    lines = ["DATAFLOW,LAST UPDATE,freq,indic_de,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG"]
    for row in tables["female"].itertuples():
        age = "Y_GE100" if row.age == 100 else eurostat_age(row.age)
        flow = "ESTAT:DEMO_MLIFETABLE(1.0),01/01/24 23:00:00"
        lines.append(f"{flow},A,DEATHRATE,F,{age},SE,2019,{row.mx:.6f},")
    write_lines("sdmx.csv", lines)
    return "sdmx.csv --column mx=OBS_VALUE", ["female"]


def ine(tables):
    lines = ["Sexo;Edad;Funciones;Periodo;Total"]
    for row in tables["female"].itertuples():
        age = "100 y más años" if row.age == 100 else f"{row.age} años"
        lines.append(f"Mujeres;{age};Tasa de mortalidad;2019;{with_comma(1000 * row.mx, 6)}")
    write_lines("ine.csv", lines)
    return "ine.csv --column mx=Total --rates-per 1000", ["female"]


def society_of_actuaries(tables):
    lines = ["Table Name:,Simulated", "Table Identity:,0", "", "Table # ,1", "Scaling Factor:,0"]
    lines += ["", "Row\\Column,1"]
    lines += [f"{row.age},{row.qx:.6f}" for row in tables["female"][:100].itertuples()]
    write_lines("soa.csv", lines)
    return "soa.csv", ["female"]


def two_sheets(tables):
    sheets = {
        f"{sex.title()}s": [["Age", "Deaths", "Exposure"], *zip(AGE, deaths, PEOPLE, strict=True)]
        for sex, deaths in DEATHS.items()
    }
    write_sheets("sheets.xlsx", sheets)
    return "sheets.xlsx --open-age 100 --sheet Males", ["male"]


def wonder_by_chapter(tables):
    lines = ['"Notes"\t"Single-Year Ages"\t"ICD Chapter"\tDeaths\tPopulation']
    for age, deaths, people in zip(AGE, DEATHS["female"], PEOPLE, strict=True):
        label = {0: "< 1 year", 1: "1 year", 100: "100+ years"}.get(age, f"{age} years")
        lines.append(f'\t"{label}"\t"Neoplasms"\t{deaths // 3}\t{people}')
        lines.append(f'\t"{label}"\t"All others"\t{deaths - deaths // 3}\t{people}')
    write_lines("wonder.txt", [*lines, '"---"', '"Dataset: simulated"'])
    return "wonder.txt --population-at mid", ["female"]


def pxweb_deaths_of_one_year(tables):
    labels = [*(f"{age} years" for age in range(100)), "100+ years"]
    deaths = pd.DataFrame({"age": labels, "sex": "women", "Deaths 2019": DEATHS["female"]})
    people = deaths[["age", "sex"]].assign(**{f"Population {y}": PEOPLE for y in (2018, 2019)})
    deaths.to_csv("deaths.csv", index=False)
    people.to_csv("population.csv", index=False)
    return "deaths.csv population.csv --population-at end", ["female"]


@pytest.mark.parametrize(
    "layout",
    [
        ons,
        destatis,
        ssa,
        nchs,
        eurostat_tsv,
        eurostat_sdmx,
        ine,
        society_of_actuaries,
        two_sheets,
        wonder_by_chapter,
        pxweb_deaths_of_one_year,
    ],
)
def test_a_download_gives_the_life_expectancy_that_it_was_made_with(
    layout, tables, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    arguments, sexes = layout(tables)
    run = run_command(f"mortfast lifetable {arguments} -o out.csv")
    assert run.exit_code == 0, run.output
    ours = pd.read_csv("out.csv").query("age == 0")["ex"]
    assert ours.tolist() == pytest.approx([tables[sex]["ex"][0] for sex in sexes], abs=0.015)
