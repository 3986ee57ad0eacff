"""Scenes, checkpoints and bundles for the tests of encoders. Torch is imported on first use."""

import json
import os
import subprocess
import sys

import numpy as np
from click.testing import CliRunner
from PIL import Image

from rsretrieval import Catalog
from rsretrieval.cli import main
from rsretrieval.datasets import Pixels
from rsretrieval.features import embed, load_encoder

RGB = ("red", "green", "blue")
SIX = (*RGB, "nir_narrow", "swir1", "swir2")


def landscape(seed, bands=3, side=64):
    """Whole numbers from 0 to 255 with a tint, patches, stripes and grain of the seed's own."""
    # The legacy generator's stream is frozen, and a test pins an embedding of this.
    random = np.random.RandomState(seed)
    y, x = np.mgrid[:side, :side] / side
    angle, waves = random.uniform(0, np.pi), random.uniform(4, 60)
    stripes = np.sin(waves * (x * np.cos(angle) + y * np.sin(angle))) * random.uniform(5, 40)
    cells = random.randint(2, 9)
    patches = random.normal(0, 20, (bands, cells, cells))[
        :, *(cells * np.stack([y, x])).astype(int)
    ]
    grain = random.normal(0, random.uniform(1, 12), (bands, side, side))
    values = random.uniform(60, 190, (bands, 1, 1)) + stripes + patches + grain
    return values.clip(0, 255).round().astype(np.float32)


def picture(seed, side=64):
    return Pixels(landscape(seed, side=side), RGB, "picture")


def multispectral(seed, bands=SIX, side=64, units="reflectance"):
    return Pixels(landscape(seed, len(bands), side) * 20, tuple(bands), units)


def embedded(encoder, scenes):
    return encoder.encode([encoder.prepare(scene) for scene in scenes])


def write_pictures(folder, count):
    folder.mkdir(parents=True)
    paths = [folder / f"{seed:03}.png" for seed in range(count)]
    for seed, path in enumerate(paths):
        Image.fromarray(landscape(seed).astype(np.uint8).transpose(1, 2, 0)).save(path)
    return paths


def build_index(folder, model, count=40):
    """Gives the index, and its pictures, whose names are their ids."""
    pictures = write_pictures(folder / "pictures", count)
    embed(folder / "pictures", folder / "features", model=model, progress=False)
    Catalog.build(folder / "features", folder / "scenes.rsr", layout="forest").close()
    return folder / "scenes.rsr", pictures


def network_bundle(folder, *options):
    """A small EfficientNet-Lite0 bundle, and its pictures. Making it needs the models extra."""
    index, pictures = build_index(folder, load_encoder("efficientnet-lite0", input_size=64))
    result = command("export", index, "-o", folder / "bundle", *options)
    assert result.exit_code == 0, result.output
    return folder / "bundle", pictures


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def command_without_torch(*arguments, **environment):
    """The CLI in a process to which the libraries of the models extra look uninstalled."""
    hidden = ("torch", "terratorch", "timm", "huggingface_hub")
    program = (
        f"import sys; sys.modules.update(dict.fromkeys({hidden}))\n"
        "from rsretrieval.cli import main; main()"
    )
    return subprocess.run(
        [sys.executable, "-c", program, *map(str, arguments)],
        env=os.environ | {name: str(value) for name, value in environment.items()},
        capture_output=True,
        text=True,
    )


def hit_ids(process):
    assert process.returncode == 0, process.stderr
    return [hit["id"] for hit in json.loads(process.stdout)[0]["hits"]]


def prithvi_tensors(width, *, frames, located=False, seed=0):
    """Random weights under the released encoder's names, with none at its initial value."""
    import torch

    shapes = {
        "cls_token": (1, 1, width),
        "pos_embed": (1, 196 * frames + 1, width),
        "patch_embed.proj.weight": (width, 6, 1, 16, 16),
        "patch_embed.proj.bias": (width,),
    }
    layers = {
        "norm1": (width,),
        "attn.qkv": (3 * width, width),
        "attn.proj": (width, width),
        "norm2": (width,),
        "mlp.fc1": (4 * width, width),
        "mlp.fc2": (width, 4 * width),
    }
    blocks = {f"blocks.{n}.{name}": shape for n in range(12) for name, shape in layers.items()}
    for name, shape in (blocks | {"norm": (width,)}).items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    if located:
        shapes |= {"temporal_embed_enc.scale": (1,), "location_embed_enc.scale": (1,)}
    generator = torch.Generator().manual_seed(seed)
    return {
        name: 0.02 * torch.randn(shape, generator=generator)
        + (len(shape) == 1 and name.endswith("weight"))
        for name, shape in shapes.items()
    }


def one_torch_thread():
    """Torch's threads spin while they wait, which costs minutes where tests share the cores."""
    import torch

    torch.set_num_threads(1)


def save(content, path):
    import torch

    torch.save(content, path)
    return path
