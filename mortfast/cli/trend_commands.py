"""The commands for rates, their trends and their comparison."""

from mortfast.cli.commands import AGES, TABLE, TABLE_FLAGS, Argument, Command, Flag

_VALUE = Flag("value", "COLUMN", "The column of rates, in any unit, or counts.")

COMMANDS = (
    Command(
        "rates",
        "rates",
        "Work out exposure, central death rates and q from deaths and head counts.",
        "mortfast rates example:medicare-counts --population-at mid",
        (TABLE,),
        (
            Flag("calendar_age", None, "Ages are the year less the year of birth."),
            Flag("whole_ages", None, "With --calendar-age, give rates by age last birthday."),
            AGES,
        ),
        TABLE_FLAGS,
    ),
    Command(
        "extinct",
        "extinct_cohorts",
        "Rebuild populations and rates from yearly deaths alone.",
        "mortfast extinct example:simulated-deaths --years 1980-1984 --by none",
        (TABLE,),
        (AGES,),
        TABLE_FLAGS,
    ),
    Command(
        "survivors",
        "gompertz_survivors",
        "Pass a Gompertz curve through three counts of survivors, and set later counts against it.",
        "mortfast survivors example:charter-beneficiaries",
        (TABLE,),
        (
            Flag("value", "COLUMN", "The column of counts. Default: survivors."),
            Flag("at", "A-B", "Further years for which to give the expected number."),
        ),
        TABLE_FLAGS,
    ),
    Command(
        "standardize",
        "standardize",
        "Give directly age-standardized death rates.",
        "mortfast standardize example:medicare-rates --standard us1970",
        (TABLE,),
        (
            Flag(
                "standard",
                "NAME",
                "us1940, us1970, us1980, us2000 (default), us2000-single-age, who, "
                "who-single-age, segi, esp1976, esp2013, or a file.",
            ),
            Flag("standard_column", "COLUMN", "The column of that file to use."),
            _VALUE,
            AGES,
            Flag("per", "N", "A multiplier, such as 100000.", float),
        ),
        TABLE_FLAGS,
    ),
    Command(
        "trend",
        "trend",
        "Give the average annual decline of a rate, for every group and age.",
        "mortfast trend example:medicare-causes --value rate",
        (TABLE,),
        (_VALUE, AGES),
        TABLE_FLAGS,
    ),
    Command(
        "compare",
        "compare",
        "Give the ratio of two sources or sexes, its trend, and actual against expected deaths.",
        "mortfast compare example:medicare-rates --between source=medicare,nchs --show trend",
        (
            Argument("FIRST", "The numerator."),
            Argument("SECOND", "The denominator.", required=False),
        ),
        (
            Flag("between", "LABEL=A,B", "In place of a second table. Default: sex=female,male."),
            _VALUE,
            AGES,
            Flag("show", "PART", "ratios (default), trend or totals."),
        ),
        TABLE_FLAGS,
    ),
    Command(
        "read",
        "read_table",
        "Read a table as every other command does, and give it tidy.",
        "mortfast read example:medicare-q --years 1977",
        (TABLE,),
        (),
        TABLE_FLAGS,
        has_plot=False,
    ),
)
