"""The extraction job: its throughput, the cost of its safeguards, and its memory.

    python -m benchmarks.extraction IMAGES [--only PART ...] [--model NAME --weights FILE]

The default network is the fastest that we offer, and so the hardest to keep fed.
"""

import argparse
import csv
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.common.process import measure
from benchmarks.common.report import Target, report
from rsretrieval.datasets import Dataset, open_dataset
from rsretrieval.datasets.pixels import read_pixels
from rsretrieval.features import embed, load_encoder
from rsretrieval.features._samples import sample_pixels
from rsretrieval.features.encoders import Model

ROUNDS = 3
MOST_IMAGES = 30_000
PARTS = ("throughput", "safeguards", "memory")


def timed(work: Callable[[], object]) -> dict[str, float]:
    start, cpu = time.perf_counter(), time.process_time()
    work()
    return {"seconds": time.perf_counter() - start, "cpu_seconds": time.process_time() - cpu}


def throughput(dataset: Dataset, model: Model, seconds: float, scratch: Path) -> dict[str, Any]:
    """Rounds of the network alone on one prepared batch, then the whole job on as many images."""
    encoder = model.bind(sample_pixels(dataset, model.max_side))
    batch = [
        encoder.prepare(read_pixels(scene.path, scene.window, dataset.read_options, model.max_side))
        for scene in dataset[: encoder.batch_size]
    ]

    def bare(batches: int) -> None:
        for _ in range(batches):
            encoder.encode(batch)

    bare(1)
    batches = round(seconds / timed(partial(bare, 1))["seconds"])
    batches = min(max(batches, 4), len(dataset) // len(batch))
    count = batches * len(batch)
    scenes = dataset[:: len(dataset) // count][:count]
    rounds = []
    for number in range(ROUNDS):
        job = partial(
            embed, scenes, scratch / f"{number}", model=model, strict=True, progress=False
        )
        rounds.append({"bare": timed(partial(bare, batches)), "job": timed(job)})
    rates = {
        f"{name}_images_a_second": count / statistics.median(r[name]["seconds"] for r in rounds)
        for name in ("bare", "job")
    }
    ratio = statistics.median(r["bare"]["seconds"] / r["job"]["seconds"] for r in rounds)
    return {"model": model.name, "images": count, "ratio": ratio, **rates, "rounds": rounds}


def safeguards(scenes: Dataset, scratch: Path) -> dict[str, float]:
    """Seconds of whole `embed` processes with builtin, which is so fast that it hides nothing."""
    for scene in scenes:
        (scratch / "images" / scene.id).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(scene.path, scratch / "images" / scene.id)

    def seconds(source: str, output: str, *flags: str, isolate: str = "1") -> float:
        command = [sys.executable, "-m", "rsretrieval", "embed", "--model", "builtin", *flags]
        places: list[str | Path] = [scratch / source, "-o", scratch / output]
        return measure([*command, *places], env={"RSR_ISOLATE": isolate}).seconds

    turns = [
        [seconds("images", f"{mode}-{n}", isolate=mode) for mode in "10"] for n in range(ROUNDS)
    ]
    shutil.copytree(scratch / "images", scratch / "copy", copy_function=shutil.copy)
    return {
        "images": len(scenes),
        "with_helper": statistics.median(turn[0] for turn in turns),
        "without_helper": statistics.median(turn[1] for turn in turns),
        "unchanged": seconds("images", "1-0"),
        "full_check": seconds("images", "1-0", "--full-check"),
        "copied": seconds("copy", "1-0"),
    }


def memory(scenes: Dataset, scratch: Path) -> dict[str, float]:
    """The whole `embed` process with builtin, whose own memory hides the least."""
    manifest = scratch / f"{len(scenes)}.csv"
    with manifest.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["path"], *([scene.path] for scene in scenes)])
    command = [sys.executable, "-m", "rsretrieval", "embed", "--model", "builtin", "--strict"]
    usage = measure([*command, manifest, "-o", scratch / f"features-{len(scenes)}"])
    return {
        "images": len(scenes),
        "peak_mb": usage.peak_mb,
        "private_mb": usage.private_mb,
        "images_a_second": len(scenes) / usage.seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("images", type=Path, help="a folder of many small images, such as EuroSAT")
    parser.add_argument("--network-images", type=Path, help="other images for the network's part")
    parser.add_argument("--model", default="efficientnet-lite0")
    parser.add_argument("--weights", type=Path)
    parser.add_argument("--seconds", type=float, default=12, help="of the bare network, a round")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--output", type=Path, default=Path("extraction.json"))
    arguments = parser.parse_args()

    images = open_dataset(arguments.images)[:MOST_IMAGES]
    results: dict[str, Any] = {}
    targets = []
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        if "throughput" in arguments.only:
            scenes = open_dataset(arguments.network_images) if arguments.network_images else images
            model = load_encoder(arguments.model, weights=arguments.weights)
            speed = results["throughput"] = throughput(scenes, model, arguments.seconds, scratch)
            name = f"Throughput of the job over bare {model.name}"
            targets.append(Target(name, speed["ratio"], at_least=0.9))
        if "safeguards" in arguments.only:
            times = results["safeguards"] = safeguards(images[::10], scratch)
            helper, copy = (
                times["with_helper"] / times[key] for key in ("without_helper", "copied")
            )
            targets.append(
                Target("Time with the helper process over without", helper, at_most=1.05)
            )
            targets.append(Target("Time to embed over time to recognise a copy", copy, at_least=2))
        if "memory" in arguments.only:
            few, many = results["memory"] = [
                memory(part, scratch) for part in (images[::10], images)
            ]
            name = f"Peak memory at {many['images']:,} images over that at {few['images']:,}"
            targets.append(Target(name, many["peak_mb"] / few["peak_mb"], at_most=1.2))
    report(arguments.output, results, targets)


if __name__ == "__main__":
    main()
