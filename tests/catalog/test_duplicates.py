import shutil

import numpy as np
import pytest
from PIL import Image, ImageEnhance, ImageOps

from rsretrieval import Catalog, UsageError
from rsretrieval.datasets import open_dataset
from rsretrieval.index.store import IndexState
from support.catalogs import both_layouts, ids, of_imagery, of_table, vectors
from support.trees import geotiff


@both_layouts
@pytest.mark.parametrize(
    ("metric", "scale"), [("euclidean", 1e-4), ("euclidean", 1e4), ("cosine", 1)]
)
def test_the_default_threshold_suits_any_scale(tmp_path, layout, metric, scale):
    data = vectors(400, 24)
    data[[100, 200, 300]] = data[[5, 5, 7]] + 0.01 * vectors(3, 24, seed=1)
    catalog = of_table(tmp_path, data * scale, layout=layout, metric=metric, lot=range(400))
    groups = catalog.duplicates()
    assert [(group.query, set(ids(group))) for group in groups] == [
        ("s5", {"s5", "s100", "s200"}),
        ("s7", {"s7", "s300"}),
    ]
    assert [ids(group) for group in catalog.duplicates(where="lot>5")] == [
        ["s7", "s300"],
        ["s100", "s200"],
    ]


@both_layouts
def test_thousands_of_copies_are_one_group_from_few_searches(tmp_path, layout, monkeypatch):
    data = vectors(3300, 16)
    data[300:] = data[0]
    data[2] = data[1]
    catalog = of_table(tmp_path, data, layout=layout)
    asked, search = [], IndexState.search

    def counting(self, query, *arguments, **options):
        asked.append(len(np.atleast_2d(query)))
        return search(self, query, *arguments, **options)

    monkeypatch.setattr(IndexState, "search", counting)
    assert [len(group) for group in catalog.duplicates()] == [3001, 2]
    assert sum(asked) < 700


def test_similar_scenes_do_not_chain_into_one_group(tmp_path):
    line = np.stack([np.arange(9), np.zeros(9)], axis=1).astype(np.float32)
    catalog = of_table(tmp_path, line)
    assert [ids(group) for group in catalog.duplicates(2)] == [
        [f"s{row}" for row in range(start, start + 3)] for start in (0, 3, 6)
    ]
    assert catalog.duplicates() == catalog.duplicates(0) == []
    with pytest.raises(UsageError, match="distance of 0 or more"):
        catalog.duplicates(float("nan"))


@both_layouts
def test_real_images_saved_again_are_duplicates_and_others_are_not(tmp_path, unpacked, layout):
    (tmp_path / "images").mkdir()
    for number, path in enumerate(sorted(unpacked("ucmerced").glob("*/*"))[::50]):
        image = Image.open(path).crop((0, 0, 128, 128))
        image.save(tmp_path / f"images/{number}.png", compress_level=0)
        if number % 8 == 0:
            image.save(tmp_path / f"images/{number}.jpg", quality=75)
    groups = of_imagery(tmp_path / "images", tmp_path, layout=layout).duplicates()
    expected = [[f"{number}.jpg", f"{number}.png"] for number in range(0, 42, 8)]
    assert sorted(map(ids, groups)) == sorted(expected)


def terrain(seed, side=64):
    """Noise at every scale, as land has."""
    random = np.random.default_rng(seed)
    layers = (random.integers(0, 230, (n, n, 3), np.uint8) for n in (4, 8, 16, 32))
    mean = np.mean([Image.fromarray(layer).resize((side, side)) for layer in layers], axis=0)
    return Image.fromarray(mean.astype(np.uint8))


def sea(seed):
    """The same colour and the same haze, under other noise."""
    noise = np.random.default_rng(seed).normal(0, 0.6, (64, 64, 1))
    return Image.fromarray(
        np.rint(noise + np.linspace((30, 50, 80), (33, 53, 83), 64)).astype(np.uint8)
    )


ALTERED = {
    "same.png": lambda image: image,
    "flipped.png": ImageOps.mirror,
    "turned.png": lambda image: image.rotate(90),
    "brighter.png": lambda image: ImageEnhance.Brightness(image).enhance(1.1),
    "compressed.jpg": lambda image: image,
    "half.png": lambda image: image.resize((32, 32)),
    "centre.png": lambda image: image.crop((8, 8, 56, 56)),
    "corner.jpg": lambda image: ImageOps.flip(image.crop((8, 8, 64, 64))).resize((64, 64)),
    "uneven.png": lambda image: image.crop((3, 5, 59, 62)),
}


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """Copy n of train/land/n.png is in test/, but for the first two, which stay in train/."""
    home = tmp_path_factory.mktemp("planted")
    pictures = {f"train/land/{n}.png": terrain(n) for n in range(12)}
    pictures |= {f"train/sea/{n}.png": sea(n) for n in range(12)}
    pictures |= {
        f"train/sea/flat{n}.png": Image.new("RGB", (64, 64), (9, 9, 90 + n)) for n in (0, 1)
    }
    pairs = []
    for n, (name, alter) in enumerate(ALTERED.items()):
        pairs.append({f"train/land/{n}.png", copy := f"{'test' if n > 1 else 'train'}/land/{name}"})
        pictures[copy] = alter(terrain(n))
    for name, picture in pictures.items():
        (home / "images" / name).parent.mkdir(parents=True, exist_ok=True)
        picture.save(home / "images" / name)
    rows = (
        f"{name},{name.split('/')[1]},{name.split('/')[0]},{n},-{n}"
        for n, name in enumerate(pictures)
    )
    (home / "images/all.csv").write_text("\n".join(["path,label,split,lon,lat", *rows]))
    return (
        of_imagery(home / "images/all.csv", home, layout="packed"),
        home,
        [*map(frozenset, pairs)],
    )


def as_sets(groups):
    return {frozenset(ids(group)) for group in groups}


def test_altered_copies_are_found_and_featureless_scenes_are_not(planted):
    catalog, _, pairs = planted
    assert as_sets(catalog.duplicates()) == set(pairs)
    assert as_sets(catalog.duplicates(where="split=train")) == set(pairs[:2])


def test_a_threshold_is_a_distance_whatever_the_pixels(planted):
    catalog, _, pairs = planted
    assert [len(group) for group in catalog.duplicates(1e9)] == [len(catalog)]
    exact = as_sets(catalog.duplicates(0))
    assert pairs[0] in exact and pairs[4] not in exact


def test_without_the_imagery_the_embeddings_decide(planted, tmp_path, caplog):
    _, home, pairs = planted
    caplog.set_level("INFO")
    catalog = Catalog.open(home / "scenes.rsr", root=tmp_path)
    assert pairs[0] in as_sets(catalog.duplicates())
    assert "35 scenes is not at hand" in caplog.text


def test_leakage_and_a_clean_manifest(planted, tmp_path, caplog):
    catalog, home, pairs = planted
    caplog.set_level("INFO")
    lists = {"keep_list": home / "clean.csv", "drop_list": tmp_path / "drop.csv"}
    leaks = catalog.duplicates(across="split", **lists)
    assert as_sets(leaks) == set(pairs[2:])
    assert leaks[0].query.endswith("(split: test, train)") and "share 7 pictures" in caplog.text
    dropped = {
        "train/land/same.png",
        "train/land/flipped.png",
        *(f"train/land/{n}.png" for n in range(2, 9)),
    }

    def facts(scenes):
        return [(s.path, s.label, s.footprint.bbox, dict(s.attributes)) for s in scenes]

    assert facts(open_dataset(home / "clean.csv")) == facts(
        s for s in catalog.scenes() if s.id not in dropped
    )
    copy = Catalog.open(shutil.copy(home / "scenes.rsr", tmp_path))
    assert copy.remove(from_file=tmp_path / "drop.csv") == 9 and copy.duplicates() == []
    with pytest.raises(UsageError, match=r"no column 'fold'.*split"):
        catalog.duplicates(across="fold")
    with pytest.raises(UsageError, match="names no images"):
        of_table(tmp_path, vectors(5)).duplicates(keep_list=tmp_path / "clean.csv")


def test_tiles_that_only_overlap_are_not_copies_and_keep_their_windows(tmp_path):
    pixels = np.asarray(terrain(0, 96)).transpose(2, 0, 1)
    geotiff(tmp_path / "images/a.tif", pixels)
    geotiff(tmp_path / "images/b.tif", pixels[:, 8:72, 16:80])
    catalog = of_imagery(tmp_path / "images", tmp_path, tile=64, stride=8)
    [group] = catalog.duplicates(keep_list=tmp_path / "clean.csv")
    assert group[0].id == "a.tif@16,8,64,64" and len(group) == 2
    kept = [(scene.path, scene.window) for scene in open_dataset(tmp_path / "clean.csv")]
    assert kept == [(scene.path, scene.window) for scene in catalog.scenes()][:-1]
