"""The real loading path, on checkpoints written here. Random weights say nothing of quality."""

import argparse
import os
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from rsretrieval import InputError, UsageError
from rsretrieval.features import load_encoder
from rsretrieval.features.encoders._exporter import quantise
from rsretrieval.features.encoders._networks import NETWORKS
from rsretrieval.features.encoders._onnx import OnnxRunner
from support.encoders import (
    embedded,
    multispectral,
    one_torch_thread,
    picture,
    prithvi_tensors,
    save,
)

TINY = "prithvi-eo-2.0-tiny-tl"

setup_module = one_torch_thread


def by_terratorch(architecture, checkpoint, inputs, **options):
    import torch
    from terratorch.registry import BACKBONE_REGISTRY

    model = BACKBONE_REGISTRY.build(
        architecture, pretrained=True, ckpt_path=str(checkpoint), num_frames=1, **options
    )
    with torch.no_grad():
        return model.eval()(torch.from_numpy(np.stack(inputs)))[-1][:, 1:].mean(dim=1).numpy()


def load_tiny(content, folder):
    weights = save(content, folder / "weights.pt")
    return load_encoder(TINY, weights=weights, input_size=32, device="torch-cpu")


@pytest.fixture(scope="module")
def tiny():
    return prithvi_tensors(192, frames=1, located=True)


def test_the_full_model_agrees_with_terratorch(tmp_path, monkeypatch):
    import torch

    monkeypatch.setenv("RSR_CACHE", str(tmp_path / "cache"))
    tensors = prithvi_tensors(768, frames=3)
    assert sum(t.numel() for name, t in tensors.items() if name != "pos_embed") == 86_237_184
    decoder = {"mask_token": torch.zeros(1, 1, 512), "decoder_embed.bias": torch.zeros(512)}
    old_layout = save(tensors | decoder, tmp_path / "Prithvi_100M.pt")
    del tensors

    model = load_encoder(weights=old_layout, device="cpu")
    inputs, found = [], []
    for scene in (picture(0), multispectral(1, side=224)):
        encoder = model.bind([scene])
        inputs.append(encoder.prepare(scene))
        found.append(encoder.encode(inputs[-1:])[0])
    assert (encoder.name, encoder.dimension) == ("prithvi-100m", 768)
    assert isinstance(encoder.run, OnnxRunner)
    as_trained = partial(torch.nn.LayerNorm, eps=1e-6)
    expected = by_terratorch("prithvi_eo_v1_100", old_layout, inputs, norm_layer=as_trained)
    np.testing.assert_allclose(found, expected, atol=2e-5)
    assert np.abs(expected[0] - expected[1]).max() > 0.5

    for large in [old_layout, *tmp_path.glob("cache/onnx/*")]:
        large.unlink()


def test_version_2_agrees_with_terratorch_in_float_and_in_int8(tiny, tmp_path):
    checkpoint = save({f"encoder.{name}": t for name, t in tiny.items()}, tmp_path / "new.pt")
    scenes = [multispectral(seed) for seed in range(3)]
    encoder = load_encoder(TINY, weights=checkpoint, device="torch-cpu").bind(scenes)
    inputs = np.stack([encoder.prepare(scene) for scene in scenes])
    expected = by_terratorch("prithvi_eo_v2_tiny_tl", checkpoint, inputs)
    np.testing.assert_allclose(encoder.encode(inputs), expected, atol=2e-5)

    graph = encoder.run.to_onnx()
    small = quantise(graph)
    assert len(small) < 0.33 * len(graph)
    int8 = OnnxRunner(small, bulk=True)
    together = int8(inputs)
    assert np.linalg.norm(together - expected) < 0.02 * np.linalg.norm(expected)
    np.testing.assert_array_equal(int8(inputs[1:2]), together[1:2])


def test_every_layout_of_a_checkpoint_gives_the_same_embeddings(tiny, tmp_path):
    from safetensors.torch import save_file

    def prefixed(prefix):
        return {prefix + name: tensor for name, tensor in tiny.items()}

    layouts = [
        tiny,
        prefixed("encoder.") | {"decoder.decoder_norm.bias": tiny["norm.bias"]},
        {"model": tiny, "epoch": 3, "args": argparse.Namespace(rate=0.1)},
        {"state_dict": prefixed("model.encoder._timm_module.")},
        prefixed("module."),
    ]
    models = [load_tiny(layout, tmp_path) for layout in layouts]
    save_file(tiny, tmp_path / "without-suffix")
    models += [
        load_encoder(TINY, weights=tmp_path / "without-suffix", input_size=32, device="torch-cpu")
    ]
    first, *others = (embedded(model.bind([picture(0)]), [picture(0)]) for model in models)
    for other in others:
        np.testing.assert_array_equal(other, first)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: {"blocks.7.mlp.fc2.bias": None}, r"1 of 151 tensors are missing \(blocks.7"),
        (lambda t: {"cls_token": None}, r"missing \(cls_token"),
        (lambda t: {"patch_embed.proj.weight": t["patch_embed.proj.weight"][:, :3]}, "shape"),
        (lambda t: {"blocks.12.norm1.bias": t["norm.bias"]}, "layers that this network lacks"),
        (lambda t: {"norm.bias": t["norm.bias"] / 0}, "NaN or infinity"),
        (lambda t: {"temporal_embed_enc.scale": None}, "missing"),  # as in a version 1 file
    ],
)
def test_no_tensor_can_stay_random(tiny, tmp_path, change, message):
    tensors = {name: t for name, t in (tiny | change(tiny)).items() if t is not None}
    with pytest.raises(InputError, match=message):
        load_tiny(tensors, tmp_path)


@pytest.mark.parametrize("marks", [{"frames": 4}, {"frames": 1, "located": True}])
def test_version_2_weights_are_refused_under_the_version_1_name(tmp_path, marks):
    checkpoint = save(prithvi_tensors(16, **marks), tmp_path / "v2.pt")
    with pytest.raises(InputError, match=r"--model prithvi-eo-2\.0"):
        load_encoder("prithvi-100m", weights=checkpoint)


class RunsCode:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return os.mkdir, (str(self.marker),)


def test_code_in_a_checkpoint_is_not_run(tiny, tmp_path):
    with pytest.raises(InputError, match="could run any code"):
        load_tiny(tiny | {"extra": RunsCode(tmp_path / "ran")}, tmp_path)
    assert not (tmp_path / "ran").exists()


def test_files_that_are_no_checkpoint_are_named(tiny, tmp_path):
    whole = save(tiny, tmp_path / "weights.pt").read_bytes()
    contents = {
        b"": "damaged",
        whole[: len(whole) // 2]: "damaged",
        b"<!doctype html><title>Sign in</title>": "damaged",
        b"version https://git-lfs.github.com/spec/v1\n": "Git LFS pointer",
        save([1, 2], tmp_path / "list.pt").read_bytes(): "no named tensors",
    }
    for content, message in contents.items():
        (tmp_path / "weights.pt").write_bytes(content)
        with pytest.raises(InputError, match=rf"weights\.pt.*{message}"):
            load_encoder(weights=tmp_path / "weights.pt")


def test_an_input_size_that_would_lose_the_border_is_refused():
    with pytest.raises(UsageError, match="multiple of 16"):
        load_encoder("prithvi-100m", input_size=100)


@pytest.mark.parametrize("name", [name for name in NETWORKS if name.startswith("prithvi")])
def test_our_table_matches_terratorchs(name):
    from terratorch.models.backbones.prithvi_vit import pretrained_weights, prithvi_cfgs

    network = NETWORKS[name]
    config, hub = prithvi_cfgs[network.architecture], pretrained_weights[network.architecture]
    assert (network.hub_repo, network.hub_files[0]) == (hub["hf_hub_id"], hub["hf_hub_filename"])
    assert (network.dimension, network.patch) == (config["embed_dim"], config["patch_size"][-1])
    np.testing.assert_allclose([network.mean, network.std], [config["mean"], config["std"]], 0, 0.5)


@pytest.mark.skipif(
    "RSR_PRITHVI_WEIGHTS" not in os.environ,
    reason="needs the released Prithvi-100M checkpoint: set RSR_PRITHVI_WEIGHTS",
)
def test_the_released_weights(unpacked):
    from rsretrieval.datasets.pixels import ReadOptions, read_pixels

    checkpoint = Path(os.environ["RSR_PRITHVI_WEIGHTS"])
    paths = sorted(unpacked("eurosat_ms").glob("*/*.tif"))
    scenes = [read_pixels(str(path), None, ReadOptions(sensor="eurosat")) for path in paths]
    encoder = load_encoder("prithvi-100m", weights=checkpoint).bind(scenes)
    vectors = embedded(encoder, scenes)

    inputs = [encoder.prepare(scene) for scene in scenes[:4]]
    expected = by_terratorch("prithvi_eo_v1_100", checkpoint, inputs)
    assert np.linalg.norm(vectors[:4] - expected) < 0.02 * np.linalg.norm(expected)

    labels = np.array([path.parent.name for path in paths])
    distances = np.linalg.norm(vectors[:, None] - vectors, axis=2)
    np.fill_diagonal(distances, np.inf)
    assert (labels[distances.argmin(axis=1)] == labels).mean() > 0.5  # chance is 0.1
