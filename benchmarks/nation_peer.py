"""A nation's table to every commune's life table, as a Polars and NumPy script: `IN OUT`.

It checks nothing, and assumes 101 ages in every group, each with some exposure.
"""

import sys

import numpy as np
import polars as pl

AGES, FITTED_ON, FITTED_FROM, LAST_AGE = 101, slice(80, 100), 90, 110
LABELS = ["commune", "department", "sex"]


def kannisto_rates(deaths, exposure):
    design = np.vander(np.arange(LAST_AGE + 1) - 89.5, 2)
    seen, point = design[FITTED_ON], np.tile([0.1, -2.0], (len(deaths), 1))
    for _ in range(8):
        rate = 1 / (1 + np.exp(-point @ seen.T))
        score = ((deaths - exposure * rate) * (1 - rate)) @ seen
        information = np.einsum("ga,ai,aj->gij", exposure * rate * (1 - rate) ** 2, seen, seen)
        point += np.linalg.solve(information, score[:, :, None])[:, :, 0]
    return 1 / (1 + np.exp(-point @ design[FITTED_FROM:].T))


def from_the_end(values):
    return np.cumsum(values[:, ::-1], axis=1)[:, ::-1]


def life_tables(mx, deaths):
    qx = np.minimum(mx / (1 + mx / 2), 1)
    qx[:, -1] = 1
    lx = np.full(qx.shape, 1e5)
    lx[:, 1:] *= np.cumprod(1 - qx[:, :-1], axis=1)
    dx = lx * qx
    years = lx - dx / 2
    years[:, -1] = lx[:, -1] / mx[:, -1]
    ahead = from_the_end(years)
    young, terms = slice(FITTED_FROM), np.zeros(qx.shape)
    with np.errstate(all="ignore"):
        ex = ahead / lx
        lost = dx[:, young] * (0.5 + ex[:, 1 : FITTED_FROM + 1])
        terms[:, young] = np.nan_to_num(lost**2 * (1 - qx[:, young]) / deaths[:, young])
        margin = 1.96 * np.sqrt(from_the_end(terms)) / lx
    columns = {"mx": mx, "qx": qx, "lx": lx, "dx": dx, "Lx": years, "Tx": ahead, "ex": ex}
    return columns | {"ex_lower": ex - margin, "ex_upper": ex + margin}


def main(source, target):
    types = dict.fromkeys(LABELS, pl.Categorical) | {"age": pl.UInt8}
    cells = (
        pl.scan_csv(source, schema_overrides=types)
        .group_by(*LABELS, "age")
        .agg(pl.sum("deaths", "exposure"))
        .collect(engine="streaming")
        .sort(pl.col("commune").to_physical(), pl.col("sex").to_physical(), "age")
    )
    deaths, exposure = (cells[name].to_numpy().reshape(-1, AGES) for name in ("deaths", "exposure"))
    groups = cells.select(LABELS).gather_every(AGES)
    parent = groups.select(pl.struct("department", "sex").rank("dense") - 1).to_series().to_numpy()
    pooled = np.zeros((2, parent.max() + 1, FITTED_ON.stop - FITTED_ON.start))
    for sums, counts in zip(pooled, (deaths, exposure), strict=True):
        np.add.at(sums, parent, counts[:, FITTED_ON])
    observed = deaths[:, :FITTED_FROM] / exposure[:, :FITTED_FROM]
    columns = life_tables(np.hstack([observed, kannisto_rates(*pooled)[parent]]), deaths)
    table = groups[np.repeat(np.arange(len(groups)), LAST_AGE + 1)].with_columns(
        age=np.tile(np.arange(LAST_AGE + 1), len(groups)),
        **{name: values.ravel() for name, values in columns.items()},
    )
    (table.write_csv if target.endswith(".csv") else table.write_parquet)(target)


if __name__ == "__main__":
    main(*sys.argv[1:])
