"""Which deaths a file can see: its window in calendar time, and any cut by age.

Both are read from the deaths themselves. A cut shows as an abrupt edge, beyond which lie only
strays. Where deaths merely trail off, there is no cut.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mortfast.core.arrays import Array
from mortfast.core.notes import Notes
from mortfast.core.ranges import describe_runs
from mortfast.kernels.scan.codes import AGES
from mortfast.records.tally import Lexis

# An edge is abrupt if so many months inside it hold at least so many deaths, and so many
# outside hold at most this share of them. No natural rise or fall with age is as steep.
_RISES = ((3, 10, 12, 0.25), (12, 12, 36, 0.6))
_FALLS = ((3, 10, 12, 0.25), (12, 20, 36, 0.1))
_STRAY_SHARE = 0.1  # At most this share of all deaths lies outside an edge.
_FEW = 5  # With fewer deaths expected, there may be none by chance.


@dataclass(frozen=True)
class Coverage:
    """The first and last month of death, and the first and last life span, that are fully seen."""

    first_month: int
    last_month: int
    first_age: int = 0
    last_age: int = AGES - 1

    def seen(self, cohorts: Array) -> tuple[Array, Array]:
        """The ages at which both the January and the December births of a cohort are seen."""
        return (
            np.maximum(self.first_month - 12 * cohorts, self.first_age),
            np.minimum(self.last_month - 12 * cohorts - 11, self.last_age),
        )


def month_name(month: int) -> str:
    return f"{month // 12}-{month % 12 + 1:02}"


def age_name(months: int) -> str:
    return f"month {months} (age {months / 12:.4g})"


def find_coverage(lexis: Lexis, observed: tuple[int, int] | None, notes: Notes) -> Coverage:
    by_age = lexis.deaths.sum(axis=0, dtype=np.int64)
    foot = _abrupt_start(by_age, _RISES)
    lowest = int(np.flatnonzero(by_age)[0]) if foot is None else foot
    if observed is None:
        window = Coverage(_first_month(lexis, by_age, lowest), _last_month(lexis.by_month))
        recorded = np.flatnonzero(lexis.by_month)
        first = max(window.first_month, recorded[0])
        last = min(window.last_month, recorded[-1])
        notes.say(
            f"Deaths are seen from {month_name(first)} to {month_name(last)}, as inferred from "
            "the data. Give --observed if you know better."
        )
    else:
        window = Coverage(*observed)
        _check_observed(lexis.by_month, window, notes)
    _warn_of_gaps(lexis.by_month, window, notes)

    seen_from, seen_to = window.seen(lexis.cohorts)
    first_age = _first_whole_age(lexis.deaths, seen_from, seen_to, _to_whole_year(by_age, lowest))
    if first_age > 0 and foot is not None and (seen_from < first_age).any():
        notes.say(f"The file is cut by age, and is taken as complete from {age_name(first_age)}.")
    last_age = AGES - 1
    if (top := _abrupt_start(by_age[::-1], _FALLS)) is not None:
        # Mirror the ages about a whole year, so that the same search runs downward.
        mirrored = np.pad(lexis.deaths, ((0, 0), (0, 1)))[:, ::-1]
        last_age = AGES - _first_whole_age(mirrored, AGES - seen_to, AGES - seen_from, top + 1)
        if (seen_to > last_age).any():
            notes.say(
                f"Deaths fall off abruptly, so the file is taken as cut after {age_name(last_age)}."
            )
    return Coverage(window.first_month, window.last_month, first_age, last_age)


def _abrupt_start(deaths: Array, scales: tuple[tuple[int, int, int, float], ...]) -> int | None:
    """The likeliest place where deaths start abruptly, if there is one."""
    first, last = np.flatnonzero(deaths)[[0, -1]]
    before = np.cumsum(np.pad(deaths[first : last + 1], (37, 12)), dtype=float)
    at = np.arange(36, 37 + last - first)
    at = at[before[at] <= _STRAY_SHARE * before[-1]]
    abrupt = np.zeros(len(at), bool)
    for inner, least, outer, share in scales:
        inside, outside = before[at + inner] - before[at], before[at] - before[at - outer]
        abrupt |= (inside >= least) & (outside <= share * inside)
    if not abrupt.any():
        return None
    at = at[abrupt]
    inside, outside = before[at + 12] - before[at], before[at] - before[at - 12] + 1e-9
    mean = (inside + outside) / 2
    likelihood = inside * np.log(inside / mean) + outside * np.log(outside / mean)
    return int(first + at[np.argmax(likelihood)] - 36)


def _to_whole_year(deaths: Array, start: int) -> int:
    """Move a start back to the year's, if the months between could be empty by chance."""
    expected = deaths[start : start + 3].mean() * (start % 12)
    return start - start % 12 if expected < _FEW else start


def _falls_short(deaths: float, expected: float, share: float) -> bool:
    return bool(deaths < share * expected and deaths < expected - 3 * np.sqrt(expected))


def _past_part_month(deaths: Array, start: int) -> int:
    """Skip a month in which recording had only begun."""
    return start + _falls_short(deaths[start], deaths[start + 1 :][:6].sum() / 6, 0.6)


def _first_month(lexis: Lexis, by_age: Array, lowest_age: int) -> int:
    by_month = lexis.by_month
    edge = _abrupt_start(by_month, _RISES)
    if edge is None:
        return _to_whole_year(by_month, int(np.flatnonzero(by_month)[0]))
    # If deaths start just as the oldest cohort reaches the lowest age, the cut is by age alone.
    sizes = np.cumsum(lexis.deaths.sum(axis=1, dtype=np.int64))
    oldest = int(lexis.cohorts[np.argmax(sizes > 0.001 * sizes[-1])])
    first_possible = 12 * oldest + lowest_age
    if edge - 6 <= first_possible <= edge + 1:
        return first_possible - first_possible % 12
    return _to_whole_year(by_month, _past_part_month(by_month, edge))


def _last_month(by_month: Array) -> int:
    backward = by_month[::-1]
    edge = _abrupt_start(backward, _FALLS)
    if edge is not None:
        return len(by_month) - 1 - _to_whole_year(backward, _past_part_month(backward, edge))
    last = int(np.flatnonzero(backward)[0])
    # Where deaths trail off, the cohorts have died out, so later years count as seen too.
    return len(by_month) - 1 - _to_whole_year(backward, last) + 24 * trails_off(backward[last:])


def trails_off(backward: Array) -> bool:
    """Whether monthly deaths, from the last one backward, leave at most a few to follow."""
    years = np.pad(backward[:48], (0, max(0, 48 - len(backward)))).reshape(4, 12).sum(axis=1)
    later, earlier = years[:3].sum(), years[1:].sum()
    return bool(years[0] <= _FEW or (years[0] - 1) * later <= _FEW * (earlier - later))


def _first_whole_age(deaths: Array, seen_from: Array, seen_to: Array, foot: int) -> int:
    """The first age from `foot` that is not short of the deaths that later ages imply."""
    age = foot
    while 0 < age < foot + 36:
        # Only cohorts seen throughout, since one that enters the window would look like a ramp.
        whole = (seen_from <= age) & (seen_to >= age + 12)
        if not whole.any():
            break
        span = min(int(seen_to[whole].max()) + 1 - age, 36, deaths.shape[1] - age)
        months = deaths[whole & (seen_to >= age + span - 1), age : age + span].sum(axis=0)
        ramp = span >= 24 and _falls_short(months[:6].sum(), 6 * _level(months, 12, 2.5), 0.65)
        if not ramp and not _falls_short(months[0], _level(months, 1, 0), 0.8):
            break
        # A cut at an exact age halves one month. A longer ramp comes from calendar years.
        age = age + 12 - age % 12 if ramp or age > foot else age + 1
    return age


def _level(months: Array, first: int, at: float) -> float:
    """The monthly deaths expected `at` a month, from the year or two that start at `first`."""
    year, following = months[first:][:12], months[first + 12 :][:12]
    if len(year) == 0:
        return 0.0
    # The added deaths pull the trend toward none where counts are small.
    trend = (following.mean() + 5) / (year.mean() + 5) if len(following) == 12 else 1.0
    return float(year.mean() * np.clip(trend, 0.5, 2) ** ((at - first - 5.5) / 12))


def _check_observed(by_month: Array, window: Coverage, notes: Notes) -> None:
    span = f"{month_name(window.first_month)} to {month_name(window.last_month)}"
    notes.say(f"Deaths are taken as seen from {span}.")
    end = _abrupt_start(by_month[::-1], _FALLS)
    if end is not None and (last := len(by_month) - 1 - end) < window.last_month - 1:
        notes.warn(
            f"--observed runs to {month_name(window.last_month)}, but the deaths stop abruptly "
            f"after {month_name(last)}. If recording stopped there, later hazards are wrong."
        )


def _warn_of_gaps(by_month: Array, window: Coverage, notes: Notes) -> None:
    """A missing file leaves months nearly empty between full ones."""
    first, last = np.flatnonzero(by_month)[[0, -1]]
    first, last = max(first, window.first_month), min(last, window.last_month)
    if last - first < 6:
        return
    months = by_month[first : last + 1]
    quarters = np.convolve(months, np.ones(3) / 3, "same")
    around = sliding_window_view(np.pad(quarters, 121), 120).max(axis=1)
    level = np.minimum(around[: len(months)], around[-len(months) :])
    if len(gaps := first + np.flatnonzero((level >= 30) & (months < 0.05 * level))) >= 3:
        notes.warn(
            f"Hardly any deaths are recorded in {len(gaps)} months of {describe_runs(gaps // 12)}, "
            "though many are before and after. If a file is missing, hazards of the cohorts "
            "alive then are wrong."
        )
