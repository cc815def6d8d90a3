"""Write the two simulated example tables: python scripts/simulate_examples.py"""

from pathlib import Path

import numpy as np
import pandas as pd

EXAMPLES = Path(__file__).parents[1] / "mortfast" / "data" / "examples"


def hazard(age: np.ndarray, level: float) -> np.ndarray:
    rise = level * 3e-6 * np.exp(0.124 * (age + 0.5))
    return 4e-4 + 2e-3 * (age == 0) + rise / (1 + rise)


def regions(random: np.random.Generator) -> pd.DataFrame:
    """Twelve towns in three counties, with five years of person-years pooled."""
    age, parts = np.arange(101), []
    for number in range(12):
        births = 12_000 if number == 0 else random.integers(300, 2500)
        level = random.lognormal(0, 0.12)
        for sex, excess in (("female", 1.0), ("male", 1.5)):
            rate = hazard(age + 1.5 * (age == 100), level * excess)
            exposure = births * np.exp(rate / 2 - np.cumsum(rate)) / np.where(age == 100, rate, 1)
            labels = {
                "town": f"{number // 4 + 1:02}{number % 4 + 1:02}",
                "county": f"{number // 4 + 1:02}",
                "sex": sex,
            }
            counts = {"deaths": random.poisson(exposure * rate), "exposure": exposure.round(1)}
            parts.append(pd.DataFrame({**labels, "age": age, **counts}))
    return pd.concat(parts)


def deaths(random: np.random.Generator) -> pd.DataFrame:
    """Deaths from age 85 in 1980-2005, of cohorts of 20,000 at that age."""
    age, parts = np.arange(85, 116), []
    chances = -np.diff(np.exp(-np.cumsum(hazard(age, 1.0))), prepend=1)
    for cohort in range(1865, 1921):
        dead = random.multinomial(20_000, chances)
        parts.append(pd.DataFrame({"year": cohort + age, "age": age, "deaths": dead}))
    return pd.concat(parts).query("1980 <= year <= 2005").sort_values(["year", "age"])


if __name__ == "__main__":
    generator = np.random.default_rng(1)
    regions(generator).to_csv(EXAMPLES / "simulated-regions.csv", index=False)
    deaths(generator).to_csv(EXAMPLES / "simulated-deaths.csv", index=False)
