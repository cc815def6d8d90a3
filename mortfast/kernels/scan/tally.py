"""Judge a batch of death records, and add it to the counts."""

from numpy import int32, uint8, uint32, uint64

from mortfast.core.arrays import Array
from mortfast.kernels.jit import inline, kernel
from mortfast.kernels.scan import codes
from mortfast.kernels.scan.simd import load_word


@inline
def month_of(date: int32) -> int32:
    return int32(date >> codes.DAY_BITS)


@inline
def year_of(month: int32) -> int32:
    """Counted from the first year, in arithmetic that vectorises."""
    return int32((uint32(uint32(month) * uint32(43_691)) >> uint32(19)) - codes.FIRST_YEAR)


@inline
def date_fault(first_verdict: int, code: int32) -> int32:
    return int32(first_verdict + (-1 - code & 3))


@kernel
def judge_dates(births: Array, deaths: Array, this_month: int, verdicts: Array) -> None:
    """Reject the records, among those still counted, whose dates give no life span."""
    for row in range(len(verdicts)):
        birth, death = month_of(births[row]), month_of(deaths[row])
        verdict = int32(codes.AGE_OVER_130 if int32(death - birth) >= codes.AGES else codes.COUNTED)
        verdict = int32(codes.DEATH_IN_FUTURE) if death > int32(this_month) else verdict
        verdict = int32(codes.DEATH_BEFORE_BIRTH) if death < birth else verdict
        verdict = date_fault(codes.UNKNOWN_DEATH_YEAR, deaths[row]) if death < 0 else verdict
        verdict = date_fault(codes.UNKNOWN_BIRTH_YEAR, births[row]) if birth < 0 else verdict
        verdicts[row] = uint8(verdict) if verdicts[row] == codes.COUNTED else verdicts[row]


@kernel
def tally_lexis(
    births: Array,
    deaths: Array,
    verdicts: Array,
    cells: Array,
    by_cohort_and_age: Array,
    by_month: Array,
) -> tuple[int, int]:
    """Count sound records before any filter. Returns the first and last cohort's index.

    The other records go to a spare last cell of each flat array, so that no loop has a branch.
    `cells` is scratch space.
    """
    spare_cell = uint32(len(by_cohort_and_age) - 1)
    spare_month = uint32(len(by_month) - 1)
    least, most = spare_cell, uint32(0)
    for first in range(0, len(verdicts), cells.shape[1]):
        count = min(cells.shape[1], len(verdicts) - first)
        for step in range(count):
            row = uint64(first + step)
            birth, death = month_of(births[row]), month_of(deaths[row])
            sound = verdicts[row] == codes.COUNTED
            cell = uint32(year_of(birth) * codes.AGES + death - birth)
            most = max(most, cell if sound else uint32(0))
            cell = cell if sound else spare_cell
            month = uint32(death) if sound else spare_month
            cells[0, step], cells[1, step], least = cell, month, min(least, cell)
        for step in range(count):
            by_cohort_and_age[cells[0, step]] += 1
            by_month[cells[1, step]] += 1
    return (codes.YEARS, -1) if least > most else (least // codes.AGES, most // codes.AGES)


@kernel
def place_by_cohort(births: Array, deaths: Array, years: Array, ages: Array) -> None:
    """The year of birth, and the life span in calendar months."""
    for row in range(len(years)):
        birth = month_of(births[row])
        years[row], ages[row] = year_of(birth), month_of(deaths[row]) - birth


@kernel
def place_by_period(births: Array, deaths: Array, years: Array, ages: Array) -> None:
    """The year of death, and twice the completed age, plus 1 after that year's birthday.

    An unknown day is the month's middle. With both unknown, half of the deaths in the month of the
    birthday come after it: those in February, April and so on.
    """
    for row in range(len(years)):
        birth, death = month_of(births[row]), month_of(deaths[row])
        born_on, died_on = 2 * (births[row] & 31), 2 * (deaths[row] & 31)
        is_early = (died_on or 31) < (born_on or 31) if born_on | died_on else death % 2 == 0
        age = max(death - birth - is_early, 0) // 12
        years[row], ages[row] = year_of(death), 2 * age + (year_of(death) - year_of(birth) == age)


@kernel
def apply_filters(
    births: Array, ages: Array, wanted_cohorts: Array, least_age: int, verdicts: Array
) -> None:
    for row in range(len(verdicts)):
        cohort = min(uint32(year_of(month_of(births[row]))), uint32(codes.YEARS - 1))
        verdict = codes.BELOW_MIN_AGE if ages[row] < least_age else codes.COUNTED
        verdict = verdict if wanted_cohorts[cohort] else codes.OTHER_COHORT
        verdicts[row] = verdict if verdicts[row] == codes.COUNTED else verdicts[row]


@kernel
def audit_verdicts(
    verdicts: Array, lines: Array, first_line: int, totals: Array, examples: Array
) -> None:
    """Total the verdicts, and keep each one's first few lines. Most of COUNTED is skipped."""
    whole = len(verdicts) & ~7
    for first in range(0, len(verdicts), 8):
        if first == whole or load_word(verdicts, first):
            for row in range(first, min(first + 8, len(verdicts))):
                verdict = verdicts[uint64(row)]
                if totals[verdict] < examples.shape[1]:
                    examples[verdict, totals[verdict]] = first_line + lines[row]
                totals[verdict] += 1
