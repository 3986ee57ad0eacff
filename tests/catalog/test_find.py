import io
import json
import pickle
import random
import shutil

import numpy as np
import pytest
import shapely

from rsretrieval import Catalog, InputError, RSRetrievalError, UsageError
from rsretrieval.catalog import Marks, _finding, write_hits
from support.catalogs import both_layouts, ids, of_imagery, of_table, vectors
from support.commands import refusal
from support.scenery import write_scenery
from support.trees import geotiff

KINDS = np.arange(600) % 6


def clustered(spread=0.35):
    return vectors(6, 24, seed=1)[KINDS] + spread * vectors(600, 24)


def of_kind(*kinds):
    return {f"s{row}" for row in np.flatnonzero(np.isin(KINDS, kinds))}


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    return of_table(tmp_path_factory.mktemp("find"), clustered(), layout="packed", lot=range(600))


@both_layouts
@pytest.mark.parametrize(("metric", "scale"), [("euclidean", 1e-6), ("cosine", 1)])
def test_five_examples_find_their_kind(tmp_path, layout, metric, scale):
    data = (clustered() + 3) * scale
    catalog = of_table(tmp_path, data, layout=layout, metric=metric)
    hits = catalog.find(like=["s0", "s6", "s12", "s18", data[24]])
    assert set(ids(hits)) <= of_kind(0) and len(hits) >= 90
    assert ids(hits[:4]) == ["s0", "s6", "s12", "s18"] and hits[3].score == 1
    assert [hit.score for hit in hits] == sorted(hits.scores, reverse=True)
    assert hits[-1].score >= hits.threshold == hits.suggested_threshold
    assert [hit.rank for hit in hits] == list(range(1, len(hits) + 1))


def test_the_cut_off_follows_a_kind_that_scores_low_in_many_dimensions(tmp_path):
    data = vectors(6, 256, seed=1)[KINDS] + 1.2 * vectors(600, 256)
    found = set(ids(of_table(tmp_path, data).find(["s0", "s6", "s12", "s18", "s24"])))
    assert found <= of_kind(0) and len(found) >= 70


def test_suggested_marks_teach_a_kind_that_the_examples_do_not(tmp_path):
    catalog, wanted = of_table(tmp_path, clustered(0.9)), of_kind(0, 1)

    def f1(hits):
        return 2 * len(wanted.intersection(ids(hits))) / (len(wanted) + len(hits))

    like, unlike = ["s0", "s6", "s12", "s1"], []
    before = f1(catalog.find(like))
    for _ in range(4):
        asked = ids(catalog.suggest(like, unlike))
        assert len(set(asked) - {*like, *unlike}) == 20
        like += [name for name in asked if name in wanted]
        unlike += [name for name in asked if name not in wanted]
    assert before < 0.85 and f1(catalog.find(like, unlike)) > 0.96


def test_suggest_reaches_a_kind_too_rare_for_its_random_sample(tmp_path, monkeypatch):
    data = vectors(2000, 24)
    data[:12] += 1.5
    monkeypatch.setattr(_finding, "_RANDOM_CANDIDATES", 50)
    asked = ids(of_table(tmp_path, data).suggest(["s0", "s1"]))
    assert len(set(asked) & {f"s{n}" for n in range(2, 12)}) >= 5


def test_thresholds_filters_and_unliked_scenes(catalog):
    like, unlike = ["s0", "s6"], ["s12", "s1"]
    everything = catalog.find(like, unlike, threshold=0)
    assert len(everything) == 598 and not set(unlike) & set(ids(everything))
    assert (everything.threshold, everything[-1].score) == (0, 0)
    assert (
        catalog.find(like, unlike)
        == everything[everything.scores >= everything.suggested_threshold]
    )
    for least in (3, 500):  # most of the scenes, and few of them
        some = catalog.find(like, unlike, threshold=0.3, where=f"lot>={least}")
        expected = {
            h.id: h.score for h in everything if h.attributes["lot"] >= least and h.score >= 0.3
        }
        assert {hit.id: hit.score for hit in some} == pytest.approx(expected, abs=1e-4)
    assert sorted(ids(catalog.suggest(like, unlike, where="lot<4"))) == ["s2", "s3"]
    assert len(catalog.suggest(like, k=500)) == 500 and not catalog.find(like, where="lot>999")
    assert pickle.loads(pickle.dumps(everything[:3])).suggested_threshold > 0


def test_added_and_removed_scenes(catalog, tmp_path):
    copy = Catalog.open(shutil.copy(catalog.info()["path"], tmp_path))
    np.save(tmp_path / "more.npy", clustered()[:2])
    copy.add(tmp_path / "more.npy", prefix="new")
    copy.remove("s18")
    found = set(ids(copy.find(["s0", "s6", "s12"])))
    assert "new0" in found and not {"new1", "s18"} & found


@pytest.mark.parametrize("rows", [1, 2, 3])
def test_tiny_and_constant_collections(tmp_path, rows):
    catalog = of_table(tmp_path, np.ones((rows, 4), np.float32))
    assert len(catalog.find("s0")) == rows and len(catalog.suggest("s0")) == rows - 1
    catalog.remove(catalog.select())
    assert not catalog.find(np.ones(4)) and not catalog.suggest(np.ones(4))


def test_misuse(catalog, caplog):
    for arguments, message in [
        ({}, "at least one example"),
        ({"unlike": "s1"}, "at least one example"),
        ({"like": "s1", "threshold": 50}, "from 0 to 1"),
        ({"like": "s1", "lable": "a"}, "no filter 'lable'"),
        ({"marks": ["s1"]}, "takes a `Marks`"),
    ]:
        with pytest.raises(UsageError, match=message):
            catalog.find(**arguments)
    with pytest.raises(InputError, match="dimension 3"):
        catalog.find(np.ones(3))
    with pytest.raises(UsageError, match="k must be"):
        catalog.suggest("s1", k=0)
    assert "s6" not in ids(catalog.find(["s0", "s6"], "s6")) and "both liked" in caplog.text


def test_images_folders_and_patterns_as_examples(tmp_path):
    paths = write_scenery(tmp_path / "images", 24)
    catalog = of_imagery(tmp_path / "images", tmp_path)
    (folder := tmp_path / "examples").mkdir()
    copies = [shutil.copy(path, folder) for path in paths[1:8:2]]
    (tmp_path / "list.csv").write_text(
        "File\n" + "\n".join(f"examples/{p.name}" for p in paths[1:8:2])
    )
    expected = catalog.find(copies, paths[0])
    assert {hit.label for hit in expected} == {"stripes"} and len(expected) > 4
    for like in (folder, str(folder), f"{folder}/*.png", tmp_path / "list.csv"):
        assert catalog.find(like, paths[0]) == expected
        assert catalog.search(like=like) == catalog.search(like=copies)
    archive = shutil.make_archive(tmp_path / "examples", "zip", folder)
    assert catalog.find(archive, paths[0]) == expected
    assert "stripes/001.png" not in ids(
        catalog.search(id="stripes/003.png", k=24, unlike=copies[0])
    )


@pytest.fixture(scope="module")
def tiles(tmp_path_factory):
    """A raster of 4 x 4 tiles, and each tile's outline in row order."""
    home = tmp_path_factory.mktemp("tiles")
    geotiff(home / "images/a.tif", np.random.default_rng(0).integers(1, 255, (3, 64, 64), np.uint8))
    catalog = of_imagery(home / "images", home, tile=16)
    return catalog, [shapely.geometry.shape(hit.geometry) for hit in catalog.select()]


def meant(catalog, **examples):
    """The rows that the liked examples stand for."""
    names = ids(catalog.select())
    return {names.index(name) for name in catalog.search(**examples).query.split(" + ")}


def collection(*shapes, **properties):
    features = [
        {"type": "Feature", "geometry": s.__geo_interface__, "properties": properties}
        for s in shapes
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def test_places_as_examples(tiles, tmp_path):
    catalog, outlines = tiles
    (x, y), (x2, y2) = (outlines[n].centroid.coords[0] for n in (5, 7))
    block = shapely.union_all([outlines[n] for n in (0, 1, 4, 5)]).buffer(outlines[0].length / 20)
    files = {
        "points.csv": (f"lon,lat\n{x},{y}\n{x2},{y2}", {5, 7}),
        "qgis.csv": (f"X,Y,id\n{x},{y},1", {5}),
        "german.csv": (f"Lat;Lon\r\n{y};{x}".replace(".", ","), {5}),
        "wkt.csv": (f'WKT,name\n"{block.wkt}",a', {0, 1, 4, 5}),
        "shapes.geojson": (collection(block, shapely.Point(x2, y2)), {0, 1, 4, 5, 7}),
        "ids.txt": ("a.tif@0,0,16,16\r\n\r\na.tif@16,0,16,16\r\n", {0, 1}),
    }
    for name, (text, rows) in files.items():
        (tmp_path / name).write_text(text)
        assert meant(catalog, like=tmp_path / name) == rows, name
    small = shapely.Point(x, y).buffer(1e-6).centroid.buffer(1e-7)
    for like in ((x, y), [(x, y)], f"{x},{y}", shapely.Point(x, y), small, small.__geo_interface__):
        assert meant(catalog, like=like) == {5}
    assert meant(catalog, like=shapely.LineString([(x, y), (x2, y2)])) == {5, 6, 7}
    for kind, name in (("csv", "o.csv"), ("geojson", "o.geojson"), ("geoparquet", "o.parquet")):
        write_hits(catalog.select()[[2, 9]], tmp_path / name, kind)
        assert meant(catalog, like=tmp_path / name) == {2, 9}
    inside = catalog.find((x, y), threshold=0, area=outlines[15].centroid.buffer(1e-6))
    assert ids(inside) == ["a.tif@48,48,16,16"]


def test_a_features_number_is_not_taken_for_a_scenes_id(tmp_path):
    catalog = of_table(tmp_path, id=["1", "2", "3"], longitude=[1.0, 2.0, 3.0], latitude=[0.0] * 3)
    (tmp_path / "a.geojson").write_text(collection(shapely.Point(3, 0), id=1))
    assert catalog.search(like=tmp_path / "a.geojson").query == "3"


def test_faulty_lists_name_their_line(tiles, tmp_path, caplog):
    catalog, outlines = tiles
    x, y = outlines[5].centroid.coords[0]
    for text, message in [
        ("lon,lat\n0,0", "line 2: No scene covers"),
        ("x,y\n500000,4000000", "line 2 is not in degrees"),
        ("wkt\nPOINT (1", "line 2 is not a place"),
        ("id\nnone", "line 2: There is no scene 'none'"),
        ("id,mark\na,maybe", "line 2: 'maybe' is not a mark"),
        ("id,mark\na,unlike", "line 2 is marked unlike.*--marks"),
        ("id,mark", "lists no example"),
        ("", "is empty"),
    ]:
        (tmp_path / "list.csv").write_text(text)
        with pytest.raises(InputError, match=message):
            catalog.find(tmp_path / "list.csv")
    (tmp_path / "list.csv").write_text(f"lon,lat\n0,0\n{x},{y}")
    assert meant(catalog, like=tmp_path / "list.csv") == {5}
    assert "Left out 1 of 2 examples" in caplog.text


def test_marks_survive_their_file_whatever_the_ids(tmp_path):
    odd = [
        "a.tif@0,0,8,8",
        "=1+1",
        "'=1",
        "''=1",
        "-3",
        " a",
        "a ",
        "a '",
        "'a'",
        'a"b',
        "a\nb",
        "森;é",
        "id",
        "007",
    ]
    marks = Marks(odd[::2], odd[1::2])
    marks.write(tmp_path / "marks.csv")
    marks.write(file := io.BytesIO())
    assert Marks.read(tmp_path / "marks.csv") == Marks.read(io.BytesIO(file.getvalue())) == marks
    assert b"\n'=1+1,unlike" in file.getvalue()
    assert Marks.read(io.BytesIO(b"id,mark\n")) == Marks.read(io.BytesIO(b"id,mark\na,")) == Marks()
    for content, message in [
        (b"id,mark\na,like\na,unlike", "both like and unlike"),
        (b"id\na", "^The marks file has no column named mark"),
        (b"path,mark\n/etc/hostname,like", "line 2: the mark has no id"),
    ]:
        with pytest.raises(InputError, match=message):
            Marks.read(io.BytesIO(content))


def test_marks_in_every_form_give_one_layer(catalog, tmp_path):
    expected = catalog.find(["s0", "s6"], ["s1"])
    typed = "My marks\r\n\r\nMark;ID\r\nYes; s0\r\n1;s6\r\n;s2\r\nUNLIKE;s1\r\n"
    (tmp_path / "marks.csv").write_text(typed, encoding="utf-16", newline="")
    assert catalog.find(marks=tmp_path / "marks.csv") == expected
    assert catalog.find("s6", marks=Marks("s0", "s1")) == expected


def test_ids_as_spreadsheets_and_macos_write_them(tmp_path):
    catalog = of_table(tmp_path, id=["for\u00eat", "pre\u0301", "c"])
    (tmp_path / "ids.txt").write_text("fore\u0302t;;\n;;\npr\u00e9;;\n")
    assert ids(catalog.find(tmp_path / "ids.txt")[:2]) == ["for\u00eat", "pre\u0301"]
    assert catalog.remove(from_file=tmp_path / "ids.txt") == 2 and ids(catalog.select()) == ["c"]


@pytest.mark.parametrize("separator", [";", "\t", ", ", '","'])
def test_a_tiles_id_that_a_spreadsheet_split_into_cells(tiles, tmp_path, separator):
    line = '"a.tif@16,0,16,16"' if '"' in separator else "a.tif@16,0,16,16"
    (tmp_path / "ids.csv").write_text(line.replace(",", separator))
    assert tiles[0].find(tmp_path / "ids.csv")[0].id == "a.tif@16,0,16,16"


def test_geojson_that_its_code_page_breaks_names_the_encoding(tiles, tmp_path):
    text = collection(tiles[1][0], name="?").replace("?", "\u8868\u793a")
    (tmp_path / "a.geojson").write_text(text, encoding="cp932")
    with pytest.raises(InputError, match="not in UTF-8"):
        tiles[0].find(tmp_path / "a.geojson")


def test_a_second_file_of_marks_is_not_dropped_silently(catalog):
    marks = ["--marks", "a.csv", "--marks", "b.csv"]
    assert "takes one file" in refusal("find", catalog.info()["path"], *marks, status=2)


def mutated(data, draw):
    pieces = [
        b'"',
        b",",
        b"\n",
        b"\0",
        b"\xff",
        b"'",
        b"[",
        b"]",
        b"{",
        b"null",
        b"1e999",
        b"-",
        b"NaN",
        b"\r",
        b";",
    ]
    data = bytearray(data)
    for _ in range(draw.randint(1, 4)):
        at = draw.randrange(len(data) + 1)
        start = draw.randrange(len(data) + 1)
        piece = draw.choice([b"", draw.choice(pieces), draw.randbytes(1), data[start : start + 12]])
        data[at : at + draw.choice([0, 1, 1, 8])] = piece
    return bytes(data)


def test_damaged_lists_are_read_or_refused(tiles, tmp_path, rounds=40):
    catalog, outlines = tiles
    x, y = outlines[5].centroid.coords[0]
    samples = {
        "marks.csv": 'id,mark\n"a.tif@0,0,16,16",like\n"a.tif@16,0,16,16",unlike\n',
        "places.csv": f'lon,lat,wkt,path,window,mark\n{x},{y},,,,1\n,,"{outlines[0].wkt}",,,0\n',
        "marks.geojson": collection(outlines[3], outlines[5].centroid, mark="like", id=1),
        "ids.txt": "id\na.tif@0,0,16,16\na.tif@16,0,16,16\n",
    }
    outcomes = set()
    for name, text in samples.items():
        for seed in range(rounds):
            (tmp_path / name).write_bytes(data := mutated(text.encode(), random.Random(seed)))
            key = "like" if name == "ids.txt" else "marks"
            for read in (lambda file: catalog.suggest(**{key: file}), Marks.read):  # noqa: B023
                try:
                    read(tmp_path / name)
                    outcomes.add("read")
                except RSRetrievalError:
                    outcomes.add("refused")
                except Exception as error:
                    error.add_note(f"{name}, seed {seed}: {data!r}")
                    raise
    assert outcomes == {"read", "refused"}
