"""Recall and precision of `duplicates` on altered copies that are planted in real imagery.

Each copy has a source of its own, drawn at random from all classes, featureless ones included.
A copy is found if it is in one group with its source. Precision is the share of grouped scenes
that have the source of their group's first scene, so a dataset's own duplicates count against it.
"""

import argparse
import random
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from PIL import Image, ImageEnhance, ImageOps

from benchmarks.common.report import Target, markdown_table, report
from rsretrieval import Catalog
from rsretrieval.features import embed


def cropped(image: Image.Image, left: int, top: int, right: int, bottom: int) -> Image.Image:
    return image.crop((left, top, image.width - right, image.height - bottom))


# What is done to the picture, and how it is saved. Pillow's JPEG quality is 75.
ALTERATIONS: dict[str, tuple[Callable[[Image.Image], Image.Image], str]] = {
    "exact": (lambda image: image, "png"),
    "flipped": (ImageOps.mirror, "png"),
    "quarter turn": (lambda image: image.transpose(Image.Transpose.ROTATE_90), "png"),
    "10% brighter": (lambda image: ImageEnhance.Brightness(image).enhance(1.1), "png"),
    "JPEG at 75": (lambda image: image, "jpg"),
    "half size": (lambda image: image.resize((image.width // 2, image.height // 2)), "png"),
    "8 px off all sides": (lambda image: cropped(image, 8, 8, 8, 8), "png"),
    "8 px off two sides": (lambda image: cropped(image, 8, 8, 0, 0), "png"),
    "cropped, flipped, resized, JPEG": (
        lambda image: ImageOps.flip(cropped(image, 4, 4, 4, 4)).resize(image.size),
        "jpg",
    ),
}


def plant(
    originals: list[Path], folder: Path, copies: int, seed: int
) -> dict[str, tuple[str, str]]:
    """Write the originals and the copies. Returns each copy's id with its kind and source."""
    names = [f"{path.parent.name}/{path.name}" for path in originals]
    for name, path in zip(names, originals, strict=True):
        if not (folder / name).exists():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, folder / name)
    (folder / "copies").mkdir(exist_ok=True)
    sources = random.Random(seed).sample(names, copies * len(ALTERATIONS))
    planted = {}
    for position, (kind, (alter, suffix)) in enumerate(ALTERATIONS.items()):
        for number in range(position * copies, (position + 1) * copies):
            planted[name := f"copies/{number}.{suffix}"] = kind, sources[number]
            if not (folder / name).exists():
                alter(Image.open(folder / sources[number]).convert("RGB")).save(folder / name)
    return planted


def measure(catalog: Catalog, planted: dict[str, tuple[str, str]]) -> dict[str, Any]:
    start = time.process_time()
    groups = [[hit.id for hit in group] for group in catalog.duplicates()]
    seconds = time.process_time() - start
    group_of = {name: number for number, group in enumerate(groups) for name in group}
    found: dict[str, list[bool]] = {kind: [] for kind in ALTERATIONS}
    for name, (kind, source) in planted.items():
        found[kind].append(group_of.get(name, -1) == group_of.get(source))

    def source_of(name: str) -> str:
        return planted[name][1] if name in planted else name

    pairs = [(first, other) for first, *others in groups for other in others]
    unplanted = [pair for pair in pairs if source_of(pair[0]) != source_of(pair[1])]
    return {
        "recall": {kind: sum(each) / len(each) for kind, each in found.items()},
        "precision": 1 - len(unplanted) / max(len(pairs), 1),
        "unplanted": unplanted,
        "cpu_ms_a_scene": 1000 * seconds / len(catalog),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="a folder of class folders")
    parser.add_argument("--work", type=Path, required=True, help="keeps imagery and embeddings")
    parser.add_argument("--every", type=int, default=1, help="take every nth file")
    parser.add_argument("--copies", type=int, default=50, help="of each kind")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--models", default="builtin,lite")
    parser.add_argument("--output", type=Path, default=Path("duplicates.json"))
    given = parser.parse_args()
    home = given.work / f"{given.images.name}-{given.every}-{given.copies}-{given.seed}"
    originals = sorted(given.images.glob("*/*"))[:: given.every]
    planted = plant(originals, home / "images", given.copies, given.seed)
    results, targets = {}, []
    for model in given.models.split(","):
        embed(home / "images", home / model, model=model)
        with Catalog.build(home / model, home / f"{model}.rsr") as catalog:
            results[model] = result = measure(catalog, planted)
        least = min(list(result["recall"].values())[:-1])  # the last kind is several at once
        targets.append(Target(f"{model}: least recall of one alteration", least, at_least=0.9))
        targets.append(Target(f"{model}: precision", result["precision"], at_least=0.95))
    rows = [[kind, *(each["recall"][kind] for each in results.values())] for kind in ALTERATIONS]
    rows += [["CPU ms a scene", *(each["cpu_ms_a_scene"] for each in results.values())]]
    print(markdown_table(["Copy", *results], rows), end="\n\n")
    sys.exit(not report(given.output, results, targets))


if __name__ == "__main__":
    main()
