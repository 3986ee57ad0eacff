"""How good the layers of `find` are, and what `find` and `suggest` cost in a large index.

quality: for each class of a folder of class folders, five random examples and then five rounds of
20 suggested marks, answered from the labels. F1 compares the layer with the class, marks included.
For a rare class, the class is thinned until it is 0.5% of the scenes.

scale: whole commands on an existing index, with examples and marks taken from its own vectors.
"""

import argparse
import random
import shutil
import sys
import tempfile
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np

from benchmarks.common.process import measure
from benchmarks.common.report import Target, markdown_table, report
from rsretrieval import Catalog
from rsretrieval.catalog import Marks
from rsretrieval.features import embed

EXAMPLES, ROUNDS, MARKS_A_ROUND = 5, 5, 20
RARE = 0.005
_LEAST_F1 = {"builtin": 0.91, "lite": 0.94}  # on every ninth tile of EuroSAT
Results = tuple[dict[str, Any], list[Target]]


def session(catalog: Catalog, wanted: set[str], seed: int) -> tuple[float, float]:
    """The layer's F1 from the examples alone, and after the rounds."""
    like, unlike = random.Random(seed).sample(sorted(wanted), EXAMPLES), list[str]()

    def f1() -> float:
        found = {hit.id for hit in catalog.find(like, unlike)}
        return 2 * len(found & wanted) / (len(found) + len(wanted))

    alone = f1()
    for _ in range(ROUNDS):
        for hit in catalog.suggest(like, unlike, MARKS_A_ROUND):
            (like if hit.id in wanted else unlike).append(hit.id)
    return alone, f1()


def sessions(index: Path, seeds: int, rare: bool) -> dict[str, list[float]]:
    classes: dict[str, list[str]] = {}
    with Catalog.open(index) as catalog:
        for scene in catalog.scenes():
            classes.setdefault(scene.label or "", []).append(scene.id)
    scores = {}
    for label, members in classes.items():
        with (
            tempfile.TemporaryDirectory() as home,
            Catalog.open(shutil.copy(index, home)) as catalog,
        ):
            if rare:
                kept = round((len(catalog) - len(members)) * RARE / (1 - RARE))
                random.Random(0).shuffle(members)
                catalog.remove(members[kept:])
                del members[kept:]
            runs = [session(catalog, set(members), seed) for seed in range(seeds)]
        scores[label] = [mean(each) for each in zip(*runs, strict=True)]
    return scores


def quality(given: argparse.Namespace) -> Results:
    home = given.work / f"{given.images.name}-{given.every}"
    home.mkdir(parents=True, exist_ok=True)
    files = sorted(given.images.absolute().glob("*/*"))[:: given.every]
    lines = ["path,label", *(f'"{file}",{file.parent.name}' for file in files)]
    (home / "scenes.csv").write_text("\n".join(lines))
    results, targets, rows = {}, [], []
    for model in given.models.split(","):
        embed(home / "scenes.csv", home / model, model=model)
        Catalog.build(home / model, home / f"{model}.rsr").close()
        results[model] = scores = sessions(home / f"{model}.rsr", given.seeds, given.rare)
        alone, marked = (mean(each) for each in zip(*scores.values(), strict=True))
        rows.append([model, alone, marked, min(after for _, after in scores.values())])
        if model in _LEAST_F1 and not given.rare:
            targets.append(
                Target(f"{model}: F1 after the rounds", marked, at_least=_LEAST_F1[model])
            )
    print(
        markdown_table(["Encoder", "Five examples", "After 100 marks", "Worst class"], rows), "\n"
    )
    return results, targets


_ROUND = """
import sys, time
from rsretrieval import Catalog
from rsretrieval.catalog import Marks
catalog, marks = Catalog.open(sys.argv[1]), Marks.read(sys.argv[2])
start = time.perf_counter()
ids = [hit.id for hit in catalog.suggest(marks=marks)]
print(time.perf_counter() - start)
"""


def scale(given: argparse.Namespace) -> Results:
    """The kind is the 1% of the scenes that lie furthest along one scene's direction."""
    with Catalog.open(given.index) as catalog, tempfile.TemporaryDirectory() as home:
        sample = catalog.select()[:: max(len(catalog) // 5000, 1)]
        vectors = catalog.vectors(sample)
        direction = vectors[0] - vectors.mean(axis=0)
        edge = np.quantile(vectors @ direction, 0.99)
        like = [hit.id for hit in sample[vectors @ direction > edge][:EXAMPLES]]
        unlike: list[str] = []
        for _ in range(ROUNDS):
            for hit in catalog.suggest(like, unlike, MARKS_A_ROUND):
                (like if catalog.vectors(hit)[0] @ direction > edge else unlike).append(hit.id)
        Marks(like, unlike).write(marks := Path(home, "marks.csv"))
        command = [sys.executable, "-m", "rsretrieval", "find", given.index, "--marks", marks]
        suggest = measure([sys.executable, "-c", _ROUND, given.index, marks])
        find = measure([*command, "-o", layer := Path(home, "layer.csv")])
        results = {"scenes": len(catalog), "found": len(layer.read_text().splitlines()) - 1}
    print(results)
    return results | {"suggest": suggest._asdict(), "find": find._asdict()}, [
        Target("A round of suggest", float(suggest.stdout), at_most=1, unit="s"),
        Target("Its process's peak memory", suggest.peak_mb, at_most=300, unit="MB"),
        Target("The find command, to CSV", find.seconds, at_most=15, unit="s"),
        Target("Its peak memory", find.peak_mb, at_most=300, unit="MB"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("find.json"))
    parts = parser.add_subparsers(required=True)
    part = parts.add_parser("quality")
    part.set_defaults(run=quality)
    part.add_argument("images", type=Path, help="a folder of class folders")
    part.add_argument("--work", type=Path, required=True, help="keeps the embeddings")
    part.add_argument("--every", type=int, default=1, help="take every nth file")
    part.add_argument("--seeds", type=int, default=3, help="draws of examples for each class")
    part.add_argument("--rare", action="store_true")
    part.add_argument("--models", default="builtin,lite")
    part = parts.add_parser("scale")
    part.set_defaults(run=scale)
    part.add_argument("index", type=Path)
    given = parser.parse_args()
    sys.exit(not report(given.output, *given.run(given)))


if __name__ == "__main__":
    main()
