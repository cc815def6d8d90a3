"""The commands that fit laws, and that make and finish life tables."""

from mortfast.cli.commands import (
    AGES,
    FIX,
    OBSERVED,
    OVERSTATED_BY,
    SEED,
    TABLE,
    TABLE_FLAGS,
    THREADS,
    USE,
    Argument,
    Command,
    Flag,
)

_POOL = Flag("pool", None, "For a table made by count, let the cohorts share one law.")
_LOSS = Flag(
    "loss", "NAME", "wls, cloglog, poisson, binomial or truncated. Default: what suits the table."
)
_OWN = (
    Flag("start", "NAME=VALUE", "Starting values.", list[str]),
    Flag("bounds", "NAME=A:B", "Bounds.", list[str]),
)
_FIT_AGES = Flag("fit_ages", "A-B", "The ages on which the law is fitted.")
_FROM_AGE = Flag("from_age", "N", "The first age that takes the new rate.", float)
_TO_AGE = Flag("to_age", "N", "The last age.", float)
_LIFE_TABLE = (
    AGES,
    Flag("a0", "RULE", "andreev-kingkade, coale-demeny, scb, half or a number."),
    Flag("closing", "RULE", "With no open age group: constant (default) or truncate."),
    Flag("radix", "N", "The number alive at the first age. Default: 100,000.", float),
    Flag("law", "NAME", "A law in place of the preset's."),
    *_OWN,
    FIX,
    _FIT_AGES,
    _FROM_AGE,
    _TO_AGE,
    USE,
    THREADS,
)

COMMANDS = (
    Command(
        "fit",
        "fit",
        "Fit mortality laws to every group at once.",
        "mortfast fit example:us-1979-81 --law gompertz,kannisto --ages 80-100",
        (TABLE,),
        (
            Flag(
                "law",
                "A,B",
                "constant, gompertz (default), makeham, kannisto, kannisto-makeham, beard, "
                "perks, log-quadratic, weibull, martinelle, or all.",
            ),
            *_OWN,
            Flag("covariates", "A,B", "Columns that multiply a shared hazard."),
            Flag("show", "PART", "fits (default) or effects."),
            _LOSS,
            Flag(
                "weights", "NAME", "none (default), deaths, deaths-squared, exposure, or a column."
            ),
            AGES,
            FIX,
            Flag("free", "A,B", "Fit Martinelle's alpha or k, which are fixed by default."),
            OBSERVED,
            _POOL,
            USE,
            THREADS,
        ),
        TABLE_FLAGS,
    ),
    Command("laws", "laws", "List every law.", "mortfast laws", (), (), has_plot=False),
    Command(
        "deceleration",
        "deceleration",
        "Test Gompertz against the decelerating laws, in every group.",
        "mortfast deceleration counts.csv --by cohort --ages 85-110",
        (TABLE,),
        (
            AGES,
            OBSERVED,
            _POOL,
            Flag("level", "P", "The size of the test. Default: 0.05.", float),
            Flag("bootstrap", "N", "The samples drawn for a small group. Default: 399.", int),
            SEED,
            OVERSTATED_BY,
            THREADS,
        ),
        TABLE_FLAGS,
    ),
    Command(
        "lifetable",
        "life_table",
        "Build life tables from counts, mx or qx.",
        "mortfast lifetable example:us-1979-81",
        (TABLE,),
        (
            Flag("smooth", "PRESET", "At old ages: none (default), scb, scb-paper or hmd."),
            *_LIFE_TABLE,
        ),
        TABLE_FLAGS,
    ),
    Command(
        "regions",
        "regional_life_tables",
        "Build every region's life table, with old-age rates fitted to its parent.",
        "mortfast regions example:simulated-regions --region town --parent county --open-age 100",
        (TABLE,),
        (
            Flag("region", "COLUMN", "The column of regions. Default: region."),
            Flag(
                "parent",
                "COLUMN",
                "The larger regions that they lie in. Default: the whole country.",
            ),
            Flag("own_fit", "CODES", "Regions large enough for a fit of their own."),
            Flag(
                "own_fit_above",
                "N",
                "A mean population above which a region gets its own fit.",
                float,
            ),
            Flag("smooth", "PRESET", "scb (default), scb-paper, hmd or none."),
            *_LIFE_TABLE,
        ),
        TABLE_FLAGS,
    ),
    Command(
        "graduate",
        "graduate",
        "Graduate rates by Whittaker-Henderson.",
        "mortfast graduate example:medicare-q example:medicare-exposure --years 1975 --smoothing "
        "500000",
        (TABLE,),
        (
            Flag(
                "smoothing",
                "NUMBER",
                "The weight on roughness, or auto (default) to choose it by REML.",
            ),
            Flag("order", "N", "Of the differences. Default: 3, or 2 in the Poisson form."),
            Flag(
                "weights", "COLUMN", "Or none. Default: at_risk or exposure, if the table has one."
            ),
            Flag("form", "NAME", "classical (default), on q, or poisson, on log rates."),
            Flag(
                "across",
                "LABEL",
                "year or cohort, to smooth that way too. Then --smoothing and --order take pairs.",
            ),
            AGES,
            Flag("gompertz", "A-B", "Add the ratio to a Gompertz graduation of these ages."),
            USE,
            THREADS,
        ),
        TABLE_FLAGS,
    ),
    Command(
        "blend",
        "blend",
        "Pass from one table's rates to another's over a window of ages.",
        "mortfast blend example:us-1979-81 example:medicare-extinct --method carriere",
        (
            Argument("FIRST", "The table trusted at younger ages."),
            Argument("SECOND", "The table trusted at the oldest."),
        ),
        (
            Flag("method", "NAME", "linear (default) or carriere."),
            Flag("ages", "A-B", "The window. Default: 85-94."),
            USE,
        ),
        TABLE_FLAGS,
    ),
    Command(
        "extend",
        "extend",
        "Carry a table on to the highest ages.",
        "mortfast extend example:us-1979-81 --method kannisto --from-age 100 --to-age 120",
        (TABLE,),
        (
            Flag("method", "NAME", "nchs (default), or a law of fit."),
            _FROM_AGE,
            _TO_AGE,
            _FIT_AGES,
            _LOSS,
            *_OWN,
            FIX,
            USE,
        ),
        TABLE_FLAGS,
    ),
    Command(
        "impair",
        "impair",
        "Give the rates and life expectancy of impaired lives, by five methods.",
        "mortfast impair example:us-1979-81 --anchor-age 30 --rr 3.5",
        (TABLE,),
        (
            Flag("method", "A,B", "Any of edr, rr, rate-up, ldr and ple. Default: all."),
            Flag("anchor_age", "N", "The age at which the condition's mortality is known.", float),
            Flag("rate", "RATE", "The condition's death rate at that age.", float),
            Flag("rr", "RATIO", "Or its ratio to the reference rate.", float),
            Flag("edr", "RATE", "Or its excess over the reference rate.", float),
            Flag("rate_up", "YEARS", "For rate-up. Default: those whose rate is nearest.", int),
            Flag("parity_age", "N", "Where the excess ends under ldr. Default: 100.", float),
            Flag("lives", "FILE", "A portfolio, with anchor_age and rate, rr or edr as columns."),
            Flag("true", "TABLE", "The condition's true rates, for each method's error."),
            Flag(
                "true_where", "LABEL=VALUE", "The rows of that table to use. Repeatable.", list[str]
            ),
            AGES,
            USE,
            THREADS,
        ),
        TABLE_FLAGS,
    ),
)
