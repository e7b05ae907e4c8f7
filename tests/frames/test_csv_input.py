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
    "units of any kind": HEADER + ",,metres,m,,km/h\n" + ROWS,
    "line breaks in names": 'image,trip,"Easting\r\n(m)","y\n",split,speed\n' + ROWS,
    "title with an open quote": '"Drive 7\n' + PLAIN,
    "site above the table": "lat,lon,alt,crs,x,y\n42.3,-83.7,260,,1,2\n\n" + PLAIN,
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


def test_a_row_of_units_says_how_to_read_its_columns(read):
    table = read(
        "time,yaw,x,y,temp\nms,deg,m,m,°C\n1500,2,40.4401,-79.9901,3\n1600,2,40.4402,-79.99,4"
    )
    assert table.row(0) == {
        "timestamp_ns": 1_500_000_000,
        "x": 40.4401,
        "y": -79.9901,
        "yaw_deg": 2,
        "temp": 3,
    }


def test_a_first_frame_with_text_alone_is_no_row_of_units(read):
    assert len(read("image,x,y,rain\na.jpg,,,trace\nb.jpg,1,2,0.5\n")) == 2


@pytest.mark.parametrize(
    "content",
    [
        "STATION,DATE,rain\n725,2013-01-10T19:00:00,1.25\n725,2013-01-10T20:00:00,2.5\n",
        "timestamp,rain\nUTC,mm/h\n2013-01-10 19:00,1.25\n2013-01-10 20:00,2.5\n",
        "Date;Time;rain\n10.01.2013;19:00;1.25\n10.01.2013;20:00;2.5\n",
        "Latitude,42.3\ntime,rain\n2013-01-10 19:00,1.25\n2013-01-10 20:00,2.5\n",
        *(
            "latitude,longitude,elevation,utc_offset_seconds\n42.3,-83.7,260,-18000\n\n"
            f"time,rain\n{day} 14:00,1.25\n{day} 15:00,2.5\n"
            for day in ("2013-01-10", "10 Jan 2013")
        ),
    ],
)
def test_weather_tables_as_services_write_them(read, content):
    columns = read(content).columns.to_pydict()
    assert columns["timestamp_ns"] == [1_357_844_400 * 10**9, 1_357_848_000 * 10**9]
    assert columns["rain"] == [1.25, 2.5]


@pytest.mark.parametrize("dates", [("2024-03-11", "2024-03-12"), ["2024-03-11 09:00"] * 2])
def test_the_date_of_a_trip_stays_metadata(read, dates):
    table = read("image,date\na,{}\nb,{}\n".format(*dates))
    assert table.columns["date"].to_pylist() == list(dates) and not table.has("timestamp_ns")


def test_an_unclear_date_is_named_and_left_out_of_the_time(read, caplog):
    assert read("date,time\n01/02/2024,00:00:07\n").row(0)["timestamp_ns"] == 7 * 10**9
    assert "either way round" in caplog.text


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
        ("image,x,y\n,ft,ft\na,1,2\n", "row 2: `x` is in ft; convert"),
        ("x,y\ndeg,deg\n1,2\n", "row 2: `x` is in degrees"),
        ("yaw\n(rad)\n7\n", "row 2: `yaw` is in rad"),
        ("x,y\nnorth,east\n1,2\n", "row 2: `x` is 'north'"),
        ('x,y,"a\nb"\n1,2,3\n4,?,5\n', "row 3: `y` is"),
        ("x,y,X\n1,2,3\n", "'x' and 'X' both mean"),
        ("image,split\na,train\nb,dev\n", "row 3: `split` is 'dev'.*train, val, test"),
    ],
)
def test_refusals_are_one_line_with_file_row_and_cause(read, content, message):
    with pytest.raises(UserError, match=message) as refusal:
        read(content)
    assert "frames.csv" in str(refusal.value) and "\n" not in str(refusal.value)
