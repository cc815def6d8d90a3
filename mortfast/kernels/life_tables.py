"""Life-table columns from q and a, for groups that lie end to end."""

import math

from mortfast.core.arrays import Array
from mortfast.kernels.jit import kernel


@kernel
def life_columns(
    offsets: Array, rows: tuple[Array, Array, Array, Array], shocks: Array, moved: Array, out: Array
) -> None:
    """Fill `out` with l, d and L for a radix of 1, and with e and its standard error.

    `rows` holds the width, q, a and the variance of q. Each row of `shocks` is an error that
    moves every q at once, as a fitted parameter's does; `moved` is scratch space for them. In
    an open interval, variance and shocks are those of a. Going backward, e needs no survivors.
    """
    widths, qx, ax, variances = rows
    for group in range(len(offsets) - 1):
        first, stop = offsets[group], offsets[group + 1]
        alive = 1.0
        for row in range(first, stop):
            dead = alive * qx[row]
            out[0, row], out[1, row] = alive, dead
            alive -= dead
            out[2, row] = dead * ax[row] + (alive * widths[row] if alive > 0 else 0.0)
        expectancy = variance = 0.0
        for shock in range(len(shocks)):
            moved[shock] = 0.0
        for row in range(stop - 1, first - 1, -1):
            is_open, surviving = math.isinf(widths[row]), 1 - qx[row]
            ahead = 0.0 if is_open else widths[row] + expectancy
            sensitivity = 1.0 if is_open else ax[row] - ahead
            expectancy = qx[row] * ax[row] + surviving * ahead
            total = variance = sensitivity**2 * variances[row] + surviving**2 * variance
            for shock in range(len(shocks)):
                moved[shock] = sensitivity * shocks[shock, row] + surviving * moved[shock]
                total += moved[shock] ** 2
            out[3, row], out[4, row] = expectancy, math.sqrt(total)
