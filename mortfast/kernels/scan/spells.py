"""Follow-up records to spells at risk, and spells to the posts from which person-years are summed.

Times are in ticks. A negative one is a code that stands in place of a date.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import int32, int64, uint64

from mortfast.core.arrays import Array
from mortfast.kernels.jit import inline, kernel
from mortfast.kernels.scan import codes
from mortfast.kernels.scan.tally import date_fault

_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
SUMS = ("deaths", "part", "lives", "offsets")
MOST_POSTS = 6  # For one record.


class Rules(NamedTuple):
    """Follow-up is cut to the times and the ages from `first` to `last`.

    A dated exit stands for a whole day, which lies after any boundary at its start.
    """

    entry_is_age: bool
    exit_is_age: bool
    has_death_dates: bool
    is_dated: bool
    first_time: float
    last_time: float
    first_age: float
    last_age: float
    now: float


class Spells(NamedTuple):
    """`entry` and `exit` are ages."""

    birth: Array
    entry: Array
    exit: Array
    died: Array


@kernel
def times_of_dates(dates: Array, out: Array) -> None:
    """Every fourth year is a leap year, even 1900, so that each date falls in its own year."""
    for row in range(len(out)):
        date = max(dates[row], 0)
        (year, month), day = divmod(date >> codes.DAY_BITS, 12), date & 31
        days = (1461 * year + 3) // 4 + _DAYS_BEFORE[month] + ((month >= 2) & (year % 4 == 0))
        out[row] = dates[row] if dates[row] < 0 else (days + (day - 1 if day else 15)) * codes.DAY


@kernel
def find_spells(
    entries: Array,
    exits: Array,
    deaths: Array,
    flags: Array,
    rules: Rules,
    verdicts: Array,
    out: Spells,
) -> None:
    """Judge each record, and cut its spell."""
    for row in range(len(verdicts)):
        birth, flag = out.birth[row], flags[row]
        entry = entries[row] - (0 if rules.entry_is_age else birth)
        exit = exits[row] - (0 if rules.exit_is_age else birth)
        exit = math.inf if exits[row] == codes.BLANK else exit
        death = math.inf if deaths[row] == codes.BLANK else deaths[row] - birth
        has_death = (death <= exit) & (death < math.inf)
        died, exit = has_death | (flag == codes.DEAD), min(exit, death)
        followed_to = min(exit, rules.last_time - birth)
        start = max(entry, rules.first_time - birth, rules.first_age)
        end = min(rules.last_time - birth, rules.last_age)
        is_instant = (exit == start < end) & ((exit == entry) | (died & rules.is_dated))

        verdict = codes.COUNTED
        if birth < 0:
            verdict = date_fault(codes.UNKNOWN_BIRTH_YEAR, int32(birth))
        elif codes.BLANK < deaths[row] < 0:
            verdict = date_fault(codes.UNKNOWN_DEATH_YEAR, int32(deaths[row]))
        elif entries[row] < 0:
            verdict = codes.UNREADABLE_ENTRY
        elif codes.BLANK < exits[row] < 0:
            verdict = codes.UNREADABLE_EXIT
        elif flag == codes.ODD_FLAG or (flag == codes.NO_FLAG and not rules.has_death_dates):
            verdict = codes.UNREADABLE_FLAG
        elif rules.has_death_dates and flag != codes.NO_FLAG and (flag == codes.DEAD) != has_death:
            verdict = codes.DATE_CONTRADICTS_FLAG
        elif death < 0:
            verdict = codes.DEATH_BEFORE_BIRTH
        elif entry < 0:
            verdict = codes.ENTRY_BEFORE_BIRTH
        elif exit < entry:
            verdict = codes.EXIT_BEFORE_ENTRY
        elif exit == math.inf and (died or followed_to == math.inf):
            verdict = codes.NO_EXIT
        elif birth + followed_to > rules.now:
            verdict = codes.DEATH_IN_FUTURE if died else codes.EXIT_IN_FUTURE
        elif followed_to >= codes.AGES * codes.MONTH:
            verdict = codes.AGE_OVER_130
        elif min(exit, end) <= start and not is_instant:
            verdict = codes.BELOW_MIN_AGE if exit <= rules.first_age else codes.OUTSIDE_OBSERVED
        verdicts[row] = verdict if verdicts[row] == codes.COUNTED else verdicts[row]
        died &= (exit < end) | ((exit == end) & (not rules.is_dated))
        out.entry[row], out.exit[row], out.died[row] = start, min(exit, end), died


@inline
def _half_and_part(age: float, step: float, offset: float, is_closed: bool) -> tuple[int, float]:
    """A new calendar step cuts each step of age in two halves, the second `offset` long.

    Returns the half that holds an age, or ends at it if `is_closed`, and how far into it that lies.
    """
    steps = int64((age - 0.5 * is_closed) / step)
    part = age - steps * step
    is_later = part - 0.5 * is_closed >= step - offset
    return 2 * steps + is_later, part - (step - offset) * is_later


@inline
def _post(
    series: int,
    spell: tuple[float, float, bool, bool],
    grid: tuple[float, float],
    weight: float,
    posts: tuple[Array, Array],
    at: int,
) -> int:
    """A spell is the time from birth to its exit, less the time from birth to its entry."""
    (entry, exit, died, is_closed), (step, offset), (keys, values) = spell, grid, posts
    for is_exit in range(2):
        age, sign, row = exit if is_exit else entry, 2.0 * is_exit - 1, uint64(at + is_exit)
        half, part = _half_and_part(age, step, offset, is_closed & (is_exit == 1))
        keys[row] = series + half + 1  # No key is 0.
        values[row, 0], values[row, 1] = died * is_exit, sign * part
        values[row, 2], values[row, 3], values[row, 4] = sign, sign * offset, weight
    return at + 2


@kernel
def post_spells(
    spells: Spells,
    groups: Array,
    weights: Array,
    verdicts: Array,
    grid: tuple[float, float, bool, bool],
    posts: tuple[Array, Array],
) -> int:
    """Write the keys, and the `SUMS` and weight, of each spell's posts. Returns how many.

    `grid` holds the step of age, that of birth or ∞, whether to split by calendar time, and whether
    exits are dated. A key's time is twice the step of birth. It is odd for the hours by which a
    year of 365¼ days ends before 1 January, in a spell that ends then: they belong to the year
    before.
    """
    (step, birth_step, by_year, is_dated), at = grid, 0
    for row in range(len(verdicts)):
        if verdicts[row] != codes.COUNTED:
            continue
        birth, entry, exit = spells.birth[row], spells.entry[row], spells.exit[row]
        born_in, died, weight = int64(birth / birth_step), spells.died[row], weights[row]
        series = born_in << codes.TIME_SHIFT + 1 | int64(groups[row]) << codes.AGE_BITS
        cut = step, birth - born_in * step if by_year else 0.0
        new_year = int64((birth + exit) / codes.YEAR) * float(codes.YEAR) - birth
        if by_year and is_dated and entry < new_year < exit < new_year + codes.DAY:
            early = series | 1 << codes.TIME_SHIFT
            at = _post(series, (entry, new_year, False, False), cut, weight, posts, at)
            at = _post(early, (new_year, exit, False, False), cut, weight, posts, at)
            entry = exit
        is_closed = exit > entry and not is_dated
        at = _post(series, (entry, exit, died, is_closed), cut, weight, posts, at)
    return at


@kernel
def add_posts(cells: Array, values: Array, sums: Array) -> None:
    """`sums` has, for each cell, the `SUMS` times each power of the weight from 0."""
    for row in range(len(cells)):
        cell, factor = uint64(cells[row]), 1.0
        for power in range(sums.shape[1]):
            for column in range(len(SUMS)):
                sums[cell, power, column] += factor * values[row, column]
            factor *= values[row, len(SUMS)]
