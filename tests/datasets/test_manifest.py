import unicodedata
from datetime import date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rsretrieval import RSRetrievalError
from rsretrieval.datasets import open_dataset
from support.trees import touch

CLEAN = (
    "path,label,latitude,longitude,date,cloud,site\n"
    "img/a.png,forêt,48.5,-2.25,2024-01-31,0.5,007\n"
    "img/b.png,lac,-33.125,151.5,2024-02-01,12.25,NA\n"
)
EXPECTED = [
    ("img/a.png", "forêt", (-2.25, 48.5) * 2, (date(2024, 1, 31), 0.5, "007")),
    ("img/b.png", "lac", (151.5, -33.125) * 2, (date(2024, 2, 1), 12.25, "NA")),
]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",").replace(",png", ".png")


@pytest.fixture
def read(tmp_path):
    touch(tmp_path, "img/a.png", "img/b.png")

    def read(content, **options):
        path = tmp_path / "manifest.csv"
        if isinstance(content, dict):
            pq.write_table(pa.table(content), path := tmp_path / "manifest.parquet")
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return open_dataset(path, **options)

    return read


@pytest.fixture
def column(read):
    def column(name, first, second, delimiter=";", **options):
        rows = ("path", name), ("img/a.png", f'"{first}"'), ("img/b.png", f'"{second}"')
        dataset = read("\n".join(map(delimiter.join, rows)), **options)
        return [scene.attributes[name] for scene in dataset]

    return column


def described(dataset):
    return [(s.id, s.label, s.footprint.bbox, tuple(s.attributes.values())) for s in dataset]


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "other case": CLEAN.replace("path,label,latitude,longitude", "File Name,CLASS,Lat (°),LON"),
    "title": "Survey, 2024; north\n,,,\n" + CLEAN,
    "title that is a column name": "Image\n" + CLEAN,
    "empty rows and columns": CLEAN.replace("\n", ",,\n\n,,,,\n"),
    "repeated header": CLEAN.replace("img/b", CLEAN.partition("\n")[0] + "\nimg/b"),
    "spaces": CLEAN.replace(",", " , "),
    "windows paths": CLEAN.replace("img/", ".\\img\\"),
    "hemispheres": CLEAN.replace("-2.25", "2.25°W").replace("-33.125", "33.125 S"),
    "day first": CLEAN.replace("2024-01-31", "31.01.2024").replace("2024-02-01", "1.2.2024"),
    "month first": CLEAN.replace("2024-01-31", "1/31/2024").replace("2024-02-01", "2/1/2024"),
    "named months": CLEAN.replace("2024-01-31", "31-Jan-2024").replace("2024-02-01", "Feb 1 2024"),
    "midnight": CLEAN.replace("01-31", "01-31 00:00:00"),
    "accents apart": unicodedata.normalize("NFD", CLEAN),
    "excel text": CLEAN.replace("007", '="007"'),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_reads_like_a_clean_one(read, content):
    dataset = read(content)
    assert (described(dataset), dataset.skipped) == (EXPECTED, ())


def test_a_code_page_must_be_named(read):
    with pytest.raises(RSRetrievalError, match=r"line 2, byte 0xEA.*--encoding"):
        read(CLEAN.encode("cp1252"))
    assert described(read(CLEAN.encode("cp1252"), encoding="cp1252")) == EXPECTED
    with pytest.raises(RSRetrievalError, match="--encoding ansi9 is unknown"):
        read(CLEAN, encoding="ansi9")


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (("12", "-3"), [12, -3]),
        (("12", "N/A"), [12, None]),
        (("#DIV/0!", "2"), [None, 2]),
        (("1,5", "2"), [1.5, 2.0]),
        (("1.234,5", "1,25E-3"), [1234.5, 0.00125]),
        (("0.123", "1.234"), [0.123, 1.234]),
        (("0.30000000000000004", "1"), [0.30000000000000004, 1.0]),
        (("TRUE", "false"), [True, False]),
        (("2020-01-02", ""), [date(2020, 1, 2), None]),
        *((cells, list(cells)) for cells in [
            ("0123", "456"),
            ("12345678901234567890", "1"),
            ("9007199254740993", "0.5"),
            ("12E3", "4"),
            ("+3725551234", "1"),
            ("NA", "FR"),
            ("NA", "NA"),
            ("1e+999", "1"),
            ("1234-56-78", "2020-01-02"),
        ]),
    ],
)  # fmt: skip
def test_columns_are_typed_without_damage(column, cells, values):
    found = column("x", *cells)
    assert [(type(value), value) for value in found] == [(type(value), value) for value in values]


def test_an_unclear_mark_needs_evidence_or_an_option(column, read):
    with pytest.raises(RSRetrievalError, match=r"line 3: x '1\.234'.*--decimal"):
        column("x", "12", "1.234")
    assert column("x", "12", "1.234", decimal="point") == [12, 1.234]
    assert column("x", "12", "1.234", decimal="comma") == [12, 1234]
    assert column("x", "12", "1.234", delimiter=",") == [12, 1.234]
    with pytest.raises(RSRetrievalError, match="--decimal"):
        column("x", "12", "1,234", delimiter=",")
    assert read("path;x;y\nimg/a.png;1.234;0,5")[0].attributes == {"x": 1234, "y": 0.5}


def test_an_unclear_date_needs_an_option(column):
    with pytest.raises(RSRetrievalError, match="line 2: date '01/02/2024' may have its day"):
        column("date", "01/02/2024", "")
    assert column("date", "01/02/24", "", date_format="%d/%m/%y") == [date(2024, 2, 1), None]


def test_times_of_day_are_kept_beside_the_date(read):
    (scene,) = read("path,date\nimg/a.png,2024-01-31T23:30:00-05:00")
    assert scene.attributes == {
        "date": date(2024, 1, 31),
        "source_date": "2024-01-31T23:30:00-05:00",
    }


def test_columns_cannot_take_our_names(read):
    (scene,) = read(
        "ID,path,embedding,source_embedding,window,_size,,x,X\nq,img/a.png,a,b,c,d,e,f,g"
    )
    assert (scene.id, scene.window) == ("img/a.png", None)
    assert scene.attributes == {
        "source_ID": "q",
        "source_embedding": "a",
        "source_source_embedding": "b",
        "source_window": "c",
        "source__size": "d",
        "column_7": "e",
        "x": "f",
        "source_X": "g",
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        ("name,label\nimg/a.png,x", "no header with a column named path"),
        ({"name": ["img/a.png"]}, "Its columns are name"),
        ("path,label\n", "lists no images"),
        ("file,image\nimg/a.png,img/b.png", "could be the path"),
        ("path,lat,lon\nimg/a.png,48,5,2,25", "line 2: 5 cells under a header of 3"),
        ('path,label\nimg/a.png,"open\nimg/b.png,x', "line 2: a quoted cell"),
        ("path,lat,lon\n\nimg/a.png,151,33", "line 3: lat '151' is outside"),
        ("path,lat,lon\nimg/a.png,48°30',2", "not in decimal degrees"),
        ("path,date\nimg/a.png,45322", "not a whole date"),
        ("path,date\nimg/a.png,2024-02-30", "not a whole date"),
        ("path,date\nimg/a.png,13/1/2024\nimg/b.png,1/13/2024", "Use one order"),
        ("path,label\nimg/a.png,x\n./img/a.png,y", "also at line 2, with another label"),
        ("path\nC:\\data\\img\\a.png", "Windows drive.*--image-root"),
        ("path\ns3://bucket/a.png", "it is a URL"),
        ("path\na.png", "no such file"),
        ({"path": ["img/a.png"], "window": [[0, 0, 0, 4]]}, "is not .column, row"),
        (b"PK\x03\x04\x14\x00", "a spreadsheet"),
    ],
)
def test_a_bad_manifest_names_the_cause(read, content, message):
    with pytest.raises(RSRetrievalError, match=message):
        read(content)


def test_missing_files_are_listed_and_repeats_dropped(read, tmp_path):
    dataset = read("path,n\nimg/b.png,1\ngone.png,2\n,3\nimg/b.png,1\nimg/a.png,4\nTotal,ten")
    assert [(s.id, s.attributes["n"]) for s in dataset] == [("img/b.png", 1), ("img/a.png", 4)]
    assert len(dataset.skipped) == 3
    assert dataset.skipped[0].path == str(tmp_path / "gone.png")


def test_labels_that_differ_in_case_stay_apart_with_a_warning(read, caplog):
    assert [s.label for s in read("path,label\nimg/a.png,Lake\nimg/b.png,lake")] == ["Lake", "lake"]
    assert "differ only in case" in caplog.text


def test_paths_inside_and_outside_the_root(read, tmp_path):
    touch(tmp_path, "other/c.png", "other/d.png", "img/é.png")
    written = [f"{tmp_path}/img/a.png", "b.png", "../other/c.png", f"{tmp_path}/other/d.png"]
    written.append(unicodedata.normalize("NFD", "é.png"))
    dataset = read("\n".join(["path", *written]), image_root=tmp_path / "img")
    assert [scene.id for scene in dataset][:4] == ["a.png", *written[1:4]]
    assert dataset[2].path == str(tmp_path / "other/c.png")
    assert len(dataset) == 5


def test_splits_and_years_select_rows(read):
    content = "path,Split,date\nimg/a.png,Train,2020-05-01\nimg/b.png,validation,2021-05-01"
    assert [scene.id for scene in read(content, splits="val")] == ["img/b.png"]
    assert [scene.id for scene in read(content, years="2020")] == ["img/a.png"]


def test_parquet_columns_keep_their_values(read):
    first, second = read(
        {
            "path": pa.array(["img/a.png", "img/b.png"], pa.large_string()),
            "label": [3, None],
            "lat": [0.1 + 0.2, float("nan")],
            "lon": [350.0, 1e-7],
            "date": [datetime(2020, 1, 2), None],
            "code": pa.array(["007", "12"]).dictionary_encode(),
            "hash": pa.array([2**64 - 1, 1], pa.uint64()),
            "cloud": pa.array([0.1, float("nan")], pa.float32()),
            "price": [Decimal("1.10"), None],
            "tags": [["a", "é"], None],
            "__index_level_0__": [5, 9],
        }
    )
    assert (first.label, first.footprint.bbox) == ("3", (-10, 0.1 + 0.2) * 2)
    assert first.attributes == {
        "date": date(2020, 1, 2),
        "code": "007",
        "hash": "18446744073709551615",
        "cloud": 0.1,
        "price": "1.10",
        "tags": '["a", "é"]',
    }
    assert (second.label, second.footprint, second.attributes["cloud"]) == (None, None, None)


def test_eurosat_places_joined_to_the_tiles(real_data, unpacked, tmp_path):
    root = unpacked("eurosat_ms")
    places = pq.read_table(real_data / "eurosat_places.parquet")
    paths = [f"{name.partition('_')[0]}/{name}" for name in places["image_id"].to_pylist()]
    pq.write_table(places.append_column("path", pa.array(paths)), tmp_path / "places.parquet")
    dataset = open_dataset(tmp_path / "places.parquet", image_root=root, sensor="eurosat")
    assert (len(dataset), len(dataset.skipped)) == (100, 26_900)
    assert dataset.attribute_schema.names == ["image_id", "label_id", "country", "country_iso_a3"]
    scene = dataset[0]
    west, south, east, north = dataset.read(scene).footprint.bbox
    assert west < scene.footprint.bbox[0] < east and south < scene.footprint.bbox[1] < north
    assert scene.label == "AnnualCrop"
