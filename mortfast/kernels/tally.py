"""Judge a batch of records, and add it to the counts."""

from numpy import int64, uint32, uint64

from mortfast.core.arrays import Array
from mortfast.kernels import codes
from mortfast.kernels.jit import kernel


@kernel
def judge_dates(births: Array, deaths: Array, this_month: int, verdicts: Array) -> None:
    """Reject the records, among those still counted, whose dates give no life span."""
    for row in range(len(verdicts)):
        birth, death = births[row], deaths[row]
        verdict = codes.AGE_OVER_130 if death - birth >= codes.AGES else codes.COUNTED
        verdict = codes.DEATH_IN_FUTURE if death > this_month else verdict
        verdict = codes.DEATH_BEFORE_BIRTH if death < birth else verdict
        verdict = codes.UNKNOWN_DEATH_YEAR - 1 - death if death < 0 else verdict
        verdict = codes.UNKNOWN_BIRTH_YEAR - 1 - birth if birth < 0 else verdict
        verdicts[row] = verdict if verdicts[row] == codes.COUNTED else verdicts[row]


@kernel
def tally_lexis(
    births: Array, deaths: Array, verdicts: Array, by_cohort_and_age: Array, by_month: Array
) -> tuple[int, int]:
    """Count sound records before any filter. Returns the first and last cohort's index."""
    first, last = codes.YEARS, -1
    for row in range(len(verdicts)):
        if verdicts[row] == codes.COUNTED:
            birth, death = uint32(births[row]), uint32(deaths[row])
            cohort = birth // uint64(12) - uint64(codes.FIRST_YEAR)
            by_cohort_and_age[cohort, uint64(death - birth)] += 1
            by_month[death] += 1
            first, last = min(first, int64(cohort)), max(last, int64(cohort))
    return first, last


@kernel
def apply_filters(
    births: Array, deaths: Array, wanted_years: Array, least_months: int, verdicts: Array
) -> None:
    for row in range(len(verdicts)):
        year = min(uint32(births[row]) // uint64(12), uint64(len(wanted_years) - 1))
        verdict = codes.BELOW_MIN_AGE if deaths[row] - births[row] < least_months else codes.COUNTED
        verdict = verdict if wanted_years[year] else codes.OTHER_COHORT
        verdicts[row] = verdict if verdicts[row] == codes.COUNTED else verdicts[row]


@kernel
def audit_verdicts(
    verdicts: Array, lines: Array, first_line: int, totals: Array, examples: Array
) -> None:
    """Total the verdicts other than COUNTED, and keep the first few line numbers of each."""
    for row in range(len(verdicts)):
        verdict = verdicts[row]
        if verdict != codes.COUNTED:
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
    size = 0
    for row in range(len(verdicts)):
        key = int64(uint32(births[row]) // uint64(12)) - codes.FIRST_YEAR
        key = (key << codes.SEX_BITS | sexes[row]) << codes.STATE_BITS | states[row]
        key = (key << region_bits | regions[row]) << codes.AGE_BITS
        out[uint64(size)] = key | (deaths[row] - births[row])
        size += verdicts[row] == codes.COUNTED
    return size
