import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mortfast
from mortfast import DataError, UsageError


def test_a_file_worked_by_hand(tmp_path, line, cells):
    path, audit = tmp_path / "dmf", tmp_path / "audit.json"
    lines = [
        line(),  # The day of death is 00.
        line(449010001, name="JOHN A"),
        line(714010001, "12311890", "01011980", "J"),
        line(birth="00000000"),
        line(birth="00151890"),
        line(death="01011880"),
        line(birth="01011790"),
        line(birth="01012000", death="01012099"),
        line(birth="01011891"),
        line(death="01011900"),
        line()[:70] + "\n",
    ]
    path.write_text("".join(lines) + "\x1a")
    counts = mortfast.count(
        path, by="sex,state", cohorts=1890, min_age=80, max_rejected=1, audit=audit
    )
    assert cells(counts) == {
        (1890, "female", "NH", 1084): 1,
        (1890, "male", "TX", 1084): 1,
        (1890, "unknown", "unknown", 1069): 1,
    }
    saved = json.loads(audit.read_text())
    assert (saved["read"], saved["counted"], saved["filtered"]) == (
        11,
        3,
        {"other_cohort": 1, "below_min_age": 1},
    )
    reasons = [
        "unknown_birth_year",
        "unknown_birth_month",
        "death_before_birth",
        "age_over_130",
        "death_in_future",
        "line_too_short",
    ]
    assert saved["rejected"] == dict.fromkeys(reasons, 1)
    assert [saved["lines"][reason][0]["line"] for reason in reasons] == [4, 5, 6, 7, 8, 11]
    assert mortfast.count(path, exclude_states="gavrilov", max_rejected=1).audit.filtered == {
        "excluded_state": 1
    }


def test_strict_names_the_line_and_not_the_person(tmp_path, line):
    (path := tmp_path / "dmf").write_text(line() * 3 + line(123456789, birth="00000000"))
    with pytest.raises(DataError, match=r"dmf, line 4: .*unknown birth year") as caught:
        mortfast.count(path, strict=True)
    assert "SECRET" not in str(caught.value) and "123456789" not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"birth,death\n", "holds no record"),
        (b"birth,death\n1980-01-01,1890-01-01\n", "may be swapped"),
        (b"birth,death\n12/03/01,14/05/99\n", "centenarian from a child"),
        (b"byear,bmonth,dyear,dmonth\n90,1,85,2\n", "centenarian from a child"),
        (b"birth,death\n-2500,31990\n340,34567\n", "day numbers"),
        (b"birth,death\n01/02/1890,03/04/1980\n", "day-first or month-first"),
        (b"SECRET,MARY,123456789,1890-01-01\n" * 3, "no format that mortfast knows"),
        (bytes(range(256)), "not a text file"),
        (b"birth,death\n" + b"x" * 300_000, "line 2: the line is longer than the limit"),
        (
            b"birth,death," + b",".join(b"c%d" % n for n in range(17_000)) + b"\n",
            "columns, the limit",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_counted_says_why(tmp_path, content, message):
    (path := tmp_path / "records").write_bytes(content)
    with pytest.raises(DataError, match=message) as caught:
        mortfast.count(path)
    assert "records" in str(caught.value) and "SECRET" not in str(caught.value)


@pytest.mark.parametrize(
    "options",
    [
        {"cohorts": "1900-1890"},
        {"min_age": -1},
        {"format": "sas"},
        {"observed": "then"},
        {"max_rejected": 2},
        {"threads": 0},
        {"columns": "born=x"},
    ],
)
def test_bad_options(people, options):
    with pytest.raises(UsageError, match=r"\w="):
        mortfast.count(people, **options)


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        pl.from_pandas,
        lambda t: pl.from_pandas(t).lazy(),
        pa.Table.from_pandas,
        lambda t: {name: list(t[name]) for name in t},
    ],
)
def test_tables_in_memory(people, cells, expected, convert):
    assert cells(mortfast.count(convert(people), by="sex,region")) == expected("sex", "region")


def test_weights_count_only_when_asked_for(people, cells, expected):
    assert cells(mortfast.count(people)) == expected()
    weighted = mortfast.count(people, weighted=True)
    assert cells(weighted) == expected(weighted=True)
    assert weighted.table["deaths_variance"].sum() == (people["weight"] ** 2).sum()


def test_a_pair_of_cohorts_is_not_a_range(people):
    assert set(mortfast.count(people, cohorts=(1890, 1893)).table["cohort"]) == {1890, 1893}


def test_a_users_own_layout_and_names(tmp_path, cells):
    (tmp_path / "records").write_text("1890031980 7Åsa\n1890041980 7KIM\n", encoding="utf-8")
    fields = "birth_year=[1,4]\nbirth_month=[5,6]\ndeath_year=[7,10]\ndeath_month=[11,12]\n"
    fields += "first_name=[13,20]"
    (tmp_path / "layout.toml").write_text(f"[fields]\n{fields}")
    counts = mortfast.count(
        tmp_path / "records",
        format=tmp_path / "layout.toml",
        by="sex",
        names={"ÅSA": "female", "Kim": "M"},
    )
    assert cells(counts) == {(1890, "female", 1084): 1, (1890, "male", 1083): 1}


def test_every_row_of_a_name_table_is_used(tmp_path, line, cells):
    (tmp_path / "names.csv").write_text("name,sex\nMARY,F\nKIM,M\nROBIN,M\n")
    (tmp_path / "dmf").write_text(line() + line(name="KIM") + line(name="ROBIN"))
    counts = mortfast.count(tmp_path / "dmf", by="sex", names=tmp_path / "names.csv")
    assert cells(counts) == {(1890, "female", 1084): 1, (1890, "male", 1084): 2}


def test_a_two_byte_character_shifts_nothing(tmp_path, cells):
    lines = [
        f"{name:80}218900315{'75056PARIS':65}19800701{'75056':36}\n"
        for name in ("A*B/", "A*HÉLÈNE/", "A*B/")
    ]
    (path := tmp_path / "insee").write_text("".join(lines), encoding="utf-8")
    assert cells(mortfast.count(path, by="sex,region")) == {(1890, "female", "75056", 1084): 3}


def test_an_unclosed_quote_costs_one_record(tmp_path):
    good = "1890-01-01,1980-01-01,x\n"
    (path := tmp_path / "records").write_text(
        "birth,death,note\n" + good * 5 + '1890-01-01,1980-01-01,"x\n' + good * 50_000
    )
    audit = mortfast.count(path).audit
    assert (audit.counted, audit.rejected) == (50_005, {"unclosed_quote": 1})


def test_tens_of_thousands_of_regions():
    zips = np.arange(60_000) % 40_000
    counts = mortfast.count(
        {
            "byear": 1850 + zips % 50,
            "bmonth": zips % 12 + 1,
            "dyear": zips * 0 + 1950,
            "dmonth": zips * 0 + 1,
            "zip5": zips,
        },
        by="zip5",
    )
    assert len(counts.table) == counts.table["zip5"].nunique() == 40_000


def test_too_many_labels_are_refused(people):
    with pytest.raises(DataError, match="256 distinct values"):
        mortfast.count(people.assign(state=range(len(people))), by="state")


def test_updates_insert_replace_and_delete(tmp_path, line, cells):
    files = {
        "base": line(1) + line(2) + line(3),
        "first": line(1, death="08001980", flag="C")
        + line(2, flag="D")
        + line(9, flag="D")
        + line(4, flag="A")
        + line(5, flag="C"),
        "second": line(4, flag="D") + line(2, death="09001980", flag="A"),
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    counts = mortfast.count(tmp_path / "base", updates=[tmp_path / "first", tmp_path / "second"])
    assert cells(counts) == {(1890, 1084): 2, (1890, 1085): 1, (1890, 1086): 1}
    assert counts.audit.filtered == {
        "deletion_notice": 3,
        "deleted_by_update": 1,
        "replaced_by_update": 2,
    }
    with pytest.warns(mortfast.MortfastWarning, match="is an update file"):
        mortfast.count(tmp_path / "first")


@pytest.mark.parametrize(("key", "duplicates"), [("ssn", 2), ("record", 1)])
def test_dedupe_across_files(tmp_path, line, key, duplicates):
    (tmp_path / "a").write_text(line(1) + line(2) + line(0) + line(0, name="ANN"))
    (tmp_path / "b").write_text(line(1) + line(2, name="JOHN"))
    audit = mortfast.count(tmp_path, dedupe=key).audit
    assert (audit.counted, audit.filtered) == (6 - duplicates, {"duplicate": duplicates})
