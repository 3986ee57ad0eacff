"""EfficientNet-Lite0, timm's models, devices and the ONNX cache."""

import json
import pickle
import shutil

import numpy as np
import pytest

from rsretrieval import InputError, NotFoundError, UsageError
from rsretrieval.datasets.pixels import read_pixels
from rsretrieval.features import load_encoder
from rsretrieval.features.encoders import _inference, encoder_from_spec, spec_differences
from rsretrieval.features.encoders._onnx import OnnxRunner
from support.encoders import (
    build_index,
    command_without_torch,
    embedded,
    hit_ids,
    multispectral,
    one_torch_thread,
    picture,
    save,
)

SCENES = [picture(seed) for seed in range(30)]
SMALL = "timm:test_resnet"

setup_module = one_torch_thread


@pytest.fixture(scope="module")
def efficientnet():
    return load_encoder("efficientnet-lite0", input_size=64, device="cpu")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("RSR_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def timm_model(name, seed=0):
    import timm
    import torch

    torch.manual_seed(seed)
    return timm.create_model(name.removeprefix("timm:")).eval()


@pytest.fixture
def weights(tmp_path):
    return save(timm_model(SMALL).state_dict(), tmp_path / "small.pt")


def small(weights, **options):
    return load_encoder(SMALL, weights=weights, **{"device": "cpu"} | options).bind(SCENES[:1])


def test_onnx_agrees_with_torch_in_any_batch(efficientnet):
    encoder = efficientnet.bind(SCENES)
    in_torch = load_encoder("efficientnet-lite0", input_size=64, device="torch-cpu").bind(SCENES)
    assert isinstance(encoder.run, OnnxRunner) and not isinstance(in_torch.run, OnnxRunner)
    assert spec_differences(encoder.spec, in_torch.spec) == []
    vectors = embedded(encoder, SCENES)
    assert vectors.shape == (30, 1280)
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(vectors, embedded(in_torch, SCENES), atol=1e-5)
    for other in (encoder_from_spec(encoder.spec), pickle.loads(pickle.dumps(encoder.recipe))()):
        np.testing.assert_allclose(embedded(other, SCENES[17:18])[0], vectors[17], atol=1e-6)


def test_the_packaged_weights_tell_classes_apart(efficientnet, unpacked):
    paths = sorted(unpacked("ucmerced").glob("*/*.jpg"))[::7]
    scenes = [read_pixels(str(path), max_side=efficientnet.max_side) for path in paths]
    vectors = embedded(efficientnet.bind(scenes), scenes)
    labels = np.array([path.parent.name for path in paths])
    nearest = (vectors @ vectors.T - 2 * np.eye(len(paths))).argmax(axis=1)
    assert (labels[nearest] == labels).mean() > 0.5  # chance is 0.05


def test_a_picture_against_six_bands_gets_a_warning(efficientnet, caplog):
    encoder = efficientnet.bind([multispectral(0)])
    assert encoder.prepare_query(picture(0)).shape == (3, 64, 64)
    assert "the index holds 6 bands" in caplog.text


def test_a_repeated_search_needs_no_torch(efficientnet, tmp_path):
    index, pictures = build_index(tmp_path, efficientnet, count=12)
    search = ("search", index, pictures[3], "--format", "json")
    assert hit_ids(command_without_torch(*search))[0] == "003.png"
    uncached = command_without_torch(*search, RSR_CACHE=tmp_path / "empty")
    assert uncached.returncode == 1
    assert ".[models]" in uncached.stderr and "rsretrieval export" in uncached.stderr


@pytest.mark.parametrize("name", [SMALL, "timm:test_vit"])
def test_a_timm_model_gives_timms_own_features(name, tmp_path):
    import torch

    model = timm_model(name)
    config = model.pretrained_cfg
    scene = picture(0, side=config["input_size"][-1])
    encoder = load_encoder(name, weights=save(model.state_dict(), tmp_path / "w.pt")).bind([scene])
    scaled = torch.tensor((scene.data.T / 255 - config["mean"]) / config["std"]).permute(2, 1, 0)
    with torch.no_grad():
        pooled = model.forward_head(model.forward_features(scaled[None].float()), pre_logits=True)
    np.testing.assert_allclose(embedded(encoder, [scene]), pooled / pooled.norm(), atol=1e-5)


def test_a_transformer_runs_at_another_input_size(tmp_path):
    checkpoint = save(timm_model("test_vit").state_dict(), tmp_path / "vit.pt")
    model = load_encoder("timm:test_vit", weights=checkpoint, input_size=64, device="torch-cpu")
    encoder = model.bind(SCENES)
    assert encoder.prepare(SCENES[0]).shape == (3, 64, 64)
    assert not np.allclose(*embedded(encoder, SCENES[:2]))


def test_another_models_weights_are_refused(weights):
    for name in ("timm:test_vit", "efficientnet-lite0"):
        with pytest.raises(InputError, match=f"not a whole checkpoint of {name}"):
            load_encoder(name, weights=weights)


def test_only_the_recorded_weights_are_used(weights, cache, tmp_path):
    encoder = small(weights)
    spec, expected = json.loads(json.dumps(encoder.spec)), embedded(encoder, SCENES[:2])
    other = save(timm_model(SMALL, seed=1).state_dict(), tmp_path / "other.pt")
    assert spec_differences(spec, small(other).spec)[0].startswith("weights: sha256:")
    with pytest.raises(InputError, match="is not the weights file that made"):
        encoder_from_spec(spec, weights=other)

    shutil.rmtree(cache)
    np.testing.assert_allclose(embedded(encoder_from_spec(spec), SCENES[:2]), expected, atol=1e-6)

    shutil.rmtree(cache)
    moved = weights.rename(tmp_path / "moved.pt")
    shutil.copy(other, weights)
    with pytest.raises(NotFoundError, match="--weights FILE"):
        encoder_from_spec(spec)
    restored = encoder_from_spec(spec, weights=moved)
    np.testing.assert_allclose(embedded(restored, SCENES[:2]), expected, atol=1e-6)


def test_weights_changed_in_place_are_not_served_from_the_cache(weights, cache):
    before = embedded(small(weights), SCENES[:1])
    save(timm_model(SMALL, seed=1).state_dict(), weights)
    assert not np.allclose(embedded(small(weights), SCENES[:1]), before, atol=1e-3)


def test_a_damaged_cache_is_made_again(weights, cache, caplog):
    expected = embedded(small(weights), SCENES[:1])
    (graph,) = cache.glob("onnx/*")
    whole = graph.read_bytes()
    graph.write_bytes(whole[:1000])
    np.testing.assert_array_equal(embedded(small(weights), SCENES[:1]), expected)
    assert "damaged" in caplog.text and len(graph.read_bytes()) == len(whole)


def test_a_cache_that_cannot_be_written_costs_only_a_warning(weights, cache, caplog):
    cache.write_text("a file where the folder should be")
    assert isinstance(small(weights).run, OnnxRunner)
    assert "Set RSR_CACHE" in caplog.text


def test_a_copy_that_disagrees_with_torch_is_not_used(weights, cache, caplog, monkeypatch):
    monkeypatch.setattr(OnnxRunner, "_run", lambda self, x: np.ones((len(x), self.dimension)))
    assert not isinstance(small(weights).run, OnnxRunner)
    assert "runs in torch" in caplog.text and not list(cache.glob("onnx/*"))


def test_a_gpu_is_chosen_where_torch_sees_one(monkeypatch):
    import torch

    for cuda, mps, expected in [(1, 1, "cuda"), (0, 1, "mps"), (0, 0, "cpu")]:
        monkeypatch.setattr(torch.cuda, "is_available", lambda present=cuda: present)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda present=mps: present)
        assert _inference.resolve_device("auto") == expected
    with pytest.raises(UsageError, match="no device cuda:1"):
        _inference.resolve_device("cuda:1")


def test_a_batch_too_large_for_the_device_is_halved(weights, monkeypatch):
    import torch

    encoder = small(weights, device="torch-cpu")
    expected, module = embedded(encoder, SCENES[:5]), encoder.run._module

    def cramped(batch):
        if len(batch) > 2:
            raise torch.OutOfMemoryError
        return module(batch)

    monkeypatch.setattr(encoder.run, "_module", cramped)
    np.testing.assert_allclose(embedded(encoder, SCENES[:5]), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("prithvi-100", {}, "Did you mean 'prithvi-100m'"),
        ("timm:resnet_18", {}, "Did you mean 'resnet18'"),
        ("timm:resnet18.nonsense", {}, "timm has no model"),
        ("timm:hf-hub:someone/something", {}, "timm has no model"),
        (None, {"device": "gpu"}, "Unknown device"),
        (None, {"rgb_recipe": "mine"}, "ibm or dataset"),
        ("efficientnet-lite0", {"input_size": 0}, "from 32"),
    ],
)
def test_misuse(name, options, message):
    with pytest.raises(UsageError, match=message):
        load_encoder(name, **options)
