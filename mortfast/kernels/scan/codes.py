"""The numbers that the record kernels and their callers agree on."""

PADDING = 128  # Readable bytes that follow the text in every buffer.
HEAD = 16  # The first bytes of each field are copied aside, while they are in the cache.

# A date is 12·year + month − 1, or one of these.
NO_YEAR, NO_MONTH, SHORT_YEAR, UNREADABLE = -1, -2, -3, -4
FIRST_YEAR, YEARS = 1000, 2000
AGES = 131 * 12  # Life spans in months, up to the end of age 130.

# The order of a date's digits. PARTS means that year and month are fields of their own.
YMD, DMY, MDY, MY, PARTS = range(5)

# What becomes of a record. The birth and death verdicts follow the order of the date codes.
(
    COUNTED,
    OTHER_COHORT,
    BELOW_MIN_AGE,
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
    VERDICTS,
) = range(26)
FIRST_REJECTION = UNKNOWN_BIRTH_YEAR

# A cell's key packs, from the top: cohort, sex, state, region (if any) and age.
AGE_BITS, REGION_BITS, STATE_BITS, SEX_BITS = 11, 24, 8, 2

TAB, LF, CR, SPACE, QUOTE, ZERO = 9, 10, 13, 32, 34, 48
