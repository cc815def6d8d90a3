"""Every interval in mortfast is a 95% one."""

import numpy as np

from mortfast.core.arrays import Array, ratio

Z = 1.959963984540054


def wilson(share: Array, trials: Array) -> tuple[Array, Array]:
    """Wilson's score interval, which stays within 0 to 1 and is useful at either end."""
    pull = Z**2 / trials
    centre = (share + pull / 2) / (1 + pull)
    half = np.sqrt(pull * (share * (1 - share) + pull / 4)) / (1 + pull)
    return np.clip(centre - half, 0, share) * (share > 0), np.clip(centre + half, share, 1)


def on_log_scale(value: Array, error: Array, quantile: Array | float = Z) -> tuple[Array, Array]:
    """The interval of a positive estimate. At zero, it runs from there by the usual margin."""
    margin = quantile * error
    spread = np.exp(np.minimum(ratio(margin, value, 0), 200))
    with np.errstate(over="ignore"):
        return value / spread, np.where(value == 0, margin, np.minimum(value * spread, 1e300))
