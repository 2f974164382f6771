"""Files as people save them."""

import csv

import numpy as np
import pandas as pd
import pytest

import jaxpoisson as jp
from jaxpoisson.survey.data.columns import read_time
from jaxpoisson.survey.data.reading import read_survey as reading

CLEAN = pd.DataFrame(
    {
        "x": [1250.5, 2.125, -3.0, 4.5],
        "count": [3, 0, 1200, 1],
        "depth": [0.5, np.nan, 2.0, 1.125],
        "soil": ["löss", "none", "clay, wet", "löss"],
        "day": pd.to_datetime(["2024-01-02", "2024-01-13", "2024-03-04", "2024-12-01"]),
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
EUROPEAN = """x;count;depth;soil;day
1.250,5;3;0,5;löss;02.01.2024
2,125;0;-;none;13.01.2024
-3;1.200;2;clay, wet;04.03.2024
4,5;1;1,125;löss;01.12.2024
"""


def dated(form):
    return CLEAN.to_csv(index=False, date_format=form).encode()


FILES = {
    "plain": TEXT.encode(),
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 with no mark": TEXT.encode("utf-16-be"),
    "old mac": TEXT.replace("\n", "\r").encode(),
    "european": EUROPEAN.encode(),
    "declared": f"sep=;\n{EUROPEAN}".encode(),
    "title": f"Survey 2024, north\nYear:,2024\n\n{TEXT}".encode(),
    "fenced": f"```csv\n{TEXT}```\n".encode(),
    "blank rows": TEXT.replace("\n", "\n\n,,,,\n").encode(),
    "spaces": TEXT.replace("count,", " count , ").replace(",0,", ", 0 ,").encode(),
    "counts with a point": CLEAN.astype({"count": float}).to_csv(index=False).encode(),
    "joined": TEXT.replace("4.5,", f"{TEXT.splitlines()[0]}\n4.5,").encode(),
    "brackets": TEXT.replace("-3.0", "(3.0)").encode(),
    **{
        code: CLEAN.to_csv(index=False, na_rep=code).encode()
        for code in ("NA", "n/a", "NULL", "#N/A", ".")
    },
    **{form: dated(form) for form in ("%d/%m/%Y", "%m/%d/%y", "%Y/%m/%d", "%d-%b-%Y", "%B %d, %Y")},
}


def assert_clean(table):
    pd.testing.assert_frame_equal(table, CLEAN, check_dtype=False)


def written(folder, content):
    (path := folder / "survey.csv").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return path


@pytest.mark.parametrize("content", FILES.values(), ids=FILES)
def test_text_files(content, tmp_path):
    assert_clean(jp.read_survey(written(tmp_path, content)))


@pytest.mark.slow
def test_workbooks_and_parquet(tmp_path):
    CLEAN.to_parquet(tmp_path / "a.parquet")
    assert_clean(jp.read_survey(tmp_path / "a.parquet"))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"notes": ["Counted in June"]}).to_excel(book, sheet_name="About")
        CLEAN.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "Survey"
    assert_clean(jp.read_survey(tmp_path / "a.xlsx"))
    with pd.ExcelWriter(tmp_path / "b.xlsx") as book:
        for name, rows in (("2023", CLEAN[::-1]), ("2024", CLEAN)):
            rows.to_excel(book, sheet_name=name, index=False)
    with pytest.raises(ValueError, match="one of '2023', '2024' with sheet="):
        jp.read_survey(tmp_path / "b.xlsx")
    assert_clean(jp.read_survey(tmp_path / "b.xlsx", sheet="2024"))


def test_a_code_page_is_announced(tmp_path):
    with pytest.warns(UserWarning, match="read as Windows-1252: line 2.*löss"):
        assert_clean(jp.read_survey(written(tmp_path, TEXT.encode("cp1252"))))
    assert_clean(jp.read_survey(written(tmp_path, TEXT.encode("cp850")), encoding="cp850"))


def test_what_a_file_leaves_open(tmp_path):
    with pytest.raises(ValueError, match=r"'1,250' in line 2, which may be 1250 or 1.25.*decimal="):
        jp.read_survey(written(tmp_path, "x\tn\n1,250\t1\n2,500\t2\n"))
    assert jp.read_survey(written(tmp_path, "x;n\n1,250;1\n2,500;2\n")).x[0] == 1.25
    path = written(tmp_path, "x;n;day\n1.250;-999;01/02/2024\n2.500;2;03/04/2024\n")
    with pytest.warns(UserWarning, match=r"may be 1.25 or 1250.*read as the first"):
        assert jp.read_survey(path, missing=-999).x[0] == 1.25
    with pytest.warns(UserWarning, match="missing=-999"):
        table = jp.read_survey(path, decimal=".")
    with pytest.raises(ValueError, match="day first or with the month first"):
        read_time(table.day)
    table = jp.read_survey(path, decimal=",", dayfirst=True, missing=-999)
    assert (table.x[0], table.day[0].month, table.n.isna().tolist()) == (1250, 2, [True, False])


def test_a_row_of_totals_is_not_a_site(tmp_path):
    with pytest.warns(UserWarning, match="line 6 of survey.csv holds the totals"):
        assert_clean(jp.read_survey(written(tmp_path, TEXT + "Total,1204,,,\n")))
    table = jp.read_survey(written(tmp_path, TEXT + "1,7,2,total,2024-12-02\n"))
    assert table["count"].tolist() == [3, 0, 1200, 1, 7]


def test_compact_dates_count_in_days():
    assert np.diff(read_time(pd.Series([20240131, 20240201]))[0]) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("x,y,n\n", "no rows of data"),
        ("1,2,3\n4,5,6\n", "line 1 holds numbers"),
        ("x,y,n\n1,2,3\n4,5,5,6\n7,8,9\n", "line 3 has more cells than the header"),
        ('x,y,n\n1,2,"3\n4,5,6\n', "stray quote"),
        (b"\x1f\x8b\x08\x00\x00" + bytes(range(128, 255)), "not text"),
        (b"PK\x03\x04 and no more", "damaged or cut short"),
        (b"PAR1 and no more", "damaged or cut short"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
        (TEXT.encode() + b"1,2,3,\xff,\n", "line 6 is not in utf-8"),
    ],
)
def test_files_that_cannot_be_read(content, message, tmp_path):
    with pytest.raises(ValueError, match=f"cannot read survey.csv: .*{message}"):
        jp.read_survey(written(tmp_path, content))


def test_a_huge_file_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MOST_BYTES", 10)
    with pytest.raises(ValueError, match="the limit is 1 GiB"):
        jp.read_survey(written(tmp_path, TEXT))


def polygon(corners):
    return "POLYGON ((" + ", ".join(f"{k}.25 {k % 97}.5" for k in range(corners)) + "))"


POLYGON = polygon(300_000)  # 4.7 MB


@pytest.mark.slow
@pytest.mark.parametrize(
    ("delimiter", "row", "place", "cell"),
    [
        (",", 0, 0, POLYGON),
        (",", 250, 5, POLYGON),
        (";", 1, 0, POLYGON),
        ("\t", 0, 2, POLYGON),
        ("|", 3, 5, polygon(2000)),
        (",", 0, 1, polygon(20_000).replace(", ", ",\n")),
        (";", 0, 1, '"a",' + "1,2," * 100_000),
        (",", 2, 5, "01" * 100_000),
    ],
    ids=lambda value: repr(value)[:12],
)
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_a_cell_of_any_length(delimiter, row, place, cell, quoting, tmp_path):
    table = pd.concat([CLEAN] * 70, ignore_index=True)
    table.insert(place, "shape", [cell if k == row else "1" for k in table.index])
    text = "Survey\n" + table.to_csv(index=False, sep=delimiter, quoting=quoting)
    limit = csv.field_size_limit()
    pd.testing.assert_frame_equal(
        jp.read_survey(written(tmp_path, text)), table, check_dtype=False, check_exact=True
    )
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f'"{POLYGON}",1,2\n"{POLYGON}",3,4\n', "line 1 has a cell of .* too long for a name"),
        (f"shape,x,n\n{POLYGON},1,2\n", "line 2 has 300,002 cells.*Put quotes"),
        (f'soil,shape,x,n\n"wet,"{POLYGON}",1,2\n', "line 2 .*stray quote"),
        (f'x,n,shape\n1,2,"{POLYGON}\n3,4,\n', "stray quote"),
        ('x,y,n\n1,2,"3\n' + "4,5,6\n" * 50_000, "stray quote"),
        ('x,y,n\n1,2,"3\n' + "4,5,6\n" * 50_000 + '7,8,"9\n', "line 2 encloses.*stray quote"),
        ('x,y,soil\n1,2,wet\n3,4,"\n5,6,dry\n7,8,"\n', "line 3 encloses.*stray quote"),
    ],
    ids=range(7),
)
def test_a_slip_beside_a_long_cell_has_a_short_error(content, message, tmp_path):
    limit = csv.field_size_limit()
    with pytest.raises(ValueError, match=message) as error:
        jp.read_survey(written(tmp_path, content))
    assert len(str(error.value)) < 300
    assert csv.field_size_limit() == limit


def test_a_note_may_have_several_lines(tmp_path):
    note = "Flooded.\nSee plots 3, 4\nand 5"
    table = jp.read_survey(written(tmp_path, f'x,n,note\n1,2,"{note}"\n3,4,dry\n'))
    assert table.note.tolist() == [note, "dry"]
