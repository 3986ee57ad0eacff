import base64
import csv
import datetime
import io
import json
from decimal import Decimal
from html.parser import HTMLParser

import numpy as np
import pyarrow.parquet as pq
import pytest
import shapely
from PIL import Image

from rsretrieval import UsageError
from rsretrieval._text import aligned, format_size, printable
from rsretrieval.catalog import Hit, Hits, write_hits
from rsretrieval.datasets import Window

RED, BLUE = (200, 0, 0), (0, 0, 200)
SQUARE = {"type": "Polygon", "coordinates": [[[-4, -2], [-2, -2], [-2, 0], [-4, 0], [-4, -2]]]}
TILE = Hit(
    rank=1,
    id="a.tif@0,8,16,32",
    distance=0.25,
    path="/data/a.tif",
    window=Window(0, 8, 16, 32),
    label="forêt",
    bbox=(-4.0, -2.0, -2.0, 0.0),
    attributes={"date": datetime.date(2020, 6, 1), "height": -3.5},
    geometry=SQUARE,
)
BARE = Hit(rank=2, id="7", distance=1.5, attributes={"height": float("nan")})


def pictured(query, hits):
    """Hits whose query is blue and whose scenes are red, unless they have no image."""
    return Hits(
        query,
        hits,
        _thumbnail=lambda hit, side: Image.new("RGB", (8, 8), RED) if hit.path else None,
        _query_thumbnail=lambda side: Image.new("RGB", (side, side), BLUE),
    )


def named(text):
    return pictured(text, [Hit(1, text, 0.0, text, label=text, attributes={text: text})])


def written(kind, results, **options):
    file = io.BytesIO()
    write_hits(results, file, kind, **options)
    return file.getvalue() if kind in ("png", "geoparquet") else file.getvalue().decode()


def csv_rows(results):
    return list(csv.DictReader(io.StringIO(written("csv", results), newline="")))


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text.append(data)

    def colours(self):
        uris = [attrs["src"] for tag, attrs in self.tags if tag == "img"]
        pictures = [Image.open(io.BytesIO(base64.b64decode(uri.split(",")[1]))) for uri in uris]
        return [picture.getpixel((4, 4)) for picture in pictures]


def test_json_has_exactly_the_documented_keys():
    assert json.loads(written("json", [Hits("q.tif", [TILE, BARE]), Hits("none", [])])) == [
        {
            "query": "q.tif",
            "hits": [
                {
                    "rank": 1,
                    "id": "a.tif@0,8,16,32",
                    "distance": 0.25,
                    "path": "/data/a.tif",
                    "window": [0, 8, 16, 32],
                    "label": "forêt",
                    "bbox": [-4, -2, -2, 0],
                },
                {"rank": 2, "id": "7", "distance": 1.5}
                | dict.fromkeys(["path", "window", "label", "bbox"]),
            ],
        },
        {"query": "none", "hits": []},
    ]
    assert json.loads(written("json", [])) == []


def test_table_shows_centres_and_leaves_out_empty_columns():
    assert written("table", [Hits("q", [TILE]), Hits("r", [BARE]), Hits("s", [])]) == (
        "q\n"
        "rank  distance  label          lon,lat  id\n"
        "   1    0.2500  forêt  -3.0000,-1.0000  a.tif@0,8,16,32\n"
        "\nr\n"
        "rank  distance  id\n"
        "   2    1.5000  7\n"
        "\ns\n"
        "no hits\n"
    )


@pytest.mark.parametrize(("west", "east", "centre"), [(178, -180, 179), (179, -177, -179)])
def test_centre_of_a_scene_across_the_antimeridian(west, east, centre):
    hit = Hit(1, "x", 0.0, bbox=(west, 0, east, 2))
    assert f" {centre}.0000,1.0000 " in written("table", [Hits("q", [hit])])


def test_table_escapes_what_a_terminal_would_act_on():
    table = written("table", [named("a\x1b[2J\x9b\r\n\u202eb")])
    assert table.count(r"a\x1b[2J\x9b\r\n\u202eb") == 3
    assert len(table.splitlines()) == 3


def test_paths_stay_one_a_line(caplog):
    assert written("paths", [Hits("q", [TILE, BARE]), named("a\nb")]) == "/data/a.tif\n7\na\\nb\n"
    assert "line break" in caplog.text


def test_csv_keeps_numbers_as_numbers():
    tile, bare = csv_rows([Hits("q", [TILE, BARE])])
    assert (tile["west"], tile["height"], tile["window_height"]) == ("-4.0", "-3.5", "32")
    assert (tile["date"], tile["label"]) == ("2020-06-01", "forêt")
    assert bare["west"] == bare["date"] == bare["height"] == ""


@pytest.mark.parametrize("text", ["=1+1", "+a", "-a", "@SUM(A1)", "\t=1", "\r=1", " =1", "\uff1d1"])
def test_csv_has_no_live_formulas(text):
    [row] = csv_rows([named(text)])
    safe = f"'{text}"
    assert [row[column] for column in ("query", "id", "path", "label", safe)] == [safe] * 5


def test_csv_round_trips_commas_quotes_and_line_breaks():
    assert csv_rows([named('a,"b"\nc\rd')])[0]["label"] == 'a,"b"\nc\rd'


def test_an_attribute_never_replaces_a_column():
    hits = Hits("q", [Hit(1, "x", 0.0, bbox=(1, 2, 3, 4), attributes={"West": "w", "rank": 9})])
    [row] = csv_rows([hits])
    assert (row["west"], row["West_"], row["rank"], row["rank_"]) == ("1", "w", "1", "9")


def test_geojson_is_strict_json():
    collection = json.loads(json.dumps(Hits("q", [TILE, BARE]).to_geojson(), allow_nan=False))
    tile, bare = collection["features"]
    assert (tile["geometry"], tile["bbox"]) == (SQUARE, [-4, -2, -2, 0])
    assert tile["properties"]["date"] == "2020-06-01"
    assert bare["geometry"] is None
    assert "bbox" not in bare


def test_arrow_keeps_types_even_without_hits():
    table = Hits("q", [TILE, BARE]).to_arrow()
    assert table["window"].to_pylist() == [[0, 8, 16, 32], None]
    assert table["date"].to_pylist() == [datetime.date(2020, 6, 1), None]
    assert Hits("q", []).to_arrow().schema == table.drop_columns(["date", "height"]).schema


def test_attributes_of_unusual_and_mixed_types():
    first = {"cell": 2**63 + 1, "mixed": 9, "tags": {"a": [1]}, "depth": Decimal("-1.50")}
    hits = Hits(
        "q", [Hit(1, "a", 0, attributes=first), Hit(2, "b", 0, attributes={"mixed": "n/a"})]
    )
    table = hits.to_arrow()
    assert table["cell"].to_pylist() == [2**63 + 1, None]
    assert table["mixed"].to_pylist() == ["9", "n/a"]
    assert hits.to_geojson()["features"][0]["properties"]["tags"] == {"a": [1]}
    row = csv_rows([hits])[0]
    assert (row["tags"], row["depth"]) == ('{"a": [1]}', "-1.50")


def test_a_query_name_that_is_not_utf8_can_be_written():
    results = [Hits("caf\udce9.tif", [TILE])]
    for kind in ("table", "csv", "json", "html"):
        assert r"caf\udce9.tif" in written(kind, results)
    assert results[0].to_arrow()["query"].to_pylist() == [r"caf\udce9.tif"]


@pytest.mark.parametrize("write", [lambda hits: written("html", [hits]), Hits._repr_html_])
def test_html_holds_its_pictures_and_a_placeholder(write):
    page = Page(write(pictured("q", [TILE, BARE])))
    assert page.colours() == [pytest.approx(BLUE, abs=3), pytest.approx(RED, abs=3)]
    assert page.text.count("no image") == 1
    assert not any("href" in attrs for _, attrs in page.tags)


def test_text_stays_text_in_html():
    text = '"><script>alert(1)</script><b onclick="x">&amp;'
    page = Page(written("html", [named(text)]))
    assert not {tag for tag, _ in page.tags} & {"script", "b"}
    assert page.text.count(text) == 3


def test_png_puts_the_query_beside_its_hits():
    sheet = Image.open(io.BytesIO(written("png", [pictured("q" * 900, [TILE, BARE])])))
    query, tile, missing = (sheet.getpixel((sheet.width * n // 6, 60)) for n in (1, 3, 5))
    assert (query, tile) == (BLUE, RED)
    assert missing not in (BLUE, RED, (255, 255, 255))


def test_a_sheet_of_very_many_hits_is_cut_with_a_warning(caplog):
    page = Page(Hits("q", [BARE] * 300)._repr_html_())
    assert page.text.count("no image") == 200
    assert "first 199 of 300 hits" in caplog.text


def tile(rank, west, south, side=1e-3, **more):
    shape = shapely.box(west, south, west + side, south + side)
    outline = json.loads(shapely.to_geojson(shape))
    return Hit(rank, f"t{rank}", 0.0, bbox=shape.bounds, geometry=outline, **more)


def test_the_places_of_small_tiles_differ():
    hits = Hits("q", [tile(n, 10 + n * 2e-5, 50, 2e-5) for n in (1, 2)])
    assert "10.000030,50.000010" in written("table", hits) and "10.000050," in written(
        "table", hits
    )


def test_scores_are_written_in_every_format():
    hits = Hits("q", [tile(1, 0, 0, score=0.75, attributes={"score": 3})])
    assert written("table", hits).split()[:6] == ["q", "rank", "score", "lon,lat", "id", "1"]
    assert json.loads(written("json", hits))[0]["hits"][0]["score"] == 0.75
    for row in (
        csv_rows(hits)[0],
        hits.to_geojson()["features"][0]["properties"],
        hits.to_arrow().to_pylist()[0],
    ):
        assert (float(row["score"]), int(row["score_"])) == (0.75, 3)


def test_touching_tiles_merge_into_one_polygon():
    ring = [(x, y) for x in range(3) for y in range(3) if (x, y) != (1, 1)]
    cells = [(9, 9), *ring, (3, 3), (6, 0), (6.5, 0)]  # alone, a ring, at its corner, overlapping
    slivers = np.random.default_rng(0).uniform(-1e-7, 1e-7, (len(cells), 2))
    corners = np.array(cells) * 1e-3 + slivers
    tiles = [tile(n, *at, score=1 - n / 100, label="ab"[n > 10]) for n, at in enumerate(corners, 1)]
    features = json.loads(written("geojson", Hits("q", [*tiles, BARE]), merge=True))["features"]
    found = [
        [f["properties"].get(key) for key in ("id", "score", "scenes", "label")] for f in features
    ]
    assert found == [
        ["t1", 0.99, 1, "a"],
        ["t2", 0.98, 9, "a"],
        ["t11", 0.89, 2, "b"],
        ["7", None, 1, None],
    ]
    shapes = [shapely.geometry.shape(feature["geometry"]) for feature in features[:3]]
    assert [shape.area * 1e6 for shape in shapes] == pytest.approx([1, 9, 1.5], rel=2e-3)
    assert [len(shape.interiors) for shape in shapes] == [0, 1, 0]
    assert all(shape.is_valid and shape.exterior.is_ccw for shape in shapes)
    rows = csv.DictReader(io.StringIO(written("csv", Hits("q", tiles), merge=True)))
    assert [shapely.from_wkt(row["wkt"]).area for row in rows] == pytest.approx(
        [s.area for s in shapes]
    )
    with pytest.raises(UsageError, match="No hit has a place"):
        written("geojson", Hits("q", [BARE]), merge=True)


@pytest.mark.parametrize("name", ["hits.geojson", "hits.parquet"])
def test_outside_readers_take_our_layers(tmp_path, name):
    geopandas = pytest.importorskip("geopandas")
    is_parquet = name.endswith("parquet")
    write_hits(Hits("q", [TILE, BARE]), tmp_path / name, "geoparquet" if is_parquet else "geojson")
    layer = (geopandas.read_parquet if is_parquet else geopandas.read_file)(tmp_path / name)
    assert layer.crs.equals("EPSG:4326", ignore_axis_order=True)
    assert layer.geometry[0].equals(shapely.box(-4, -2, -2, 0)) and layer.geometry[1] is None
    assert (list(layer["id"]), layer["label"][0], layer["height"][0]) == (
        [TILE.id, "7"],
        "forêt",
        -3.5,
    )
    kind = "geoparquet" if is_parquet else "geojson"
    tiles = [tile(n, x * 1e-3, 0, score=0.5) for n, x in enumerate([0, 1, 5], 1)]
    for hits, counts in ((tiles, [2, 1]), ([], [])):
        write_hits(Hits("q", hits), tmp_path / name, kind, merge=True)
        layer = (geopandas.read_parquet if is_parquet else geopandas.read_file)(tmp_path / name)
        assert list(layer.get("scenes", [])) == counts and layer.is_valid.all()


def test_geoparquet_has_one_type_for_a_column_through_all_row_groups():
    first = Hit(1, "a", 0, attributes={"size": 1, "code": 1, "late": None, "tags": {"a": 1}})
    last = Hit(2, "b", 0, attributes={"size": 1.5, "code": "x", "late": True, "tags": {"b": 1}})
    file = pq.ParquetFile(io.BytesIO(written("geoparquet", Hits("q", [first] * 8192 + [last]))))
    rows = file.read(["size", "code", "late", "tags"]).to_pylist()
    assert file.num_row_groups == 2 and [list(row.values()) for row in rows[-2:]] == [
        [1, "1", None, '{"a": 1}'],
        [1.5, "x", True, '{"b": 1}'],
    ]
    assert pq.read_table(io.BytesIO(written("geoparquet", Hits("q", [])))).num_rows == 0


def test_text_helpers():
    assert aligned([("森林", 1), ("e\u0301", 22)], "<>") == "森林   1\ne\u0301     22\n"
    assert printable("a\\b é") == "a\\b é"
    assert [format_size(size) for size in (999, 1500, 5e7)] == ["999 B", "1.5 kB", "50.0 MB"]
