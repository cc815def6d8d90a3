import numpy as np
import pandas as pd
import pytest

import mortfast


def flat(ages, q, **labels):
    return pd.DataFrame({**labels, "age": ages, "qx": q})


def test_linear_blend_on_any_window_and_by_group():
    first = pd.concat([flat(range(78, 84), 0.1, sex="F"), flat(range(78, 84), 0.2, sex="M")])
    second = pd.concat(
        [flat(range(80, 85), 0.6, sex="male"), flat(range(80, 85), 0.5, sex="female")]
    )
    table = mortfast.blend(first, second, ages="80-82").table
    female = [0.1, 0.1, 0.2, 0.3, 0.4, 0.5, 0.5]
    np.testing.assert_allclose(table["qx"], [*female, *np.add(female, 0.1)])


def test_tables_that_do_not_overlap():
    with pytest.raises(mortfast.DataError, match="do not overlap"):
        mortfast.blend(flat(range(70, 90), 0.1), flat(range(85, 100), 0.2))


def test_the_nchs_rule_by_hand():
    table = mortfast.extend(flat([89, 90], [0.2, 0.22]), to_age=92).table
    assert table["qx"].tolist() == pytest.approx([0.2, 0.22, 0.22 * 1.09, 0.22 * 1.09 * 1.081])
    assert table["qx_source"].tolist() == ["observed", "observed", "nchs", "nchs"]


def test_a_law_continues_its_own_table():
    age = np.arange(70, 121)
    q = -np.expm1(-1 / (1 + np.exp(12.7 - 0.124 * (age + 0.5))))
    spoiled = np.where(age >= 95, 0.1, q)[:30]
    table = mortfast.extend(
        flat(age[:30], spoiled), method="kannisto", from_age=95, to_age=120
    ).table
    np.testing.assert_allclose(table["qx"], q, rtol=1e-8)
    np.testing.assert_array_equal(table["qx_observed"][:30], spoiled)


def test_an_open_group_is_replaced():
    table = mortfast.extend(
        "example:simulated-regions", by="sex", open_age=100, method="kannisto"
    ).table
    assert (
        table.query("sex == 'male'")["qx_source"].tolist() == ["observed"] * 100 + ["kannisto"] * 11
    )


@pytest.mark.parametrize(
    "options", [{"from_age": 95}, {"from_age": 89}, {"to_age": 200}, {"loss": "wls"}]
)
def test_mistakes_in_extending(options):
    with pytest.raises(mortfast.MortfastError, match=r"\w="):
        mortfast.extend(flat([89, 90], [0.2, 0.22]), **options)
