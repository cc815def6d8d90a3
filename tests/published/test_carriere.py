"""The back-solved table was derived from the paper's α and β, so it only guards against change."""

import numpy as np
import pandas as pd
import pytest

import mortfast


@pytest.fixture(scope="module")
def sources(data):
    table = pd.read_csv(data / "us/blend_backsolved.csv")
    return table, *(
        table[["age", q]].dropna().rename(columns={q: "qx"}) for q in ("census_q", "medicare_q")
    )


def test_alpha_and_beta(sources, agrees):
    result = mortfast.blend(*sources[1:], method="carriere")
    agrees("Carriere's α and β", [result.alpha, result.beta], [0.91192, -0.15716], 1e-4)


def test_linear_blend_gives_the_published_table(sources, agrees):
    agrees(
        "US 1979-81 q, blended",
        mortfast.blend(*sources[1:]).table["qx"],
        sources[0]["published_q"],
        1e-5,
    )


@pytest.mark.parametrize("window", ["85-94", "80-84"])
def test_two_gompertz_tables_give_the_first_back(window):
    age = np.arange(70, 110)
    census, medicare = (
        pd.DataFrame({"age": age, "qx": -np.expm1(-a * np.exp(b * age))})
        for a, b in ((9e-5, 0.083), (3e-5, 0.097))
    )
    result = mortfast.blend(census[age < 95], medicare, method="carriere", ages=window)
    assert result.alpha == pytest.approx(0.083 / 0.097)
    np.testing.assert_allclose(result.table["qx"], census["qx"], rtol=1e-10)
