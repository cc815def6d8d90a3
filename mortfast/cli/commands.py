"""How a command is declared. A flag that is not given leaves the function's own default."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Flag:
    """`--min-age` for the keyword `min_age`, unless it is `spelled` otherwise.

    `takes` names the value in the help, and a flag that takes none is a switch.
    """

    keyword: str
    takes: str | None
    help: str
    kind: Any = str
    spelled: str | None = None


@dataclass(frozen=True)
class Argument:
    name: str
    help: str
    several: bool = False
    required: bool = True


@dataclass(frozen=True)
class Command:
    """`gives_table` is False for a command whose product is the files that it writes."""

    name: str
    function: str
    help: str
    example: str
    arguments: tuple[Argument, ...]
    flags: tuple[Flag, ...]
    shared: tuple[Flag, ...] = ()
    gives_table: bool = True
    has_plot: bool = True
    shows_progress: bool = False


THREADS = Flag("threads", "N", "Default: every core.", int)
AGES = Flag("ages", "A-B", "The ages to use.")
COHORTS = Flag("cohorts", "A-B", "The birth years to keep, such as 1885-1886,1889.")
COLUMNS = Flag(
    "columns",
    "ROLE=NAME",
    "A column that is not recognised by its name. Repeatable.",
    list[str],
    "--column",
)
OBSERVED = Flag("observed", "A-B", "When deaths were recorded: 1986-2015 or 1973-01:2011-11.")
USE = Flag("use", "NAME", "qx, mx or counts, where the table has several.")
FIX = Flag(
    "fix", "NAME=VALUE", "Hold a parameter of the law, such as k=0.14. Repeatable.", list[str]
)
SEED = Flag("seed", "N", "For the random numbers. Default: 0.", int)
OVERSTATED_BY = Flag(
    "overstated_by", "YEARS", "By how much a misreported age is too high. Default: 10.", int
)

TABLE = Argument(
    "TABLE",
    "CSV, Parquet, xlsx, example:NAME, or - for standard input. Several are joined.",
    several=True,
)
TABLE_FLAGS = (
    Flag(
        "by",
        "A,B",
        "The grouping columns. Counts are summed over the others. Default: every recognised label.",
    ),
    Flag("years", "A-B", "The calendar years to keep."),
    COHORTS,
    Flag("where", "LABEL=VALUE", "Keep only the rows with this label. Repeatable.", list[str]),
    COLUMNS,
    Flag(
        "population_at", "WHEN", "When in the year the population was counted: start, mid or end."
    ),
    Flag("open_age", "N", "The last age, if its row holds all higher ages too.", float),
    Flag("decimal", "MARK", "point or comma, where the numbers leave it open."),
)
