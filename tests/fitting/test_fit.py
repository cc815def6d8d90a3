import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import mortfast
from tests.reference import laws as twin
from tests.reference.laws import FORMULAS, TRUE

AGE = np.arange(70, 106)


def simulated(law, groups, size, seed=0, exact=False):
    hazard = FORMULAS[law](AGE + 0.5, **TRUE[law])
    exposure = np.tile(size * np.exp(-np.cumsum(hazard) / 2), groups)
    expected = exposure * np.tile(hazard, groups)
    deaths = expected if exact else np.random.default_rng(seed).poisson(expected)
    return pd.DataFrame(
        {
            "region": np.repeat(np.arange(groups), len(AGE)),
            "age": np.tile(AGE, groups),
            "deaths": deaths,
            "exposure": exposure,
        }
    )


def parameters(row, law):
    return {name: row[name] for name in TRUE[law]}


@pytest.mark.parametrize("loss", ["wls", "cloglog", "poisson", "binomial"])
@pytest.mark.parametrize("law", FORMULAS)
def test_the_printed_formula_gives_the_objective_and_it_is_least(law, loss):
    table = simulated(law, 1, 20_000)
    fits = mortfast.fit(table, law=law, loss=loss)
    row, counts = fits.table.iloc[0], (table["deaths"].to_numpy(), table["exposure"].to_numpy())
    found = parameters(row, law)

    def objective(values):
        return twin.objective(loss, FORMULAS[law](AGE + 0.5, **values), *counts)

    assert row["status"] == "ok"
    assert row["objective"] == pytest.approx(objective(found), rel=1e-9)
    assert row["objective"] <= objective(TRUE[law])
    for name, value in found.items():
        assert min(objective(found | {name: value * change}) for change in (0.999, 1.001)) >= row[
            "objective"
        ] * (1 - 1e-9)
    predicted = fits.predict(AGE)
    np.testing.assert_allclose(predicted["hazard"], FORMULAS[law](AGE, **found), rtol=1e-9)
    np.testing.assert_allclose(
        predicted["qx"], -np.expm1(-FORMULAS[law](AGE + 0.5, **found)), rtol=1e-9
    )
    if loss in ("poisson", "binomial"):
        assert (row["aic"], row["bic"]) == pytest.approx(
            2 * row["objective"] + len(found) * np.array([2, np.log(counts[0].sum())])
        )
    else:
        assert row[["loglik", "aic", "bic"]].isna().all()


@pytest.mark.parametrize(("law", "name"), [(law, name) for law in TRUE for name in TRUE[law]])
def test_any_parameter_can_be_fixed(law, name):
    row = mortfast.fit(
        simulated(law, 1, 1e6, exact=True), law=law, fix={name: TRUE[law][name]}
    ).table.iloc[0]
    assert parameters(row, law) == pytest.approx(TRUE[law], rel=1e-4, abs=0)
    assert row[f"{name}_se"] == 0


def test_martinelles_constants_can_be_freed():
    true = {"c": 1e-6, "eta": 8e-6, "alpha": 0.6, "k": 0.11}
    table = pd.DataFrame({"age": AGE, "qx": -np.expm1(-FORMULAS["martinelle"](AGE + 0.5, **true))})
    row = mortfast.fit(table, law="martinelle", free="alpha,k").table.iloc[0]
    assert row[list(true)].to_dict() == pytest.approx(true, rel=1e-4)


def test_a_linear_problem_equals_its_closed_form():
    table = simulated("gompertz", 1, 5000)
    y = np.log(-np.log1p(-table["deaths"] / (table["exposure"] + table["deaths"] / 2)))
    b, log_a = np.polyfit(AGE + 0.5, y, 1, w=np.sqrt(table["deaths"]))
    row = mortfast.fit(table, loss="cloglog", weights="deaths").table.iloc[0]
    assert (row["a"], row["b"]) == pytest.approx((np.exp(log_a), b), rel=1e-9)


@pytest.mark.parametrize(
    ("law", "loss", "size"),
    [
        *((law, "poisson", 1e6) for law in TRUE),
        ("gompertz", "poisson", 12),
        *(("kannisto", loss, 1e5) for loss in ("binomial", "wls", "cloglog")),
    ],
)
def test_intervals_cover_the_truth(law, loss, size, record):
    table = simulated(law, 2000, size)
    if loss != "poisson":
        table["at_risk"] = table.pop("exposure").round().astype(int)
        q = -np.expm1(-FORMULAS[law](table["age"] + 0.5, **TRUE[law]))
        table["deaths"] = np.random.default_rng(1).binomial(table["at_risk"], q)
    fits = mortfast.fit(table, law=law, loss=loss)
    covered = [
        ((fits.table[f"{n}_lower"] <= v) & (v <= fits.table[f"{n}_upper"])).mean()
        for n, v in TRUE[law].items()
    ]
    at_90 = fits.predict(90).eval(f"lower <= {FORMULAS[law](90, **TRUE[law])} <= upper").mean()
    record("Coverage", law, loss, size, min(*covered, at_90), max(*covered, at_90))
    assert all(0.93 <= share <= 0.97 for share in (*covered, at_90))


def test_intervals_from_rates_alone_cover_the_truth():
    q = -np.expm1(-FORMULAS["gompertz"](AGE + 0.5, **TRUE["gompertz"]))
    noisy = q * np.random.default_rng(2).normal(1, 0.03, (2000, len(AGE)))
    fits = mortfast.fit(
        simulated("gompertz", 2000, 1)[["region", "age"]].assign(qx=noisy.ravel()), loss="cloglog"
    ).table
    assert 0.93 <= fits.eval("b_lower <= 0.1 <= b_upper").mean() <= 0.97


@pytest.fixture(scope="module", params=["2015", "2011-2015"])
def municipal(request, data):
    source = data / "sweden/municipal_counts.csv.gz"
    return mortfast.rates(
        source, by="municipality,sex", years=request.param, population_at="end", ages="80-99"
    ).table.drop(columns="at_risk")


@pytest.mark.parametrize("loss", ["poisson", "wls", "binomial", "cloglog"])
def test_real_small_areas(municipal, loss, thorough, record):
    fits = mortfast.fit(municipal, by="municipality,sex", law="all", loss=loss).table
    assert len(fits) == 5800
    for law, rows in fits[fits["status"] == "ok"].groupby("law"):
        columns = [
            f"{name}{part}" for name in TRUE[law] for part in ("", "_se", "_lower", "_upper")
        ]
        assert np.isfinite(rows[[*columns, "objective"]].to_numpy()).all()
    ours, as_low = fits.set_index(["municipality", "sex", "law"])["objective"], []
    schedules = list(
        municipal[municipal["exposure"] + municipal["deaths"] * (loss != "poisson") > 0].groupby(
            ["municipality", "sex"]
        )
    )
    for key, rows in schedules[:: 1 if thorough else 48]:
        for law in TRUE:
            best = twin.scipy_best(
                law, loss, *(rows[name].to_numpy(float) for name in ("age", "deaths", "exposure"))
            )
            as_low += [] if np.isnan(best) else [ours[*key, law] <= best + 1e-6 * abs(best) + 1e-12]
    record("As low as SciPy", loss, len(as_low), np.mean(as_low), (fits["status"] == "ok").mean())
    assert np.mean(as_low) >= 0.995


def test_hopeless_groups_get_a_status_and_leave_the_rest_alone():
    table = simulated("gompertz", 3, 5000)
    spoiled = table.assign(deaths=table["deaths"] * (table["region"] != 1)).query(
        "region != 2 or age == 80"
    )
    with pytest.warns(mortfast.MortfastWarning, match="2 of 3 fits failed") as warned:
        fits = mortfast.fit(spoiled).table
    assert len(warned) == 1
    assert fits["status"].tolist() == ["ok", "no_deaths", "too_few_ages"]
    pd.testing.assert_frame_equal(fits[:1], mortfast.fit(table).table[:1])


def test_threads_change_nothing():
    table = simulated("perks", 1500, 300)
    pd.testing.assert_frame_equal(
        *(mortfast.fit(table, law="beard", threads=n).table for n in (1, 3)), check_exact=True
    )


def test_a_bound_is_flagged_and_still_ok():
    row = mortfast.fit(simulated("beard", 1, 1e6), law="makeham").table.iloc[0]
    assert (row["status"], row["c"], row["on_bound"]) == ("ok", 0, "c")


def test_makeham_on_four_high_ages_is_not_extrapolated_silently():
    table = pd.DataFrame(
        {"age": [85, 90, 95, 100], "deaths": [30, 33, 45, 95], "exposure": 100, "width": 5}
    )
    with pytest.warns(mortfast.MortfastWarning, match="implausible"):
        assert mortfast.fit(table, law="makeham").table["status"][0] == "implausible"


def test_kannisto_on_rates_that_pass_one_and_fall():
    table = pd.DataFrame(
        {"age": range(100, 108), "deaths": [40, 60, 90, 130, 150, 80, 40, 20], "exposure": 100}
    )
    row = mortfast.fit(table, law="kannisto").table.iloc[0]
    assert row["status"] == "ok" and np.isfinite(row[["a", "b", "b_se"]].to_numpy(float)).all()


def test_a_tiny_population_with_fractional_and_zero_deaths():
    table = pd.DataFrame(
        {
            "age": range(90, 98),
            "deaths": [0, 0.5, 0, 1.25, 0, 1, 0.5, 1],
            "exposure": [5, 4.5, 4, 3, 2.5, 2, 1.2, 0.6],
        }
    )
    fits = mortfast.fit(table)
    assert fits.table["status"][0] == "ok"
    assert fits.predict("90-97")["mx"] @ table["exposure"] == pytest.approx(4.25)


def test_cloglog_reports_the_cells_that_it_drops():
    table = pd.DataFrame({"age": range(90, 96), "qx": [0, 0.2, 0.25, 0.3, 0.3, 1]})
    with pytest.warns(mortfast.MortfastWarning, match="dropped 2 cells"):
        assert mortfast.fit(table, loss="cloglog").table["ages_used"][0] == 4


def test_a_hazard_column_is_never_fitted(dmf):
    hazards = mortfast.hazard(dmf, step="year").table
    fits = mortfast.fit(hazards.assign(hazard=1.0)).table
    assert fits["cohort"].tolist() == list(range(1890, 1895))
    assert (abs(fits["b"] - 0.1) < 4 * fits["b_se"]).all()


def test_truncated_equals_an_independent_likelihood(data):
    cells = mortfast.count(data / "records/numident_sample.csv.gz", observed="1988-2005").table

    def loss(point):
        return -twin.truncated_loglik(
            lambda x: np.exp(point[0] + point[1] / 10 * (x - 80)),
            cells.query("seen_to >= seen_from"),
        )

    best = optimize.minimize(
        loss, [-2.8, 0.9], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-7}
    )
    fit = twin.at_one_level(cells, "1988-2005")
    assert (fit.value("b")[0], -fit.objective[0]) == pytest.approx(
        (best.x[1] / 10, -best.fun), rel=1e-6
    )


def test_truncated_recovers_living_cohorts_where_summing_backward_fails(record):
    counts = twin.gompertz_cohorts(2000, 50_000, seed=5, first_month=900, last_month=1115)
    fits = mortfast.fit(counts, loss="truncated").table
    summed = mortfast.fit(mortfast.hazard(counts.query("region < 20"), assume_extinct=True)).table
    covered = fits.eval("b_lower <= 0.1 <= b_upper").mean()
    record(
        "Living cohorts: mean b, coverage, b by summing backward",
        fits["b"].mean(),
        covered,
        summed["b"].mean(),
    )
    assert 0.93 <= covered <= 0.97 and abs(fits["b"].mean() - 0.1) < 5e-4
    assert (summed["b_lower"] > 0.13).all()


def test_a_short_window_says_so():
    counts = twin.gompertz_cohorts(20, 5000, seed=6, last_month=1091)
    fits = mortfast.fit(counts).table
    assert set(fits["status"]) == {"window_too_short"} and fits["b"].isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"law": "gompretz"}, "Choose from: constant"),
        ({"fix": "z=1"}, "no parameter z"),
        ({"fix": "a=-1"}, "outside the range"),
        ({"weights": "size"}, "needs a column"),
        ({"loss": "truncated"}, "made by `count`"),
        ({"ages": "10-20"}, "run from 70 to 105"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises(mortfast.MortfastError, match=message):
        mortfast.fit(simulated("gompertz", 1, 1000), **options)
