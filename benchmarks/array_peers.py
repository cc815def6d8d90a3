"""The array functions in plain NumPy, giving the same arrays. None checks its input."""

import numpy as np

Z = 1.959963984540054
MONTHS = 131 * 12


def fits(law, age, deaths, exposure):
    """Each group's b and its standard error, under Gompertz's or Kannisto's law."""
    t = age + 0.5 - age.mean()
    basis = np.vander(t, 3, increasing=True)
    slope = 0.1 if law == "gompertz" else 0.12
    level = np.log(deaths.sum(axis=1) / (exposure @ np.exp(slope * t))) + 0.15 * (law != "gompertz")
    point = np.column_stack([level, np.full(len(level), slope)])
    variance = np.empty(len(point))
    active = np.arange(len(point))
    while active.size:
        rise = np.exp(point[active] @ basis[:, :2].T)
        expected = exposure * rise
        if law == "gompertz":
            score, information = deaths - expected, expected
        else:
            damping = 1 / (1 + rise)
            expected *= damping
            score, information = (deaths - expected) * damping, expected * damping**2
        (g0, g1), (h00, h01, h11) = (score @ basis[:, :2]).T, (information @ basis).T
        determinant = h00 * h11 - h01 * h01
        move = np.column_stack([h11 * g0 - h01 * g1, h00 * g1 - h01 * g0]) / determinant[:, None]
        point[active] += move
        variance[active] = h00 / determinant
        going = move[:, 0] * g0 + move[:, 1] * g1 > 1e-10
        if not going.all():
            active, deaths, exposure = active[going], deaths[going], exposure[going]
    return point[:, 1], np.sqrt(variance)


def death_counts(birth, death):
    """A table from days to months is several times as fast as NumPy's own conversion."""
    first = birth.min()
    months = np.arange(first, death.max() + 1).astype("datetime64[M]").view(np.int64)
    cells_at_birth = (months // 12 - months[0] // 12) * MONTHS - months
    cells = cells_at_birth[(birth - first).view(np.int64)] + months[(death - first).view(np.int64)]
    counts = np.bincount(cells)
    return np.pad(counts, (0, -len(counts) % MONTHS)).reshape(-1, MONTHS)


def cohort_hazards(deaths, width):
    at_risk = np.cumsum(deaths[:, ::-1], axis=1)[:, ::-1]
    q = deaths / at_risk
    pull = Z**2 / at_risk
    scale = 1 / ((1 + pull) * width)
    centre, half = q + pull / 2, np.sqrt(pull * (q * (1 - q) + pull / 4))
    bounds = (centre - half) * scale, (centre + half) * scale
    return at_risk, q / width, *bounds, np.cumsum(q, axis=1), at_risk * (1 - q) / at_risk[:, :1]


def nelson_aalen(exit, died=None, entry=None):
    age, deaths = np.unique(exit if died is None else exit[died], return_counts=True)
    at_risk = len(exit) if entry is None else np.searchsorted(np.sort(entry), age)
    at_risk = at_risk - np.cumsum(deaths) + deaths
    if died is not None:
        at_risk -= np.searchsorted(np.sort(exit[~died]), age)
    q = deaths / at_risk
    spared = 1 - q
    se = np.sqrt(np.cumsum(q * spared / at_risk))
    return age, deaths, at_risk, np.cumsum(q), se, np.cumprod(spared)


def person_years(entry, exit, died, group):
    ages = int(exit.max()) + 1
    size = (group.max() + 1) * ages
    first, last = entry.astype(np.int64), exit.astype(np.int64)
    years = -np.bincount(starts := group * ages + first, entry - first, size)
    years += np.bincount(ends := group * ages + last, exit - last, size)
    present = np.bincount(starts, minlength=size) - np.bincount(ends, minlength=size)
    deaths = np.bincount(ends[died], minlength=size)
    return deaths.reshape(-1, ages), (years + np.cumsum(present)).reshape(-1, ages)


def life_tables(mx):
    """Single years with a = 1/2, and the last one open."""
    ax = np.full(mx.shape, 0.5)
    ax[:, -1] = 1 / mx[:, -1]
    qx = mx / (1 + mx / 2)
    qx[:, -1] = 1
    lx = np.empty(mx.shape)
    lx[:, 0] = 100_000
    np.subtract(1, qx[:, :-1], out=lx[:, 1:])
    np.cumprod(lx, axis=1, out=lx)
    dx = lx * qx
    years = dx * -0.5
    years += lx
    years[:, -1] = lx[:, -1] * ax[:, -1]
    total = np.cumsum(years[:, ::-1], axis=1)[:, ::-1]
    return qx, ax, lx, dx, years, total, total / lx


def lee_carter_deviances(deaths, exposure):
    """Each round takes a Newton step in k, and then one in each age's a and b."""
    a = np.log(deaths.sum(axis=2) / exposure.sum(axis=2))
    b = np.full_like(a, 1 / a.shape[1])
    k = a.shape[1] * np.log(deaths.sum(axis=1) / (np.exp(a)[:, None] @ exposure)[:, 0])

    def expected():
        rates = np.stack([a, b], axis=2) @ np.stack([np.ones_like(k), k], axis=1)
        np.exp(rates, out=rates)
        rates *= exposure
        return rates

    fall = np.inf
    while fall > 1e-9:
        fitted = expected()
        k += ((b[:, None] @ deaths - b[:, None] @ fitted) / (b[:, None] ** 2 @ fitted))[:, 0]
        basis = k[..., None] ** np.arange(3)
        moments = expected() @ basis
        h00, h01, h11 = moments.transpose(2, 0, 1)
        g0, g1 = (deaths @ basis[..., :2] - moments[..., :2]).transpose(2, 0, 1)
        step_a, step_b = np.array([h11 * g0 - h01 * g1, h00 * g1 - h01 * g0]) / (h00 * h11 - h01**2)
        a += step_a
        b += step_b
        fall = (step_a * g0 + step_b * g1).sum(axis=1).max()
    fitted = expected()
    return 2 * (deaths * np.log(deaths / fitted) - deaths + fitted).sum(axis=(1, 2))


def linear_blend(first, second, start, stop):
    share = np.arange(stop - start, 0, -1) / (stop - start + 1)
    window = share * first[:, start:stop] + (1 - share) * second[:, start:stop]
    return np.concatenate([first[:, :start], window, second[:, stop:]], axis=1)


def carriere_blend(first, second, start, stop):
    weight = np.arange(stop - start, 0, -1.0)
    weight /= weight.sum()
    y, x = np.log(-np.log1p(-first[:, start:stop])), np.log(-np.log1p(-second[:, start:]))
    x -= (x[:, : stop - start] @ weight)[:, None]
    inside = x[:, : stop - start]
    slope = (inside * y) @ weight / ((inside * inside) @ weight)
    tail = -np.expm1(-np.exp(slope[:, None] * x + (y @ weight)[:, None]))
    return np.concatenate([first[:, :start], tail], axis=1)
