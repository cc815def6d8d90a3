import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def people():
    """Simulated records with every role, and dates whose days settle their order."""
    random, size = np.random.default_rng(0), 400
    birth = pd.Timestamp("1890-01-01") + pd.to_timedelta(random.integers(0, 1500, size), "D")
    death = birth + pd.to_timedelta(random.integers(29_000, 38_000, size), "D")
    sex = random.choice(["female", "male"], size)
    region = random.choice(["0114", "2A004", "Malmö", "a, b"], size)
    return pd.DataFrame(
        {
            "birth": birth,
            "death": death,
            "sex": sex,
            "region": region,
            "weight": random.integers(4, 9000, size) / 4,
        }
    )


@pytest.fixture(scope="session")
def cells():
    """A result's deaths by its labels and month, as a dict."""

    def of(counts):
        return counts.table.set_index([*counts.by, "age_months"])["deaths"].to_dict()

    return of


@pytest.fixture(scope="session")
def expected(people):
    """The same dict, straight from the simulated records."""

    def by(*labels, weighted=False):
        birth, death = people["birth"].dt, people["death"].dt
        groups = people.groupby(
            [birth.year, *labels, 12 * (death.year - birth.year) + death.month - birth.month]
        )
        return (groups["weight"].sum() if weighted else groups.size()).to_dict()

    return by


@pytest.fixture(scope="session")
def line():
    def dmf(ssn=1010001, birth="03151890", death="07001980", name="MARY", flag=" "):
        return f"{flag}{ssn:09}{'SECRET':24}{name:31}{death}{birth}{'':19}\n"

    return dmf
