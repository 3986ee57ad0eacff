"""How good the hits of `builtin` and `lite` are, and what `--learn` adds, on labelled imagery.

Each argument is a folder of class folders. With `:N` after it, every Nth file is taken.
"""

import argparse
import io
import random
import shutil
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import mean
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image, ImageEnhance, ImageOps

from benchmarks.common.process import measure
from benchmarks.common.report import Target, markdown_table, report
from rsretrieval import Catalog
from rsretrieval.features.embeddings import open_features

_CLI = (sys.executable, "-m", "rsretrieval")
_MODELS = ("builtin", "lite")
_K, _ALTERED, _SEARCHES, _DRAWS = 10, 300, 5, 3
_LABELLED = 0.3
# The least precision and the least gain from labels, where the sets are these.
_LEAST = {"eurosat_rgb": (0.88, 0.06), "ucmerced": (0.87, 0.09)}


def _central_half(image: Image.Image) -> Image.Image:
    width, height = image.size
    return image.crop((width // 4, height // 4, width - width // 4, height - height // 4))


# What is done to the picture, and how it is saved. Pillow's JPEG quality is 75.
ALTERATIONS: dict[str, tuple[Callable[[Image.Image], Image.Image], str]] = {
    "quarter turn": (lambda image: image.transpose(Image.Transpose.ROTATE_90), "png"),
    "flip": (ImageOps.mirror, "png"),
    "JPEG at 75": (lambda image: image, "jpeg"),
    "20% less light": (lambda image: ImageEnhance.Brightness(image).enhance(0.8), "png"),
    "central half": (_central_half, "png"),
}


def write_manifest(images: Path, every: int, path: Path) -> Path:
    files = sorted(images.absolute().glob("*/*"))[::every]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(["path,label", *(f'"{f}",{f.parent.name}' for f in files)]))
    return path


def sources_found(catalog: Catalog) -> dict[str, float]:
    """For each alteration, the share of altered pictures whose source comes first."""
    scenes = random.Random(0).sample(list(catalog.scenes()), min(_ALTERED, len(catalog)))
    shares = {}
    for name, (alter, kind) in ALTERATIONS.items():
        found = []
        for scene in scenes:
            alter(Image.open(scene.path).convert("RGB")).save(buffer := io.BytesIO(), kind)
            found.append(catalog.search(buffer.getvalue(), 1)[0].id == scene.id)
        shares[name] = mean(found)
    return shares


class Learning:
    """Hides some of a collection's labels, and scores the scenes whose labels were hidden."""

    def __init__(self, features: Path, home: Path) -> None:
        stored = open_features(features)
        self._vectors, self._home = stored.vectors(home), home
        self._labels: list[str] = pa.Table.from_batches(stored.records(home))["label"].to_pylist()

    def gain(self, seed: int, hidden_classes: Iterable[str] = ()) -> float:
        """Among the unlabelled scenes; or, given classes that get no labels, of their scenes."""
        draw, hidden = random.Random(seed), set(hidden_classes)
        given = [
            label if draw.random() < _LABELLED and label not in hidden else None
            for label in self._labels
        ]
        column = pa.FixedSizeListArray.from_arrays(self._vectors.ravel(), self._vectors.shape[1])
        columns = {"id": list(map(str, range(len(given)))), "label": given, "embedding": column}
        pq.write_table(pa.table(columns), table := self._home / "some-labels.parquet")
        rows = [
            row
            for row, label in enumerate(self._labels)
            if given[row] is None and (label in hidden or not hidden)
        ]
        return self._precision(table, rows, True) - self._precision(table, rows, False)

    def _precision(self, table: Path, rows: list[int], learn: bool) -> float:
        with Catalog.build(table, table.with_suffix(".rsr"), learn=learn) as catalog:
            found = catalog.search_many(self._vectors[rows], _K + 1, where={"label": None})
        others = (
            [int(h.id) for h in hits if int(h.id) != row]
            for row, hits in zip(rows, found, strict=True)
        )
        pairs = zip(rows, others, strict=True)
        return mean(
            self._labels[hit] == self._labels[row] for row, hits in pairs for hit in hits[:_K]
        )

    def figures(self) -> dict[str, float]:
        classes = sorted(set(self._labels))
        return {
            "gain from 30% of the labels": mean(map(self.gain, range(_DRAWS))),
            "gain of classes without labels": mean(
                self.gain(seed, classes[seed::_DRAWS]) for seed in range(_DRAWS)
            ),
        }


def measure_model(manifest: Path, model: str, learn: bool) -> dict[str, Any]:
    features, index = manifest.with_name(model), manifest.with_name(f"{model}.rsr")
    shutil.rmtree(features, ignore_errors=True)  # so that the job is timed whole
    job = measure([*_CLI, "embed", manifest, "-o", features, "--model", model])
    with Catalog.build(features, index) as catalog:
        scores, image = catalog.evaluate(_K), next(catalog.scenes()).path
        searches = [measure([*_CLI, "search", index, image]) for _ in range(_SEARCHES)]
        figures = {
            "precision@10": scores.overall and scores.overall.precision,
            "mAP@10": scores.overall and scores.overall.map,
            "recall@10": scores.recall,
            "scenes a second": len(catalog) / job.seconds,
            "search, s": sorted(search.seconds for search in searches)[_SEARCHES // 2],
            "search, MB": max(search.peak_mb for search in searches),
        }
        if catalog.info()["encoder"]["units"] == "picture":
            figures |= sources_found(catalog)
    return figures | (Learning(features, manifest.parent).figures() if learn else {})


def targets_of(name: str, builtin: dict[str, Any], lite: dict[str, Any]) -> list[Target]:
    rate = lite["scenes a second"] / builtin["scenes a second"]
    targets = [
        Target(f"{name}: lite's rate over builtin's", rate, at_least=0.3, aim=0.5),
        Target(f"{name}: a search process", lite["search, s"], at_most=1, unit="s"),
        Target(f"{name}: a search process", lite["search, MB"], at_most=200, unit="MB"),
    ]
    least: dict[str, float] = {}
    if name in _LEAST:
        least = dict(
            zip(("precision@10", "gain from 30% of the labels"), _LEAST[name], strict=True)
        )
        least["gain of classes without labels"] = -0.03
    if name == "ucmerced":
        least |= dict.fromkeys(ALTERATIONS, 0.97) | {"central half": 0.65}
    return targets + [Target(f"{name}: {key}", lite[key], at_least=least[key]) for key in least]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", metavar="FOLDER[:N]")
    parser.add_argument("--work", type=Path, required=True, help="for embeddings and indexes")
    parser.add_argument("--output", type=Path, default=Path("retrieval.json"))
    given = parser.parse_args()
    results, targets = {}, []
    for text in given.sets:
        folder, _, every = text.partition(":")
        name = Path(folder).name
        manifest = write_manifest(Path(folder), int(every or 1), given.work / name / "scenes.csv")
        learn = len(manifest.read_text().splitlines()) > 1000
        results[name] = own = {model: measure_model(manifest, model, learn) for model in _MODELS}
        rows = [[key, *(figures[key] for figures in own.values())] for key in own["lite"]]
        print(markdown_table([name, *own], rows), end="\n\n", flush=True)
        targets += targets_of(name, *own.values())
    return 0 if report(given.output, results, targets) else 1


if __name__ == "__main__":
    sys.exit(main())
