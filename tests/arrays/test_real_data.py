"""Real data give the same through the arrays as through the commands."""

import numpy as np
import pandas as pd
import pytest

from mortfast import arrays
from tests.conftest import run_command


def written_by(command, path):
    assert run_command(f"mortfast {command} -o {path}").exit_code == 0
    return pd.read_csv(path)


def months_of(years, months):
    """NaT where the month is not known."""
    known = months.between(1, 12)
    dates = (12 * (years - 1970) + months.where(known, 1) - 1).to_numpy(np.int64).view("M8[M]")
    return np.where(known, dates, np.datetime64("NaT", "M"))


def test_dutch_hazards_and_fits(data, tmp_path):
    path = data / "records/netherlands_92plus.csv.gz"
    records = pd.read_csv(path)
    counts = arrays.count_deaths(
        months_of(records["byear"], records["bmonth"]),
        months_of(records["dyear"], records["dmonth"]),
    )
    assert counts.rejected == 226
    deaths = counts.deaths[np.isin(counts.cohorts, range(1894, 1901))].sum(axis=0)
    hazards = arrays.cohort_hazards(deaths)

    saved = tmp_path / "hazards.csv"
    table = written_by(f"hazard {path} --cohorts 1894-1900 --min-age 93 --pool", saved)
    table = table[table["age_months"] < 12 * 106]
    months = table["age_months"].to_numpy()
    assert len(months) == 156
    for name in ("at_risk", "hazard", "lower", "upper"):
        np.testing.assert_allclose(getattr(hazards, name)[months], table[name], rtol=1e-12)

    for law in ("gompertz", "kannisto"):
        theirs = written_by(f"fit {saved} --law {law} --ages 93-105", tmp_path / "fit.csv")
        age = (months - 0.5) / 12
        ours = arrays.fit_law(age, deaths[months], at_risk=hazards.at_risk[months], law=law)
        for name in ("a", "b"):
            assert ours.parameters[name] == pytest.approx(theirs[name][0], rel=1e-6)
            assert ours.errors[name] == pytest.approx(theirs[f"{name}_se"][0], rel=1e-6)


@pytest.mark.parametrize("law", ["gompertz", "kannisto"])
def test_swedish_municipalities(data, law, tmp_path):
    path = data / "sweden/municipal_counts.csv.gz"
    counts = pd.read_csv(path).query("80 <= age <= 99")
    sums = counts.groupby(["municipality", "sex", "age"])[["deaths", "population"]].sum()
    deaths, exposure = sums.to_numpy().T.reshape(2, 290, 2, 20)
    ours = arrays.fit_law(np.arange(80, 100), deaths, exposure, law)

    flags = f"--by municipality,sex --population-at mid --ages 80-99 --law {law}"
    theirs = written_by(f"fit {path} {flags}", tmp_path / "fit.csv")
    assert ours.status.ravel().tolist() == theirs["status"].tolist()
    np.testing.assert_allclose(ours.deviance.ravel(), theirs["deviance"], rtol=1e-9)
    for name in ("a", "b"):
        np.testing.assert_allclose(ours.parameters[name].ravel(), theirs[name], rtol=1e-9)
        np.testing.assert_allclose(ours.errors[name].ravel(), theirs[f"{name}_se"], rtol=1e-9)


def test_lee_carter_for_australian_men(data, agrees):
    def men(name):
        table = pd.read_csv(data / "hmd" / name, sep=r"\s+", skiprows=2, na_values=".")
        by_age = table.pivot_table(index="Age", columns="Year", values="Male")
        return by_age.loc[[str(age) for age in range(55, 90)], 1961:2011]

    fit = arrays.lee_carter(men("AUS.Deaths_1x1.txt"), men("AUS.Exposures_1x1.txt"))
    agrees("Lee-Carter deviance, Australian men", fit.deviance[None], 3509.0686, 1e-3)
    agrees("Lee-Carter a", fit.a[[0, 10, -1]], [-4.801077, -3.791451, -1.539407], 1e-6)
    agrees("Lee-Carter b", fit.b[[0, 10, -1]], [0.03424355, 0.03608003, 0.01279175], 1e-7)
    agrees("Lee-Carter k", fit.k[[0, 25, -1]], [12.090457, 1.482857, -22.098006], 1e-4)
