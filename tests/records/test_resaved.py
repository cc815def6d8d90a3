"""The same records, saved in every ordinary way, give the same counts."""

import bz2
import csv
import gzip
import lzma
import zipfile

import pandas as pd
import pytest
import zstandard

import mortfast


@pytest.fixture
def check(tmp_path, cells, expected):
    def same(content, weighted=False, **options):
        (path := tmp_path / "records").write_bytes(content)
        counts = mortfast.count(path, by="sex,region", weighted=weighted, **options)
        assert cells(counts) == expected("sex", "region", weighted=weighted)
        assert counts.audit.read == counts.audit.counted

    return same


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    ("delimiter", "ending"), [(",", "\n"), (";", "\r\n"), ("\t", "\r"), ("|", "\n")]
)
def test_encodings_delimiters_and_line_ends(people, check, encoding, delimiter, ending):
    decimal = "," if delimiter == ";" else "."
    check(
        people.to_csv(index=False, sep=delimiter, lineterminator=ending, decimal=decimal).encode(
            encoding
        ),
        weighted=True,
    )


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%Y-%m-%dT%H:%M:%S",
        "%Y%m%d",
        "%d%m%Y",
        "%m%d%Y",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d%b%Y",
        "%B %d, %Y",
        "%Y-%m",
        "%m/%Y",
    ],
)
def test_spellings_of_dates(people, check, spelling):
    check(people.to_csv(index=False, date_format=spelling).encode())


@pytest.mark.parametrize(
    "sexes", [("F", "M"), (2, 1), (2.0, 1.0), ("Women", "Men"), ("kvinnor", "män")]
)
def test_spellings_of_sexes(people, check, sexes):
    check(
        people.assign(sex=people["sex"].map(dict(zip(("female", "male"), sexes, strict=True))))
        .to_csv(index=False)
        .encode()
    )


def test_years_and_months_as_floats_under_other_headers(people, check):
    parts = {
        f" {e.title()} {p.upper()}": getattr(people[e].dt, p) * 1.0
        for e in ("birth", "death")
        for p in ("year", "month")
    }
    check(
        pd.DataFrame({**parts, "Gender": people["sex"], "ZIP": people["region"]}).to_csv().encode()
    )


def test_titles_empty_rows_and_quoted_line_breaks(people, check):
    text = people.assign(note='two\nlines, "quoted"').to_csv(index=False, quoting=csv.QUOTE_ALL)
    check(f"Deaths of the very old\n\n{text}\n,,,,,\n\n".encode())


def test_thousands_separators_in_weights(people, check):
    check(
        people.assign(weight=people["weight"].map("{:,.2f}".format)).to_csv(index=False).encode(),
        weighted=True,
    )


@pytest.mark.parametrize("mark", [",", ".", " ", "\u00a0"])
def test_thousands_separators_in_years(tmp_path, cells, mark):
    text = f"byear;bmonth;dyear;dmonth\n1{mark}900;2.000;2{mark}000;3\n"
    (tmp_path / "a").write_text(text, encoding="utf-8")
    assert cells(mortfast.count(tmp_path / "a")) == {(1900, 1201): 1}


def test_a_footnote_is_accounted_for(people, tmp_path):
    (path := tmp_path / "records").write_text(
        people.to_csv(index=False) + "Source: a register\n", encoding="utf-8"
    )
    audit = mortfast.count(path).audit
    assert (audit.counted, audit.rejected) == (len(people), {"wrong_field_count": 1})


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zstandard.compress])
def test_compression_whole_and_cut_off(people, check, pack):
    text = people.to_csv(index=False).encode()
    check(pack(text[:999]) + pack(text[999:]))
    with pytest.raises(mortfast.DataError, match="cut off"):
        check(pack(text)[:-40])


def test_spreadsheet_dates_before_1900_are_refused(people, tmp_path):
    people.to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.raises(mortfast.DataError, match="before 1900"):
        mortfast.count(tmp_path / "a.xlsx")


def test_many_files(people, tmp_path, cells, expected):
    (folder := tmp_path / "parts").mkdir()
    people[:100].to_csv(folder / "a.csv", index=False)
    people[100:250].to_parquet(folder / "b.parquet", row_group_size=40)
    people[250:300].astype({"birth": str}).to_excel(folder / "c.xlsx", index=False)
    with zipfile.ZipFile(folder / "d.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("one.csv", people[300:350].to_csv(index=False))
        archive.writestr("two.txt", people[350:].to_csv(index=False, sep=";"))
        archive.writestr("README.txt", "Two parts.")
    for source in (folder, str(folder / "*.*"), sorted(folder.iterdir())):
        assert cells(mortfast.count(source, by="sex,region")) == expected("sex", "region")


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: text.replace(b"\n", b"\r"),
        lambda text: b"\n".join(map(bytes.rstrip, text.splitlines())),
        lambda text: text.decode().encode("utf-16"),
        lambda text: text.decode().encode("utf-8-sig") + b"\x1a",
        lambda text: text.replace(b"SMITH", b"SM\xc9TH"),
        lambda text: text.replace(b"SMITH", "SMÉTH".encode()),
    ],
)
def test_a_death_master_file(dmf, tmp_path, resave):
    (clean := tmp_path / "clean").write_bytes(dmf.read_bytes()[: 101 * 3000])
    (other := tmp_path / "other").write_bytes(resave(clean.read_bytes()))
    ours, theirs = (mortfast.count(path, by="sex,state") for path in (other, clean))
    pd.testing.assert_frame_equal(ours.table, theirs.table)
    assert ours.audit.rejected == theirs.audit.rejected
