"""The numbers that the record kernels and their callers agree on."""

PADDING = 128  # Readable bytes that follow the text in every buffer.
HEAD = 16  # The first bytes of each field are copied aside, while they are in the cache.

# A date is its month, 12·year + month − 1, and then its day, which is 0 if it is not known.
DAY_BITS = 5
NO_YEAR, NO_MONTH, SHORT_YEAR, UNREADABLE, BLANK = -1, -2, -3, -4, -5  # In place of a date.
FIRST_YEAR, YEARS = 1000, 2000
AGES = 131 * 12  # Life spans in months, up to the end of age 130.

# Follow-up is timed in ticks, so that days, months and ages of four decimals add up exactly.
YEAR = 43_830_000
MONTH, DAY = YEAR // 12, 4 * YEAR // 1461
ALIVE, DEAD, NO_FLAG, ODD_FLAG = range(4)

# How a date is written. PARTS means that year, month and day are fields of their own.
YMD, DMY, MDY, MY, PARTS, DECIMAL, UNSETTLED = range(7)

# What becomes of a record. The birth and death verdicts follow the order of the date codes.
(
    COUNTED,
    OTHER_COHORT,
    BELOW_MIN_AGE,
    OUTSIDE_OBSERVED,
    EXCLUDED_STATE,
    BLANK_WEIGHT,
    DUPLICATE,
    DELETION_NOTICE,
    DELETED_BY_UPDATE,
    REPLACED_BY_UPDATE,
    UNKNOWN_BIRTH_YEAR,
    UNKNOWN_BIRTH_MONTH,
    TWO_DIGIT_BIRTH_YEAR,
    UNREADABLE_BIRTH_DATE,
    UNKNOWN_DEATH_YEAR,
    UNKNOWN_DEATH_MONTH,
    TWO_DIGIT_DEATH_YEAR,
    UNREADABLE_DEATH_DATE,
    DEATH_BEFORE_BIRTH,
    AGE_OVER_130,
    DEATH_IN_FUTURE,
    LINE_TOO_SHORT,
    LINE_TOO_LONG,
    WRONG_FIELD_COUNT,
    UNCLOSED_QUOTE,
    INVALID_WEIGHT,
    UNREADABLE_ENTRY,
    UNREADABLE_EXIT,
    NO_EXIT,
    ENTRY_BEFORE_BIRTH,
    EXIT_BEFORE_ENTRY,
    EXIT_IN_FUTURE,
    UNREADABLE_FLAG,
    DATE_CONTRADICTS_FLAG,
    VERDICTS,
) = range(35)
FIRST_REJECTION = UNKNOWN_BIRTH_YEAR

# A cell's key packs, from the top: a time such as the cohort, sex, state, other labels, and age.
STATE_BITS, OTHERS_BITS, AGE_BITS = 8, 20, 12
STATE_SHIFT = OTHERS_BITS + AGE_BITS
SEX_SHIFT = STATE_SHIFT + STATE_BITS
TIME_SHIFT = SEX_SHIFT + 2

TAB, LF, CR, SPACE, QUOTE, ZERO = 9, 10, 13, 32, 34, 48
