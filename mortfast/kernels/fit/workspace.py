"""What the fitting kernels are given, and the arrays in which they fit eight groups at once."""

from typing import NamedTuple

import numpy as np

from mortfast.core.arrays import Array
from mortfast.kernels.fit.rows import GRADIENT, ROW_COLUMNS
from mortfast.kernels.lanes import lane_array
from mortfast.kernels.vectors import LANES

# Where the errors come from: the likelihood, or a sandwich filled with either of the others.
FROM_INFORMATION, FROM_COUNTS, FROM_RESIDUALS = range(3)

# The rows of `vectors`, which has a column for each parameter: the law's, and then the effects.
POINT, TRIAL, STEP, LAST_STEP, PINNED, SCALE, SUM = range(7)

# The `matrices`. Each has the information in its lower half, and then a row with the gradient and
# the loss. The first is at POINT, and the second at TRIAL.
SUMS, TRIAL_SUMS, FACTOR = range(3)

# What is reported of each group.
FACTS = ("loss", "converged", "deaths", "deviance", "pearson", "saturated")
LOSS, CONVERGED, ALL_DEATHS, DEVIANCE, PEARSON, SATURATED = range(len(FACTS))


class Data(NamedTuple):
    """The rows of all groups, end to end. `width` and `weight` may hold one value for all.

    A row's covariates are a few `effects`, by their numbers, each with its `loading`.
    """

    offsets: Array
    age: Array
    width: Array
    deaths: Array
    size: Array
    weight: Array
    effects: Array
    loadings: Array


class Settings(NamedTuple):
    """`address` is that of the compiled law, whose `free` parameters come first in `bounds`."""

    address: int
    loss: int
    errors: int
    free: int
    bounds: Array
    damping: float
    most_steps: int


class Work(NamedTuple):
    """Each array's last axis is the lanes. `sources` says where in `Data` each row came from."""

    rows: Array
    details: Array
    held: Array
    vectors: Array
    matrices: Array
    facts: Array
    sources: Array


class Outcome(NamedTuple):
    """For each group. `variances` has each parameter's, and what it would be on its own."""

    points: Array
    covariances: Array
    variances: Array
    facts: Array


def new_work(rows: int, free: int, effects: int, held: list[float]) -> Work:
    count = free + effects
    work = Work(
        lane_array(rows, ROW_COLUMNS),
        lane_array(rows, GRADIENT + free + 1),
        lane_array(len(held)),
        lane_array(SUM + 1, count + 1),
        lane_array(FACTOR + 1, count + 1, count + 1),
        lane_array(len(FACTS)),
        np.zeros((rows, LANES), np.int64),
    )
    work.held[:] = np.reshape(held, (-1, 1))
    return work
