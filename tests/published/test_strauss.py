"""Strauss, Vachon and Shavelle's example and table, from today's Human Mortality Database."""

import numpy as np
import pandas as pd
import pytest

import mortfast

# The anchor, the age and its true life expectancy, and the errors of edr, rr, rate-up, ldr, ple.
FINLAND = [
    (30, 30, 43.4, 5.6, -4.3, -5.5, 1.3, 4.4),
    (30, 60, 17.6, 4.5, -3.7, -5.6, 1.4, 3.6),
    (30, 75, 8.4, 2.2, -3.4, -4.1, 0.5, 1.7),
    (60, 60, 17.6, 2.3, -1.7, -1.9, 0.3, 0.9),
    (60, 75, 8.4, 1.6, -2.2, -2.2, -0.1, 0.4),
]
JAPAN = [
    (30, 30, 41.8, 2.7, -7.5, -12.1, -1.8, 0.5),
    (30, 60, 17.0, 2.5, -6.1, -10.0, -1.0, 0.9),
    (30, 75, 7.8, 1.2, -4.2, -5.2, -0.6, 0.3),
    (60, 60, 17.0, 1.3, -1.5, -1.7, -0.1, 0.4),
    (60, 75, 7.8, 0.9, -1.7, -1.7, -0.2, 0.1),
]


@pytest.fixture(scope="module")
def pooled(data):
    table = pd.read_csv(data / "hmd/finland_japan.csv")

    def counts(country, sex, first):
        rows = table[table["country"].str.lower().str.startswith(country) & (table["sex"] == sex)]
        return (
            rows[rows["year"].between(first, first + 5)]
            .groupby("age")[["deaths", "exposure"]]
            .sum()
        )

    return counts


def test_worked_example_of_ple(pooled, agrees):
    counts = pooled("fin", "female", 1990)
    reference = (counts["deaths"] / counts["exposure"]).to_frame("mx")
    reference.loc[[30, 50], "mx"] = 0.000449, 0.002513  # Since revised.
    table = mortfast.impair(
        reference, anchor_age=30, ages="0-100", method="ple", edr=0.001129
    ).table
    agrees("Worked example, `ple` at 50", table.query("age == 50")["mx"], 0.004325, 2e-5)


def test_worked_example(agrees):
    """From the three reference rates that it prints. `ple` needs the whole table."""
    printed = np.log([0.000449, 0.002513, 0.007923, 0.35])
    reference = {"age": range(101), "mx": np.exp(np.interp(range(101), [30, 50, 63, 100], printed))}
    at_50 = [
        mortfast.impair(
            reference, anchor_age=30, ages="0-100", method=methods, **severity
        ).table.query("age == 50")["mx"]
        for methods, severity in (
            ("edr", {"edr": 0.001129}),
            ("rr,rate-up,ldr", {"rr": 3.5, "rate_up": 13}),
        )
    ]
    agrees(
        "Worked example, rates at 50",
        np.concatenate(at_50),
        [0.003642, 0.008796, 0.007923, 0.006149],
        2e-5,
    )


@pytest.mark.parametrize(
    ("name", "reference", "true", "printed", "tolerance"),
    [
        ("Finland", ("fin", "female", 1990), ("fin", "male", 1990), FINLAND, 0.065),
        ("Japan", ("j", "female", 1970), ("j", "female", 1950), JAPAN, 0.185),
    ],
)
def test_table_of_errors(pooled, agrees, name, reference, true, printed, tolerance):
    ours = []
    for anchor, age, *_ in printed:
        shift = 8 if (name, anchor) == ("Finland", 60) else None  # The nearest rate gives 9.
        result = mortfast.impair(
            pooled(*reference), true=pooled(*true), anchor_age=anchor, rate_up=shift, ages="0-100"
        )
        rows = result.table[result.table["age"] == age]
        ours.append([rows["true_ex"].iloc[0], *rows["error"]])
    agrees(f"{name}, true life expectancies and errors", ours, np.array(printed)[:, 2:], tolerance)
