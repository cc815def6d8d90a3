"""The commands that read or write death records."""

from mortfast.cli.commands import (
    COHORTS,
    COLUMNS,
    OBSERVED,
    OVERSTATED_BY,
    SEED,
    THREADS,
    Argument,
    Command,
    Flag,
)

_FILES = Argument(
    "FILE",
    "Files, folders, globs, or - for standard input. They may be compressed.",
    several=True,
)
_MIN_AGE = Flag("min_age", "N", "The lowest age to keep, in whole years.", int)
_GROUPS = (
    Flag("by", "A,B", "Any of sex, state and region, or a column to use as the region."),
    COHORTS,
    _MIN_AGE,
    Flag(
        "exclude_states", "LIST", "States of issue to leave out, or gavrilov for the less reliable."
    ),
    OBSERVED,
)
_READING = (
    Flag(
        "format",
        "NAME",
        "dmf, insee, csv, or a layout in FILE.toml. Default: recognised from the content.",
    ),
    Flag("date_format", "FORMAT", "Such as DD/MM/YYYY, where the values leave the order open."),
    COLUMNS,
    Flag("names", "FILE", "A table of name and sex, in place of the built-in one."),
    Flag("weighted", None, "Sum the records' weights."),
    Flag("decimal", "MARK", "point or comma, where the weights leave it open."),
    Flag(
        "updates",
        "FILE",
        "Death Master File updates to apply, oldest first. Repeatable.",
        list[str],
    ),
    Flag("dedupe", "KEY", "Keep only the first record with each ssn, or of each whole record."),
    Flag("strict", None, "Stop at the first rejected record."),
    Flag("max_rejected", "SHARE", "The share of a file that may be rejected. Default: 0.5.", float),
    Flag("audit", "FILE.json", "Write the account of every record."),
    THREADS,
    Flag("scheduler", "ADDRESS", "Count on a Dask cluster whose workers can see the files."),
    Flag(
        "mmap",
        None,
        "Read plainly: slower, but safe if the file may shrink meanwhile.",
        spelled="--no-mmap",
    ),
)
_ESTIMATION = (
    Flag("estimator", "NAME", "nelson-aalen (default), actuarial, constant or sacher."),
    Flag("step", "STEP", "month (default) or year."),
    Flag("assume_extinct", None, "Keep every row, on your word that no one outlived the data."),
    Flag("pool", None, "Merge the cohorts."),
)

COMMANDS = (
    Command(
        "demo",
        "demo",
        "Run the main job on simulated records: tables, a figure, a report and timings.",
        "mortfast demo --out mortfast-demo",
        (),
        (
            Flag("out", "DIR", "The folder to write to. Default: mortfast-demo."),
            Flag("records", "N", "How many to simulate. Default: 1,000,000.", int),
            Flag("seed", "N", "For the simulation. Default: 1.", int),
        ),
        has_plot=False,
    ),
    Command(
        "simulate",
        "simulate",
        "Write a simulated Death Master File. -o saves its true hazards.",
        "mortfast simulate dmf.txt --records 200000 --cohorts 1890-1894 --min-age 85",
        (Argument("FILE", "Where to write. A name that ends in .gz is compressed."),),
        (
            Flag("records", "N", "How many. Default: 1,000,000.", int),
            SEED,
            Flag("cohorts", "A-B", "The birth years. Default: those of the real file."),
            Flag("law", "NAME", "Any law of fit. Default: gompertz."),
            Flag(
                "parameters",
                "NAME=VALUE",
                "In place of the law's usual ones, such as a=3e-5,b=0.1.",
                list[str],
            ),
            Flag("start", "NAME=VALUE", "The same as --parameters.", list[str]),
            Flag("frailty", "VARIANCE", "Of a gamma multiplier on each person's hazard.", float),
            Flag("trend", "SHARE", "The fall in the hazard from each cohort to the next.", float),
            Flag("misreporting", "SHARE", "Of each cohort, on record as too old.", float),
            OVERSTATED_BY,
            OBSERVED,
            _MIN_AGE,
            Flag(
                "dirt",
                "SHARE",
                "Of records with an unusable date of birth. Default: 0.0014.",
                float,
            ),
            THREADS,
        ),
        gives_table=False,
        shows_progress=True,
    ),
    Command(
        "count",
        "count",
        "Count death records by birth cohort and life span in months.",
        "mortfast count dmf.txt --by sex --audit audit.json -o counts.csv",
        (_FILES,),
        _GROUPS,
        _READING,
        shows_progress=True,
    ),
    Command(
        "hazard",
        "hazard",
        "Estimate cohort hazards, from records or from a table made by count.",
        "mortfast hazard dmf.txt --pool --plot hazards.png -o hazards.csv",
        (_FILES,),
        (*_GROUPS, *_ESTIMATION),
        _READING,
        shows_progress=True,
    ),
    Command(
        "study",
        "study",
        "Ask whether mortality decelerates in these records, from age 80, and write a report.",
        "mortfast study dmf.txt -o report.html",
        (_FILES,),
        (*_GROUPS, *_ESTIMATION, SEED, OVERSTATED_BY),
        _READING,
        gives_table=False,
        shows_progress=True,
    ),
)
