"""Prithvi's throughput beside plain terratorch's, builtin's, and the cost of a search process.

    python -m benchmarks.encoders EUROSAT_RGB [--weights Prithvi_EO_V1_100M.pt]

Without --weights it writes a full-size checkpoint of random weights. These cost the same time and
memory as the released ones, and say nothing about retrieval.
"""

import argparse
import os
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common.process import measure
from benchmarks.common.report import Target, markdown_table, report
from rsretrieval import Catalog
from rsretrieval.datasets import Dataset, open_dataset
from rsretrieval.datasets.pixels import read_pixels
from rsretrieval.features import embed, load_encoder

_CLI = (sys.executable, "-m", "rsretrieval")
_ARCHITECTURE = "prithvi_eo_v1_100"
_INDEXED = 24  # scenes in the Prithvi index
_TIMED = 8  # scenes in a round
_ROUNDS = 4
_SEARCHES = 5


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("images", type=Path, help="a folder of 64 px tiles, such as EuroSAT RGB")
    parser.add_argument("--weights", type=Path, help="a Prithvi-100M checkpoint")
    parser.add_argument("--output", type=Path, default=Path("encoders.json"))
    options = parser.parse_args(arguments)

    dataset = open_dataset(options.images)
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["RSR_CACHE"] = str(Path(scratch, "cache"))
        builtin = _builtin(dataset, Path(scratch))
        prithvi = _prithvi(dataset, options.weights, Path(scratch))

    rates = prithvi["scenes_per_second"]
    plain = max(rate for name, rate in rates.items() if name.startswith("terratorch"))
    searches = {"builtin": builtin["search"], **prithvi["search"]}
    print(markdown_table(["Prithvi-100M", "Scenes a second"], rates.items()), end="\n\n")
    rows = [(name, used["seconds"], used["peak_mb"]) for name, used in searches.items()]
    print(markdown_table(["Search process", "Seconds", "Peak MB"], rows), end="\n\n")
    targets = [
        Target("Prithvi float / terratorch", rates["float"] / plain, at_least=1.2),
        Target("Prithvi int8 / terratorch", rates["int8"] / plain, at_least=1.7),
        Target("Search, int8 Prithvi", searches["int8"]["peak_mb"], at_most=300, unit="MB"),
        Target("Search, builtin", searches["builtin"]["peak_mb"], at_most=150, unit="MB"),
        Target("Search, builtin", searches["builtin"]["seconds"], at_most=1, unit="s"),
        Target("Embed, builtin", builtin["tiles_per_second"], at_least=500, unit="tiles/s"),
    ]
    return 0 if report(options.output, {"builtin": builtin, "prithvi": prithvi}, targets) else 1


def _builtin(dataset: Dataset, scratch: Path) -> dict[str, Any]:
    features, index = scratch / "builtin.features", scratch / "builtin.rsr"
    job = measure([*_CLI, "embed", dataset.root, "-o", features, "--model", "builtin"])
    with Catalog.build(features, index) as catalog:
        tiles = len(catalog)
    search = _search(index, dataset[0].path, _SEARCHES)
    return {"tiles": tiles, "tiles_per_second": tiles / job.seconds, "search": search}


def _prithvi(dataset: Dataset, given: Path | None, scratch: Path) -> dict[str, Any]:
    weights = given or _random_checkpoint(scratch / "random.pt")
    images, index, bundle = scratch / "images", scratch / "prithvi.rsr", scratch / "bundle"
    images.mkdir()
    paths = [scene.path for scene in dataset[:: max(1, len(dataset) // _INDEXED)][:_INDEXED]]
    for number, path in enumerate(paths):
        shutil.copy(path, images / f"{number}{Path(path).suffix}")

    model = load_encoder("prithvi-100m", weights=weights, device="cpu")
    embed(images, scratch / "prithvi.features", model=model, progress=False)
    with Catalog.build(scratch / "prithvi.features", index) as catalog:
        agreement = catalog.export(bundle, int8=True, min_agreement=0)
    searches = {"float": _search(index, paths[0], 1), "int8": _search(bundle, paths[0], 3)}

    scenes = [read_pixels(path) for path in paths[:_TIMED]]
    encoder = model.bind(scenes)
    batch = np.stack([encoder.prepare(scene) for scene in scenes])
    terratorch = _plain_terratorch(weights)
    with Catalog.open(bundle) as exported:
        runs: dict[str, Callable[[], object]] = {
            "terratorch, one at a time": lambda: [terratorch(scene[None]) for scene in batch],
            "terratorch, in a batch": partial(terratorch, batch),
            "float": partial(encoder.encode, batch),
            "int8": partial(exported._encoder().encode, batch),
        }
        seconds = _in_turns(runs)
    return {
        "weights": "given" if given else "random",
        "scenes_per_second": {name: len(batch) / taken for name, taken in seconds.items()},
        "search": searches,
        "int8_megabytes": (bundle / "encoder.onnx").stat().st_size / 1e6,
        "int8_agreement": agreement and agreement._asdict(),
    }


def _random_checkpoint(path: Path) -> Path:
    import torch
    from terratorch.registry import BACKBONE_REGISTRY

    torch.manual_seed(0)
    tensors = BACKBONE_REGISTRY.build(_ARCHITECTURE, num_frames=3).state_dict()
    # Biases start as zeros, which an exporter would leave out.
    torch.save({name: t + 0.01 * torch.randn_like(t) for name, t in tensors.items()}, path)
    return path


def _plain_terratorch(weights: Path) -> Callable[[Any], Any]:
    import torch
    from terratorch.registry import BACKBONE_REGISTRY

    model = BACKBONE_REGISTRY.build(
        _ARCHITECTURE, pretrained=True, ckpt_path=str(weights), num_frames=1
    ).eval()

    def forward(batch: Any) -> Any:
        with torch.inference_mode():
            return model(torch.from_numpy(batch))[-1][:, 1:].mean(dim=1)

    return forward


def _in_turns(runs: dict[str, Callable[[], object]]) -> dict[str, float]:
    """Median seconds. Taking turns spreads the machine's drift over all, and the first warms up."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(_ROUNDS):
        for name, run in runs.items():
            start = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(taken[1:]) for name, taken in times.items()}


def _search(index: Path, image: str, repeats: int) -> dict[str, float]:
    """From the interpreter's start to the printed hits."""
    runs = [measure([*_CLI, "search", index, image]) for _ in range(repeats)]
    return {
        "seconds": statistics.median(run.seconds for run in runs),
        "peak_mb": max(run.peak_mb for run in runs),
    }


if __name__ == "__main__":
    sys.exit(main())
