"""Judge a batch of records, and add it to the counts."""

from numpy import int32, int64, uint8, uint32, uint64

from mortfast.core.arrays import Array
from mortfast.kernels.jit import inline, kernel
from mortfast.kernels.scan import codes
from mortfast.kernels.scan.simd import load_word


@inline
def _year(date: int) -> int:
    """date // 12 for any date, in arithmetic that vectorises."""
    return int64(uint32(uint32(date) * uint32(43_691)) >> uint32(19))


@kernel
def judge_dates(births: Array, deaths: Array, this_month: int, verdicts: Array) -> None:
    """Reject the records, among those still counted, whose dates give no life span."""
    for row in range(len(verdicts)):
        birth, death = births[row], deaths[row]
        verdict = int32(codes.AGE_OVER_130 if int32(death - birth) >= codes.AGES else codes.COUNTED)
        verdict = int32(codes.DEATH_IN_FUTURE) if death > int32(this_month) else verdict
        verdict = int32(codes.DEATH_BEFORE_BIRTH) if death < birth else verdict
        verdict = int32(codes.UNKNOWN_DEATH_YEAR - 1 - death) if death < 0 else verdict
        verdict = int32(codes.UNKNOWN_BIRTH_YEAR - 1 - birth) if birth < 0 else verdict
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
            birth, death, sound = births[row], uint32(deaths[row]), verdicts[row] == codes.COUNTED
            cell = uint32((_year(birth) - codes.FIRST_YEAR) * codes.AGES + death - birth)
            most = max(most, cell if sound else uint32(0))
            cell = cell if sound else spare_cell
            death = death if sound else spare_month
            cells[0, step], cells[1, step], least = cell, death, min(least, cell)
        for step in range(count):
            by_cohort_and_age[cells[0, step]] += 1
            by_month[cells[1, step]] += 1
    return (codes.YEARS, -1) if least > most else (least // codes.AGES, most // codes.AGES)


@kernel
def apply_filters(
    births: Array, deaths: Array, wanted_years: Array, least_months: int, verdicts: Array
) -> None:
    for row in range(len(verdicts)):
        year = uint64(min(_year(births[row]), len(wanted_years) - 1))
        verdict = codes.BELOW_MIN_AGE if deaths[row] - births[row] < least_months else codes.COUNTED
        verdict = verdict if wanted_years[year] else codes.OTHER_COHORT
        verdicts[row] = verdict if verdicts[row] == codes.COUNTED else verdicts[row]


@kernel
def audit_verdicts(
    verdicts: Array, lines: Array, first_line: int, totals: Array, examples: Array
) -> None:
    """Total the verdicts, and keep each one's first few lines. Most of COUNTED is skipped."""
    for first in range(0, len(verdicts), 8):
        if first + 8 > len(verdicts) or load_word(verdicts, first):
            for row in range(uint64(first), uint64(min(first + 8, len(verdicts)))):
                verdict = verdicts[row]
                if totals[verdict] < examples.shape[1]:
                    examples[verdict, totals[verdict]] = first_line + lines[row]
                totals[verdict] += 1


@kernel
def pack_keys(
    births: Array,
    deaths: Array,
    verdicts: Array,
    labels: tuple[Array, Array, Array],
    region_bits: int,
    out: Array,
) -> int:
    """Write the cell key of each counted record, and return how many there are."""
    sexes, states, regions = labels
    for row in range(len(verdicts)):
        key = uint32(
            (_year(births[row]) - codes.FIRST_YEAR << codes.SEX_BITS | sexes[row])
            << codes.STATE_BITS
            | states[row]
        )
        out[row] = (key << region_bits | regions[row]) << codes.AGE_BITS | deaths[row] - births[row]
    size = 0
    for row in range(len(verdicts)):
        out[uint64(size)] = out[row]
        size += verdicts[row] == codes.COUNTED
    return size
