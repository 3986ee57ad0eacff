import pickle
import runpy
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rsretrieval import Catalog
from rsretrieval._errors import InputError, NotFoundError, UsageError
from support.catalogs import both_layouts, ids, of_imagery, of_table, vectors
from support.trees import geotiff, picture, pictures

NAMES = [f"{label}/{number}.png" for label in ("farm", "town") for number in range(8)]


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    root = pictures(tmp_path_factory.mktemp("images"), NAMES)
    shutil.copy(root / "farm/0.png", root / "town/copy.png")
    return root


@pytest.fixture(scope="module", params=["forest", "packed"])
def catalog(request, images, tmp_path_factory):
    return of_imagery(images, tmp_path_factory.mktemp("index"), layout=request.param)


def test_an_indexed_image_comes_first_even_ahead_of_its_copy(catalog, images):
    for name in (*NAMES, "town/copy.png"):
        for hits in (catalog.search(images / name, 1), catalog.search(id=name, k=2)):
            assert (hits[0].id, hits[0].rank, hits[0].path) == (name, 1, str(images / name))
            assert hits[0].label == name[:4] and hits[0].distance <= hits[-1].distance
    assert ids(catalog.search(images / "town/copy.png", 1, label="farm")) == ["farm/0.png"]


def test_every_form_of_an_image_finds_it(catalog, images, tmp_path):
    array = np.asarray(Image.open(images / "town/3.png"))
    vector = catalog.vectors("town/3.png")[0]
    np.save(tmp_path / "vector.npy", vector)
    forms = [array, array.transpose(2, 0, 1), Image.fromarray(array), vector, vector.tolist()]
    forms += [tmp_path / "vector.npy", catalog.scene("town/3.png"), catalog.search(array)[0]]
    forms.append((images / "town/3.png").read_bytes())
    assert len(catalog.search_many(array)) == len(catalog.search_many(array[None])) == 1
    assert {catalog.search(form)[0].id for form in forms} == {"town/3.png"}
    assert [hits[0].id for hits in catalog.search_many(forms)] == ["town/3.png"] * len(forms)


def test_a_folder_is_one_batch_that_survives_a_bad_file(catalog, images, tmp_path, caplog):
    folder = Path(shutil.copytree(images / "farm", tmp_path / "queries"))
    (folder / "broken.png").write_bytes(b"no picture")
    results = catalog.search_many(folder, 3)
    assert results == [catalog.search(folder / f"{number}.png", 3) for number in range(8)]
    assert "broken.png" in caplog.text
    with pytest.raises(InputError, match=r"broken.png"):
        catalog.search_many([folder / "0.png", folder / "broken.png"])


def test_bad_queries_name_their_fault(catalog, images):
    dimension = catalog.info()["dimension"]
    for arguments, error, message in [
        ({}, UsageError, "something to search by"),
        ({"unlike": "farm/1.png"}, UsageError, "something to search by"),
        ({"id": "farm/1.png", "at": (0, 0)}, UsageError, "only one of"),
        ({"id": "farm/1.png", "window": (0, 0, 4, 4)}, UsageError, "needs an image"),
        ({"id": "farm/1.png", "lable": "farm"}, UsageError, "no option 'lable'"),
        ({"id": "farm/1.png", "k": 0}, UsageError, "k must be"),
        ({"query": "farm/1.png"}, NotFoundError, "give it as --id"),
        ({"query": images}, UsageError, "is a folder"),
        ({"query": np.zeros(3)}, InputError, "dimension 3"),
        ({"query": np.full(dimension, np.nan)}, InputError, "NaN"),
        ({"query": np.zeros((4, dimension))}, UsageError, "search_many"),
        ({"like": ["farm/1.png", np.zeros(3)]}, InputError, "dimension 3"),
        ({"like": "farm/9.png"}, InputError, "no scene 'farm/9.png'.*No file"),
    ]:
        with pytest.raises(error, match=message):
            catalog.search(**arguments)


def test_hits_outlive_their_catalog_and_both_can_be_pickled(catalog):
    with pickle.loads(pickle.dumps(catalog)) as copy:
        hits = copy.search(id="farm/2.png", k=3)
    assert pickle.loads(pickle.dumps(hits)) == hits == catalog.search(id="farm/2.png", k=3)
    assert hits[1:]._repr_html_().count("data:image") == 3
    with pytest.raises(UsageError, match="closed"):
        len(copy)


def test_scenes_and_selections_come_in_row_order(catalog):
    assert [scene.id for scene in catalog.scenes()] == [*NAMES, "town/copy.png"]
    assert next(catalog.scenes(label="town")) == catalog.scene("town/0.png")
    farms = catalog.select(label="farm")
    assert ids(farms) == NAMES[:8] and farms[-1].rank == 8
    assert [*farms[[5, 2]].rows, *catalog.search(id="town/1.png", k=1).rows] == [5, 2, 9]
    assert ids(farms[[5, 2]]) == ids(catalog.search(id="farm/5.png", k=1)) + NAMES[2:3]
    assert farms[2:4].boxes().shape == (2, 4) and np.isnan(farms.boxes()).all()
    with pytest.raises(UsageError, match="no filter 'lable'"):
        catalog.scenes(lable="farm")


def test_vectors_and_thumbnails_by_id(catalog, images):
    found = catalog.vectors(["town/3.png", catalog.scene("farm/1.png"), "town/3.png"])
    assert (found.shape, found.dtype) == ((3, catalog.info()["dimension"]), np.float32)
    assert [hits[0].id for hits in catalog.search_many(found)] == [NAMES[n] for n in (11, 1, 11)]
    assert catalog.vectors([]).shape == (0, found.shape[1])
    assert np.array_equal(catalog.thumbnail("farm/1.png"), Image.open(images / "farm/1.png"))
    assert catalog.search((images / "farm/1.png").read_bytes()).thumbnail(side=8).size == (8, 8)
    with pytest.raises(InputError, match="no scene 'x'"):
        catalog.vectors(["farm/1.png", "x"])
    with pytest.raises(InputError, match="over the limit of 9 pixels"):
        catalog.search((images / "farm/1.png").read_bytes(), max_pixels=9)


def test_threads_share_a_catalog(catalog, images):
    def first(name):
        return catalog.search(images / name, label=name[:4])[0].id

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(first, NAMES * 2)) == NAMES * 2


def test_a_file_that_has_changed_is_searched_by_what_it_shows_now(tmp_path):
    root = pictures(tmp_path / "images", NAMES[:4])
    catalog = of_imagery(root, tmp_path)
    shutil.copy(root / "farm/3.png", root / "farm/0.png")
    assert catalog.search(root / "farm/0.png")[0].id == "farm/3.png"


@both_layouts
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_examples_pull_and_push(tmp_path, layout, metric):
    angles = np.radians(np.arange(0, 180, 10))
    points = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)
    catalog = of_table(tmp_path, points, layout=layout, metric=metric)
    assert catalog.search(like=["s4", "s8"])[0].id == "s6"
    assert catalog.search(like=points[[4, 8]])[0].id == "s6"
    assert catalog.search(id="s4", like=points[8])[0].id == "s6"
    assert catalog.search(id="s6", unlike="s4")[0].id == "s7"
    for unlike in ("s4", points[4], ["s4", "s4"]):
        assert set(ids(catalog.search(id="s6", unlike=unlike, k=99))) == {
            f"s{n}" for n in range(18) if n != 4
        }
    assert "s4" not in ids(catalog.search_many(points[[4]], unlike="s4")[0])
    assert catalog.search(like="s6", unlike=["s8"]).query == "s6 - s8"
    assert [hits[0].id for hits in catalog.search_many(points[[0, 4]], like="s8")] == ["s4", "s6"]


@both_layouts
def test_windows_places_and_leaving_out_the_source(tmp_path, layout):
    rng = np.random.default_rng(0)
    for name in ("a.tif", "b.tif"):
        geotiff(tmp_path / "images" / name, rng.integers(1, 255, (3, 32, 48), np.uint8))
    catalog = of_imagery(tmp_path / "images", tmp_path, layout=layout, tile=16)
    (tmp_path / "link").symlink_to(tmp_path / "images")
    hit = catalog.search(tmp_path / "link/b.tif", window=(16, 16, 16, 16))[0]
    assert (hit.id, hit.window) == ("b.tif@16,16,16,16", (16, 16, 16, 16))
    centre = np.reshape(hit.bbox, (2, 2)).mean(axis=0)
    for query in ({"id": hit.id}, {"query": tmp_path / "link/b.tif"}, {"like": hit}):
        hits = catalog.search(**query, exclude_source=True)
        assert [name[:5] for name in ids(hits)] == ["a.tif"] * 6
    assert catalog.search(at=centre)[0].window == hit.window
    both = catalog.search_many(tmp_path / "images", 1, exclude_source=True)
    assert [hits[0].id[:5] for hits in both] == ["b.tif", "a.tif"]
    with pytest.raises(InputError, match=r"(?i)window"):
        catalog.search(hit.path, window=(40, 0, 16, 16))


@pytest.fixture(scope="module")
def mosaic(tmp_path_factory):
    """One smooth raster, in tiles of 16 px that overlap by half."""
    home = tmp_path_factory.mktemp("mosaic")
    coarse = np.random.default_rng(0).integers(1, 255, (4, 4, 3), np.uint8)
    pixels = np.asarray(Image.fromarray(coarse).resize((64, 64))).transpose(2, 0, 1).clip(1)
    geotiff(home / "images/a.tif", pixels)
    geotiff(home / "part.tif", pixels[:, :16, :16])
    return of_imagery(home / "images", home, tile=16, stride=8), home


def test_leaving_out_only_what_overlaps(mosaic, caplog):
    catalog, home = mosaic

    def expected(taken, hits):
        for hit in hits:
            if all(np.abs(np.subtract(hit.window, other)).max() >= 16 for other in taken):
                taken.append(hit.window)
                yield hit.id

    window = (24, 24, 16, 16)
    for query, own in [
        ({"id": "a.tif@24,24,16,16"}, window),
        ({"query": home / "images/a.tif", "window": (20, 20, 16, 16)}, (20, 20, 16, 16)),
        ({"query": home / "part.tif"}, (0, 0, 16, 16)),  # another file, known by its place
    ]:
        apart = list(expected([own], catalog.search(**query, k=99)))
        assert ids(catalog.search(**query, k=99, exclude_overlap=True)) == apart
        assert ids(catalog.search(**query, k=4, exclude_overlap=True)) == apart[:4] != apart
    assert not caplog.records
    assert not catalog.search(id="a.tif@24,24,16,16", exclude_source=True)
    assert "all are cut from the same image" in caplog.text and "--exclude-overlap" in caplog.text


def test_a_query_of_another_ground_size_gets_one_warning(mosaic, caplog):
    catalog, home = mosaic
    catalog.search(home / "part.tif")
    assert not caplog.records
    catalog.search_many([home / "images/a.tif"] * 2, window=(0, 0, 3, 3))
    assert len(caplog.records) == 1 and "a.tif" in caplog.text


def test_a_tile_among_its_surroundings(mosaic):
    catalog, _ = mosaic
    picture = catalog.thumbnail("a.tif@24,24,16,16", surroundings=True)
    assert picture.size == (48, 48) and picture.getpixel((16, 16)) == picture.getpixel((31, 31))
    assert picture.getpixel((20, 20)) == catalog.thumbnail("a.tif@24,24,16,16").getpixel((4, 4))
    assert catalog.thumbnail("a.tif@48,8,16,16", surroundings=True).size == (32, 40)


def test_the_options_of_the_build_do_not_spoil_a_picture(tmp_path):
    rng = np.random.default_rng(0)
    colours = [(300, 900, 2400), (2400, 900, 300), (900, 2400, 300)]
    for number, rgb in enumerate(colours):
        stack = rng.normal(np.reshape(rgb[::-1], (3, 1, 1)), 30, (3, 16, 16)) + 1000
        geotiff(tmp_path / f"images/{number}.tif", stack.astype(np.uint16))
    catalog = of_imagery(tmp_path / "images", tmp_path, bands="blue,green,red", offset=-1000)
    picture = catalog.thumbnail("0.tif")
    picture.save(tmp_path / "query.png")
    for query in (tmp_path / "query.png", (tmp_path / "query.png").read_bytes(), picture):
        shown = catalog.search(query).thumbnail()
        assert np.array_equal(shown, picture)


def test_queries_are_read_as_the_index_was_unless_they_name_their_bands(tmp_path):
    stacks = np.random.default_rng(0).integers(1, 255, (4, 5, 16, 16), np.uint8)
    stacks[:, 4] //= 3
    for number, stack in enumerate(stacks):
        geotiff(tmp_path / f"images/{number}.tif", stack)
    catalog = of_imagery(tmp_path / "images", tmp_path, bands="red=5,green=2,blue=1")
    assert catalog.search(stacks[2].copy())[0].distance == 0
    other = geotiff(tmp_path / "other.tif", stacks[2, [0, 1, 4]])
    with pytest.raises(InputError, match="unless it is given its own"):
        catalog.search(other)
    best = catalog.search(other, bands="blue,green,red")[0]
    assert (best.id, best.distance) == ("2.tif", 0)


class MeanColour:
    name, dimension = "mean-colour", 3

    def prepare(self, pixels):
        return pixels.data.mean(axis=(1, 2))

    def encode(self, batch):
        return batch


def test_a_users_encoder_is_needed_only_for_images(images, tmp_path):
    catalog = of_imagery(images, tmp_path, model=MeanColour())
    assert catalog.search(id="town/5.png")[0].id == "town/5.png"
    with pytest.raises(InputError, match="mean-colour"):
        catalog.search(images / "town/5.png")
    with Catalog.open(tmp_path / "scenes.rsr", encoder=MeanColour()) as opened:
        assert opened.search(images / "town/5.png")[0].distance == 0


def test_imagery_is_found_after_a_move(tmp_path, caplog):
    def paths(index, **options):
        hits = Catalog.open(index, **options).search(id="farm/0.png")
        return {Path(hit.path) for hit in hits}

    home = tmp_path / "home"
    catalog = of_imagery(pictures(home / "images", NAMES[:2]), home / "index")
    catalog.add(picture(home / "flight/new.png", seed=9))
    names = ["images/farm/0.png", "images/farm/1.png", "flight/new.png"]
    alone = shutil.copy(home / "index/scenes.rsr", tmp_path)
    assert paths(alone) == {home / name for name in names}
    copy = shutil.copytree(home, tmp_path / "copy")
    assert paths(copy / "index/scenes.rsr") == {copy / name for name in names}
    moved = home.rename(tmp_path / "moved")
    assert paths(moved / "index/scenes.rsr") == {moved / name for name in names}
    assert paths(alone, root=moved / "images") == {moved / name for name in names}
    lost = Catalog.open(alone).search(id="farm/0.png")
    assert lost.thumbnail(lost[0], 8) is None and not caplog.records
    paths(alone, root=moved)
    assert "not under the root" in caplog.text
    with pytest.raises(NotFoundError, match="not a folder"):
        Catalog.open(alone, root=home)


def test_an_index_cannot_replace_its_source_and_counts_records_in_its_size(tmp_path):
    noise = [bytes(row).hex() for row in np.random.default_rng(0).integers(0, 256, (99, 500), "u1")]
    of_table(tmp_path, vectors(99, 2), noise=noise)
    source = tmp_path / "table.parquet"
    with pytest.raises(UsageError, match="its own source"):
        Catalog.build(source, source)
    with pytest.raises(InputError, match="least possible"):
        Catalog.build(source, tmp_path / "small.rsr", layout="forest", max_size=40_000)


def test_the_script_in_the_index_folder(catalog, images, tmp_path, monkeypatch, capsys):
    script = Path(__file__).parents[2] / "index/search.py"
    options = [
        "--features",
        Path(catalog.info()["path"]).with_name("features"),
        "--index",
        tmp_path / "scenes.rsr",
    ]
    monkeypatch.setattr(sys, "argv", list(map(str, [script, images / "town/1.png", *options])))
    runpy.run_path(str(script), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 10 and lines[0].endswith("town/1.png")


def test_a_scene_is_at_distance_zero_from_itself_in_compressed_codes(tmp_path):
    catalog = of_table(tmp_path, vectors(400, 128), layout="packed")
    assert "packed/fine" in catalog.info()["sections"]
    hits = catalog.search(id="s7", k=3)
    assert (hits[0].id, hits[0].distance, len(hits)) == ("s7", 0, 3) and hits[1].distance > 0
