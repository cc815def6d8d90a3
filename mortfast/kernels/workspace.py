"""The rows of the scratch arrays in which one group is fitted."""

PARAMETERS = 4  # The most that a law may have.
LANES = 4  # Groups are padded to a multiple of this, so that no loop has a scalar tail.

# One column for each age. SCORE and INFORMATION are the loss's first and expected second
# derivative by the hazard. GRADIENT is the first of the hazard's derivatives by the parameters.
TIME, WIDTH, OBSERVED, AT_RISK, WEIGHT, HAZARD, SCORE, INFORMATION, GRADIENT = range(9)
WORK_ROWS = GRADIENT + PARAMETERS

# One column for each parameter. The last three are square matrices.
POINT, TRIAL, SLOPE, STEP, PINNED = range(5)
CURVATURE, FACTOR, INVERSE = range(5, 5 + 3 * PARAMETERS, PARAMETERS)
STATE_ROWS = INVERSE + PARAMETERS
