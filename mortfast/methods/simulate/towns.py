"""Simulated deaths and person-years of towns, which differ in size and in mortality."""

import numpy as np
import pandas as pd

_IN_A_COUNTY = 100


def simulated_towns(count: int, seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    town, sex, age = np.indices((count, 2, 101))
    county = town // _IN_A_COUNTY
    level = random.normal(0, 0.08, count)[town] + random.normal(0, 0.08, count)[county] + 0.4 * sex
    rates = (2e-4 + 0.003 * (age == 0) + 1 / (1 + np.exp(11.6 - 0.11 * age))) * np.exp(level)
    births = random.lognormal(5, 1.2, count)[town]
    exposure = np.round(births * np.exp(rates / 2 - np.cumsum(rates, axis=2)), 1)
    columns = {"county": county + 1, "town": town + 1, "sex": np.array(["female", "male"])[sex]}
    columns |= {"age": age, "deaths": random.poisson(rates * exposure), "exposure": exposure}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})
