"""The hazards and life expectancies of impaired lives. A hazard is constant within each year of
age, and the last one continues for ever."""

import math

from numpy import uint64

from mortfast.core.arrays import Array
from mortfast.kernels.jit import helper, inline, kernel
from mortfast.kernels.lanes import exp, expm1
from mortfast.kernels.vectors import LANES

EDR, RR, RATE_UP, LDR, PLE = range(5)
_HAZARD, _SURVIVING, _LIVED = range(3)


def work_shape(years: int) -> tuple[int, int]:
    return 3, years + LANES


@inline
def _expectancies(work: Array, size: int, first_width: float) -> None:
    """From the hazards in `work`, leave the life expectancies in its last row."""
    for year in range(size + -size % LANES):  # Spare columns make a scalar tail needless.
        hazard = work[_HAZARD, year] + 1e-100
        q = -expm1(-hazard)
        work[_SURVIVING, year], work[_LIVED, year] = 1 - q, q / hazard
    if first_width < 1:
        q = -expm1(-first_width * work[_HAZARD, 0])
        work[_SURVIVING, 0], work[_LIVED, 0] = 1 - q, q / work[_HAZARD, 0]
    expectancy = 1 / work[_HAZARD, size - 1]
    for step in range(size):
        year = uint64(size - 1 - step)
        expectancy = work[_LIVED, year] + work[_SURVIVING, year] * expectancy
        work[_LIVED, year] = expectancy


@kernel
def life_expectancies(hazards: Array, offsets: Array, work: Array, out: Array) -> None:
    for group in range(len(offsets) - 1):
        first, size = offsets[group], offsets[group + 1] - offsets[group]
        for year in range(size):
            work[_HAZARD, year] = hazards[first + year]
        _expectancies(work, size, 1.0)
        for year in range(size):
            out[first + year] = work[_LIVED, year]


@kernel
def nearest_shifts(hazards: Array, places: Array, rates: Array, out: Array) -> None:
    """The whole years, up or down as the rate demands, that bring the nearest hazard."""
    for life in range(len(rates)):
        first, anchor, stop = places[0, life], places[1, life], places[2, life]
        step = 1 if rates[life] >= hazards[anchor] else -1
        best, least = anchor, math.inf
        for row in range(anchor, stop if step > 0 else first - 1, step):
            distance = abs(hazards[uint64(row)] - rates[life])
            best, least = (row, distance) if distance < least else (best, least)
        out[life] = best - anchor


@helper
def _impaired_hazards(
    method: int,
    hazards: Array,
    expectancies: Array,
    anchor: int,
    life: tuple[float, ...],
    work: Array,
) -> None:
    rate, into_year, to_parity, expectancy, reference = life
    excess, relative = rate - reference, rate / reference
    if method == EDR:
        for year in range(len(hazards)):
            work[_HAZARD, year] = hazards[year] + excess
    elif method == RR:
        for year in range(len(hazards)):
            work[_HAZARD, year] = hazards[year] * relative
    elif method == LDR:
        log_relative, pace = math.log(relative), 1 / to_parity
        for year in range(len(hazards)):
            left = 1 - (year - anchor - into_year) * pace
            work[_HAZARD, year] = hazards[year] * exp(log_relative * (left if left > 0 else 0.0))
    else:
        for year in range(len(hazards)):
            work[_HAZARD, year] = hazards[year] + excess * expectancy / expectancies[year]
    if anchor >= 0:
        work[_HAZARD, anchor] = rate


@kernel
def impair_lives(
    reference: tuple[Array, Array],
    places: Array,
    lives: Array,
    methods: Array,
    offsets: Array,
    work: Array,
    out: tuple[Array, Array],
    span: tuple[int, int],
) -> int:
    """Write each life and method's first hazards and expectancies, as many as `offsets` asks.

    `places` holds each life's first, anchor and end row in the reference, its shift, and the row to
    start from. `lives` holds its rate, how far into the year its anchor is, the years to parity,
    the reference expectancy there, and how far into the year it starts. Returns the first life and
    method with a negative hazard, or -1.
    """
    hazards, expectancies = reference
    for life in range(span[0], span[1]):
        first = places[0, life]
        anchor = places[1, life]
        stop = places[2, life]
        shift = places[3, life]
        start = places[4, life]
        size = stop - start
        facts = (lives[0, life], lives[1, life], lives[2, life], lives[3, life], hazards[anchor])
        for index in range(len(methods)):
            if methods[index] == RATE_UP:
                for year in range(size):
                    work[_HAZARD, year] = hazards[
                        uint64(max(first, min(start + shift + year, stop - 1)))
                    ]
            else:
                _impaired_hazards(
                    methods[index],
                    hazards[start:stop],
                    expectancies[start:stop],
                    anchor - start,
                    facts,
                    work,
                )
            case, negative = life * len(methods) + index, 0
            for year in range(size):
                negative += work[_HAZARD, year] < 0
            if negative or not work[_HAZARD, size - 1] > 0:
                return case
            _expectancies(work, size, 1 - lives[4, life])
            for year in range(offsets[case + 1] - offsets[case]):
                out[0][offsets[case] + year] = work[_HAZARD, year]
                out[1][offsets[case] + year] = work[_LIVED, year]
    return -1
