"""Counting records in Polars and DuckDB. Each reads only what it needs, and keeps the same
records as mortfast. Run as a script, it is the Polars rival of the whole command."""

import datetime
import sys
from pathlib import Path

import polars as pl

_THIS_MONTH = 12 * datetime.date.today().year + datetime.date.today().month
# Where the birth year, birth month, death year and death month start, from 0.
PLACES = {"dmf": (77, 73, 69, 65), "insee": (81, 85, 154, 158)}
_PARTS = (("byear", 4), ("bmonth", 2), ("dyear", 4), ("dmonth", 2))
_LINE = pl.col("line")


def polars_lines(path: Path, layout: str, **labels: pl.Expr) -> pl.LazyFrame:
    if hasattr(pl, "scan_lines"):
        lines = pl.scan_lines(path, name="line")
    else:
        lines = pl.scan_csv(
            path, has_header=False, separator="\x01", quote_char=None, schema={"line": pl.String}
        )
    dates = {
        name: _LINE.str.slice(at, size).cast(pl.Int32, strict=False)
        for (name, size), at in zip(_PARTS, PLACES[layout], strict=True)
    }
    return lines.select(**dates, **labels)


def polars_counts(records: pl.LazyFrame, *by: str) -> pl.DataFrame:
    birth, death = (12 * pl.col(f"{event}year") + pl.col(f"{event}month") for event in "bd")
    sound = (
        (pl.col("byear") >= 1000)
        & pl.col("bmonth").is_between(1, 12)
        & pl.col("dmonth").is_between(1, 12)
    )
    records = records.with_columns(age_months=death - birth)
    records = records.filter(sound, pl.col("age_months").is_between(0, 1571), death <= _THIS_MONTH)
    counts = records.group_by(pl.col("byear").alias("cohort"), *by, "age_months").len("deaths")
    return counts.collect(engine="streaming")


def polars_by_sex_and_state(path: Path, sexes: dict[str, str], states: list[str]) -> pl.DataFrame:
    """`states` lists the state of each five-digit prefix."""
    name = _LINE.str.slice(34, 15).str.strip_chars_end()
    sex = name.replace_strict(
        sexes, default="unknown", return_dtype=pl.Enum(["female", "male", "unknown"])
    )
    state = pl.lit(pl.Series(states, dtype=pl.Enum(sorted(set(states))))).gather(
        _LINE.str.slice(1, 5).cast(pl.UInt32)
    )
    return polars_counts(polars_lines(path, "dmf", sex=sex, state=state), "sex", "state")


def polars_by_sex(path: Path) -> pl.DataFrame:
    sex = _LINE.str.slice(80, 1).cast(pl.Int8)
    counts = polars_counts(polars_lines(path, "insee", sex=sex), "sex")
    return counts.with_columns(pl.col("sex").replace_strict({1: "male", 2: "female"}))


def duckdb_lines(path: Path, layout: str, labels: str = "") -> str:
    dates = ", ".join(
        f"try_cast(substr(line, {at + 1}, {size}) AS INTEGER) AS {name}"
        for (name, size), at in zip(_PARTS, PLACES[layout], strict=True)
    )
    options = (
        "header=false, delim='\x01', quote='', escape='', auto_detect=false, columns={'line': "
        "'VARCHAR'}"
    )
    return f"(SELECT {dates}{labels} FROM read_csv('{path}', {options}))"


def duckdb_counts(records: str, by: str = "", **tables: pl.DataFrame) -> pl.DataFrame:
    import duckdb

    with duckdb.connect() as connection:
        for name, table in tables.items():
            connection.register(name, table)
        return connection.sql(f"""
            SELECT byear AS cohort, {by} 12 * (dyear - byear) + dmonth - bmonth AS age_months,
                count(*) AS deaths
            FROM {records}
            WHERE byear >= 1000 AND bmonth BETWEEN 1 AND 12 AND dmonth BETWEEN 1 AND 12
                AND age_months BETWEEN 0 AND 1571 AND 12 * dyear + dmonth <= {_THIS_MONTH}
            GROUP BY ALL
        """).pl()


if __name__ == "__main__":
    polars_counts(polars_lines(Path(sys.argv[1]), "dmf")).sort("cohort", "age_months").write_csv(
        sys.argv[2]
    )
