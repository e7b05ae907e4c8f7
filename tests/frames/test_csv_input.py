import gzip

import pytest

from pit30m_retrieval.errors import UserError
from pit30m_retrieval.frames.parsing.text import decode_text

HEADER = "image,trip,x,y,split,speed\n"
ROWS = "März/a.jpg,007,584123.125,4477000.5,train,1.5\nb.jpg,008,-0.25,12.125,test,\n"
PLAIN = HEADER + ROWS
GERMAN = PLAIN.replace(",", ";").replace(".", ",").replace(",jpg", ".jpg")
VARIANTS = {
    "plain": PLAIN,
    **{
        encoding: PLAIN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "grouped with points": GERMAN.replace("4477000", "4.477.000"),
    "grouped with commas": PLAIN.replace("4477000.5", '"4,477,000.5"'),
    "grouped with spaces": PLAIN.replace("4477000", "4\u202f477\u202f000"),
    "typeset minus": PLAIN.replace("-", "\u2212"),
    "semicolons": PLAIN.replace(",", ";"),
    "separator hint": "sep=;\n" + GERMAN,
    "header spelling": " Image Path ,TRIP,Easting (m), Northing,Split,SPEED\n" + ROWS,
    "commented header": "# " + PLAIN,
    "title": "Drive 7, x marks the start\n,,,,,\n" + PLAIN,
    "empty rows": PLAIN.replace("\n", "\n\n,,,,,\n  \n"),
    "units": HEADER + "-,,[m],[m],,\n" + ROWS,
    "totals": PLAIN + "Total,,584122.875,4477012.625,,1.5\n",
    "comments": HEADER + "# first drive\n" + ROWS,
    "windows": PLAIN.replace("\n", "\r\n").replace("/", "\\"),
    "old mac": PLAIN.replace("\n", "\r"),
    "trailing separators": PLAIN.replace("\n", ",,\n"),
    "trailing separators in rows only": HEADER + ROWS.replace("\n", ",\n"),
    "spaces and quotes": PLAIN.replace(",", ", ").replace("007", '"007"'),
    "value spelling": PLAIN.replace("train", "Training").replace("test,", "TEST,N/A"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_tables_as_people_save_them(read, tmp_path, variant):
    assert read(VARIANTS[variant], "Fahrt März (1).csv").columns.to_pydict() == {
        "image": [f"{tmp_path.as_posix()}/März/a.jpg", f"{tmp_path.as_posix()}/b.jpg"],
        "trip": ["007", "008"],
        "split": ["train", "test"],
        "x": [584123.125, -0.25],
        "y": [4477000.5, 12.125],
        "speed": [1.5, None],
    }


def test_gzip(read):
    assert read(gzip.compress(PLAIN.encode()), "frames.csv.gz").columns == read(PLAIN).columns


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("улица Ленина, поездка вечером", "cp1251"), ("trip\n東京の道路を走る\n", "cp932")],
)
def test_other_scripts_are_detected_and_the_guess_is_shown(text, encoding, caplog):
    assert decode_text(text.encode(encoding), "poses.txt") == text
    assert "poses.txt is not UTF-8" in caplog.text


def test_metadata_is_numeric_only_where_nothing_is_lost(read):
    table = read("image,a,b,c,d\ni,1,007,1357847247397000001,3\nj,2.5,12,1,fog\n")
    assert [table.row(0)[name] for name in "abcd"] == [1.0, "007", "1357847247397000001", "3"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header row"),
        ("a.jpg,1,2\n", "no header row"),
        ("image,x,y", "no rows"),
        (b"PK\x03\x04rest", "workbook"),
        (b"PAR1 cut short", "cannot read"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        ("trip\nMärz\n".encode() + b"S\xfcd\n", "line 3: it is not UTF-8"),
        ("title\n\nx,y\n1,2\n\n3,north\n", "row 6: `y` is 'north'"),
        ("x,y\n1,inf\n", "row 2: `y` is 'inf'"),
        ('x,y\n"1,234",0.5\n', "row 2: .*decimals or thousands"),
        ("x;y\n1.234;0,5\n", "row 2: .*decimals or thousands"),
        ("x,y\n1,2\n1,5,2,5\n", "row 3: it has 4 cells"),
        ("x,y,z\n1,2,3\n1,2", "row 3: it has 2 cells"),
        ('x,y,note\n1,2,"open\n3,4,b\n', "row 2: a quote is never closed"),
        ("x,y,X\n1,2,3\n", "'x' and 'X' both mean"),
        ("image,split\na,train\nb,dev\n", "row 3: `split` is 'dev'.*train, val, test"),
    ],
)
def test_refusals_are_one_line_with_file_row_and_cause(read, content, message):
    with pytest.raises(UserError, match=message) as refusal:
        read(content)
    assert "frames.csv" in str(refusal.value) and "\n" not in str(refusal.value)
