import json
import pickle
import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from rsretrieval import Catalog, FormatError
from rsretrieval.datasets import Pixels
from rsretrieval.datasets.pixels import read_pixels
from rsretrieval.features import embed, load_encoder
from rsretrieval.features.encoders import _efficientnet, encoder_from_spec
from rsretrieval.features.encoders._onnx import OnnxRunner
from support.encoders import (
    RGB,
    build_index,
    command,
    command_without_torch,
    embedded,
    hit_ids,
    landscape,
    multispectral,
    one_torch_thread,
    picture,
    write_pictures,
)
from support.fuzz_weights import fuzz


@pytest.fixture(scope="module")
def lite():
    return load_encoder("lite")


@pytest.fixture(scope="module")
def collection(lite):
    scenes = [picture(seed) for seed in range(50)]
    encoder = lite.bind(scenes)
    return scenes, encoder, embedded(encoder, scenes)


def test_the_graph_gives_what_timm_gives():
    import timm
    import torch

    one_torch_thread()
    tensors = _efficientnet.packaged_tensors()
    network = timm.create_model("tf_efficientnet_lite0").eval()
    # Both list their layers in the order of the forward pass, under other names.
    state = torch.load(_efficientnet.packaged_weights(), weights_only=True)
    assert all(np.array_equal(tensors[name], tensor) for name, tensor in state.items())
    network.load_state_dict(dict(zip(network.state_dict(), state.values(), strict=True)))
    views = np.random.default_rng(0).normal(size=(2, 4, 96, 96)).astype(np.float32)
    views[:, 3] = 1
    with torch.inference_mode():
        maps, means = network.bn1(network.conv_stem(torch.from_numpy(views[:, :3]))), []
        for stage in network.blocks:
            maps = stage(maps)
            means.append(maps.mean(dim=(2, 3)).numpy())
    ours = OnnxRunner(_efficientnet.build_graph(tensors, 96, [112, 192, 320]))(views)
    np.testing.assert_allclose(ours, np.hstack(means[-3:]), rtol=1e-3, atol=1e-3)


def test_other_weights_are_refused(tmp_path, monkeypatch):
    content = bytearray(_efficientnet.packaged_weights().read_bytes())
    content[-1] ^= 1
    (tmp_path / "other.pth").write_bytes(content)
    monkeypatch.setattr(_efficientnet, "packaged_weights", lambda: tmp_path / "other.pth")
    with pytest.raises(FormatError, match=r"SHA-256 differs.*pip install"):
        _efficientnet.packaged_graph(96, [112, 192, 320])


def test_the_cached_graph_is_used_unless_it_is_damaged_or_cannot_be_kept(tmp_path, monkeypatch):
    monkeypatch.setenv("RSR_CACHE", str(tmp_path))
    graph = _efficientnet.packaged_graph(32, [112])
    [cached] = tmp_path.glob("lite/*")
    with monkeypatch.context() as patch:
        patch.delattr(_efficientnet, "build_graph")
        assert _efficientnet.packaged_graph(32, [112]) == graph
    cached.write_bytes(cached.read_bytes()[:-1] + b"?")
    assert _efficientnet.packaged_graph(32, [112]) == graph
    monkeypatch.setenv("RSR_CACHE", str(cached))  # a file, in which no folder can be made
    assert _efficientnet.packaged_graph(32, [112]) == graph


def test_the_weights_reader_runs_nothing(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return type(tmp_path).mkdir, (tmp_path / "made",)

    with pytest.raises(FormatError, match="is not allowed"):
        _efficientnet.read_tensors(pickle.dumps(MakesAFolder(), 2))
    assert not (tmp_path / "made").exists()


def test_damaged_weights_are_read_or_refused():
    outcomes = fuzz(random.Random(0), 60)
    assert outcomes.total() == 60 and outcomes["refused"] > 20


def test_an_embedding_does_not_depend_on_its_batch(collection):
    scenes, encoder, vectors = collection
    assert vectors.shape == (50, 768)
    np.testing.assert_allclose(embedded(encoder, scenes[7:8])[0], vectors[7], atol=1e-6)


def test_what_was_measured_outlasts_a_growing_collection(lite, collection):
    scenes, encoder, vectors = collection
    others = [picture(seed) for seed in range(60, 63)]
    assert lite.bind(others).spec != encoder.spec
    assert lite.bind(others, encoder.spec).spec == encoder.spec
    rebuilt = pickle.loads(pickle.dumps(encoder.recipe))()
    for other in (rebuilt, encoder_from_spec(json.loads(json.dumps(encoder.spec)))):
        np.testing.assert_allclose(embedded(other, scenes[:3]), vectors[:3], atol=1e-5)


def test_turned_flipped_and_dimmed_copies_find_their_original(collection):
    scenes, encoder, vectors = collection
    data = scenes[7].data
    copies = [np.rot90(data, axes=(1, 2)), data[:, ::-1], data * np.float32(0.9)]
    queries = embedded(encoder, [replace(scenes[7], data=copy) for copy in copies])
    distances = np.linalg.norm(queries[:, None] - vectors, axis=2)
    assert distances.argmin(axis=1).tolist() == [7, 7, 7]
    assert distances[:2, 7].max() < 0.05


def test_what_lies_under_nodata_does_not_matter(collection):
    scene = replace(picture(0), valid=np.mgrid[:64, :64][1] >= 21)
    other = replace(scene, data=np.where(scene.valid, scene.data, landscape(5)))
    np.testing.assert_allclose(*embedded(collection[1], [scene, other]), atol=1e-6)


@pytest.mark.parametrize("count", [1, 2, 4, 13, 224])
def test_any_band_count_in_unknown_units_and_every_band_counts(lite, count):
    bands = tuple(f"band{n + 1}" for n in range(count))
    scenes = [Pixels(landscape(seed, count) * 1e-4, bands, "unknown") for seed in range(3)]
    changed = scenes[0].data.copy()
    changed[-1] = landscape(9, 1)[0] * 1e-4
    first, other = embedded(lite.bind(scenes), [scenes[0], replace(scenes[0], data=changed)])
    assert len(first) == 768 and np.linalg.norm(first - other) > 0.01


@pytest.mark.parametrize("shape", [(1, 1), (3, 500), (300, 300)])
def test_a_blank_collection_of_any_shape_can_be_embedded(lite, shape):
    scenes = [Pixels(np.zeros((3, *shape), np.float32), RGB, "picture")] * 2
    assert np.isfinite(embedded(lite.bind(scenes), scenes)).all()


@pytest.mark.parametrize("change", [{"lite": 2}, {"statistics": "AAAA"}, {"statistics": None}])
def test_a_newer_or_damaged_record_is_refused(lite, change):
    spec = lite.bind([multispectral(0)]).spec
    with pytest.raises(FormatError, match=r"version 2 of the lite|statistics are damaged"):
        encoder_from_spec(spec | {"preprocessing": spec["preprocessing"] | change})


def test_three_scenes_are_indexed_added_to_and_bundled_without_torch(tmp_path):
    index, pictures = build_index(tmp_path, "lite", count=3)
    later = write_pictures(tmp_path / "later", 5)[4]
    with Catalog.open(index) as catalog:
        assert catalog.add(later).added == 1
        for image in (*pictures, later):
            best, second = catalog.search(image, 2)
            assert best.id == image.name and best.distance < 0.01 < second.distance
    assert command("export", index, "-o", tmp_path / "bundle").exit_code == 0
    search = command_without_torch("search", tmp_path / "bundle", later, "--format", "json")
    assert hit_ids(search)[0] == later.name


def test_a_folder_keeps_its_encoder(tmp_path):
    write_pictures(tmp_path / "pictures", 2)
    embed(tmp_path / "pictures", tmp_path / "features", model="builtin")
    assert embed(tmp_path / "pictures", tmp_path / "features").encoder == "builtin"


def test_precision_on_real_imagery(lite, unpacked):
    paths = sorted(unpacked("eurosat_rgb").glob("*/*.jpg"))[::9]
    scenes = [read_pixels(str(path)) for path in paths]
    vectors = embedded(lite.bind(random.Random(0).sample(scenes, lite.sample_size)), scenes)
    nearest = np.argsort(-vectors @ vectors.T)[:, 1:11]
    labels = np.array([path.parent.name for path in paths])
    assert Counter((labels[nearest] == labels[:, None]).ravel())[True] >= 0.88 * nearest.size
