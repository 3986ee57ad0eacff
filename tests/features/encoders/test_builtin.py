import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rsretrieval import FormatError, UsageError
from rsretrieval.datasets import Pixels
from rsretrieval.datasets.pixels import read_pixels
from rsretrieval.features import load_encoder
from rsretrieval.features.encoders import encoder_from_spec
from support.encoders import RGB, embedded, landscape, multispectral, picture

RELEASED = Path(__file__).with_name("builtin_v1.json")


def bound(*samples, previous=None):
    return load_encoder("builtin").bind(samples, previous)


def unnamed(seed, count, scale=1.0):
    bands = tuple(f"band{n + 1}" for n in range(count))
    return Pixels(landscape(seed, count) * np.float32(scale), bands, "unknown")


def pinned_scenes():
    holed = replace(picture(2, side=100), valid=np.mgrid[:100, :100].sum(axis=0) > 60)
    return {
        "picture": picture(1),
        "holed": holed,
        "reflectance": multispectral(3),
        "unknown": unnamed(4, 5),
    }


@pytest.mark.parametrize("name", pinned_scenes())
def test_version_1_gives_the_released_values(name):
    """Released indexes hold these values. Never update the file: add a version."""
    released = json.loads(RELEASED.read_text())[name]
    scene = pinned_scenes()[name]
    for encoder in (encoder_from_spec(released["spec"]), bound(scene)):
        # Another processor may round a pixel into the next bin; neighbours are about 1 apart.
        assert np.linalg.norm(embedded(encoder, [scene])[0] - released["embedding"]) < 0.02


def test_a_newer_descriptor_is_refused_by_name():
    spec = bound(picture(0)).spec | {"preprocessing": {"descriptor": 2}}
    with pytest.raises(FormatError, match="version 2 of the builtin"):
        encoder_from_spec(spec)


def test_an_embedding_does_not_depend_on_its_batch():
    scenes = [picture(seed) for seed in range(40)]
    scenes[3] = replace(scenes[3], valid=np.mgrid[:64, :64][0] > 20)
    encoder = bound(*scenes)
    alone = np.vstack([embedded(encoder, [scene]) for scene in scenes])
    np.testing.assert_array_equal(embedded(encoder, scenes), alone)
    assert embedded(encoder, []).shape == (0, encoder.dimension)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 13, 224])
def test_any_band_count_and_every_band_counts(count):
    scene = unnamed(0, count)
    encoder = bound(scene, unnamed(1, count))
    changed = []
    for band in {0, count // 2, count - 1}:
        data = scene.data.copy()
        data[band] = landscape(9, 1)[0]
        changed.append(replace(scene, data=data))
    first, *others = embedded(encoder, [scene, *changed])
    assert len(first) == encoder.dimension < 500
    assert all(np.linalg.norm(other - first) > 0.01 for other in others)


@pytest.mark.parametrize("scale", [1e-6, 1e30])
def test_unknown_units_may_have_any_magnitude(scale):
    usual, scaled = unnamed(0, 2), unnamed(0, 2, scale)
    difference = embedded(bound(usual), [usual]) - embedded(bound(scaled), [scaled])
    assert np.linalg.norm(difference) < 0.02


def test_the_stretch_of_unknown_units_outlasts_a_growing_collection():
    first = bound(unnamed(0, 1))
    assert bound(unnamed(1, 1)).spec != first.spec
    assert bound(unnamed(1, 1), previous=first.spec).spec == first.spec


@pytest.mark.parametrize("shape", [(1, 1), (3, 500), (64, 64)])
@pytest.mark.parametrize("value", [0, 255])
def test_blank_scenes_of_any_shape_are_alike(shape, value):
    encoder = bound(picture(0))
    scenes = [Pixels(np.full((3, *s), value, np.float32), RGB, "picture") for s in (shape, (9, 9))]
    np.testing.assert_allclose(*embedded(encoder, scenes), atol=0.01)


def test_what_lies_under_nodata_does_not_matter():
    scene = replace(picture(0), valid=np.mgrid[:64, :64][1] >= 21)
    other = replace(scene, data=np.where(scene.valid, scene.data, landscape(5)))
    encoder = bound(scene)
    np.testing.assert_array_equal(*embedded(encoder, [scene, other]))
    assert not np.array_equal(*embedded(encoder, [scene, replace(scene, valid=None)]))


def test_turned_flipped_and_enlarged_copies_find_their_original():
    scenes = [picture(seed) for seed in range(30)]
    encoder = bound(*scenes)
    collection = embedded(encoder, scenes)
    data = scenes[7].data
    enlarged = [np.asarray(Image.fromarray(band).resize((200, 200))) for band in data]
    copies = [np.rot90(data, axes=(1, 2)), data[:, ::-1], np.stack(enlarged)]
    queries = embedded(encoder, [replace(scenes[7], data=copy) for copy in copies])
    distances = np.linalg.norm(queries[:, None] - collection, axis=2)
    assert distances.argmin(axis=1).tolist() == [7, 7, 7]
    assert distances[:2, 7].max() < 0.02


def test_the_recipe_and_the_spec_each_give_the_same_encoder():
    scene = unnamed(0, 4)
    encoder = bound(scene)
    rebuilt = pickle.loads(pickle.dumps(encoder.recipe))()
    restored = encoder_from_spec(json.loads(json.dumps(encoder.spec)))
    for other in (rebuilt, restored):
        np.testing.assert_array_equal(embedded(other, [scene]), embedded(encoder, [scene]))


@pytest.mark.parametrize("option", [{"weights": "w.pt"}, {"input_size": 64}])
def test_options_of_networks_are_refused(option):
    with pytest.raises(UsageError, match="takes no --"):
        load_encoder("builtin", **option)


@pytest.mark.parametrize(
    ("name", "step", "least"), [("eurosat_rgb", 9, 0.80), ("ucmerced", 1, 0.70)]
)
def test_precision_on_real_imagery(unpacked, name, step, least):
    paths = sorted(unpacked(name).glob("*/*.jpg"))[::step]
    encoder = bound(picture(0))
    prepared = [encoder.prepare(read_pixels(str(p), max_side=encoder.max_side)) for p in paths]
    vectors = encoder.encode(prepared)
    labels = np.array([path.parent.name for path in paths])
    farness = np.square(vectors).sum(axis=1) - 2 * vectors @ vectors.T
    np.fill_diagonal(farness, np.inf)
    nearest = np.argpartition(farness, 10, axis=1)[:, :10]
    assert (labels[nearest] == labels[:, None]).mean() >= least
