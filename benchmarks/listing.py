"""Time and peak memory of `rsretrieval prepare` on a million files.

The tree has MillionAID's shape: one file in a hundred in class folders, and the rest in one flat
folder. The files are hard links to a few small JPEGs, and the folders are in the page cache.
With --baseline, a checkout of another version lists the same files, in turns with this one.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import pyarrow.parquet as pq
from PIL import Image

from benchmarks.common.process import measure
from benchmarks.common.report import Target, report

_LINKS_PER_FILE = 30_000  # File systems cap the links to one file.
_CLASSES = 51
_SOURCES = {
    "folder": ["images"],
    "millionaid": ["images", "--dataset", "millionaid"],
    "manifest": ["manifest.csv"],
}

Figures = dict[str, dict[str, float]]


def make_source(home: Path, files: int) -> None:
    """Write `images/` and a manifest that gives each file a label, a place and a date."""
    with (home / "manifest.csv").open("w") as manifest:
        manifest.write("path,label,latitude,longitude,date,cloud\n")
        for number in range(files):
            if number % _LINKS_PER_FILE == 0:
                original = home / f"original{number}.jpg"
                Image.new("RGB", (8, 8), "green").save(original)
            leaf = number % _CLASSES
            folder = "test" if number % 100 else f"train/top_{leaf % 8}/leaf_{leaf}"
            if number % 100 == 0 or number == 1:
                (home / "images" / folder).mkdir(parents=True, exist_ok=True)
            path = f"images/{folder}/P{number:07}.jpg"
            os.link(original, home / path)
            share = number / files
            place = f"{160 * share - 80:.6f},{360 * share - 180:.6f}"
            manifest.write(f"{path},leaf_{leaf},{place},2020-01-{number % 28 + 1:02},{share:.4f}\n")


def compare(source: list[str], table: Path, checkouts: dict[str, Path], rounds: int) -> Figures:
    """The fastest of several runs of each checkout."""
    # -P keeps the current folder, which may be a checkout too, off the path.
    prepare = [sys.executable, "-P", "-m", "rsretrieval", "prepare", "--check", "none"]
    runs: Figures = {}
    for _ in range(rounds):
        for name, checkout in checkouts.items():
            usage = measure([*prepare, "-o", table, *source], env={"PYTHONPATH": str(checkout)})
            run = {key: getattr(usage, key) for key in ("seconds", "cpu_seconds", "peak_mb")}
            if name not in runs or run["seconds"] < runs[name]["seconds"]:
                runs[name] = run | {"rows": pq.read_metadata(table).num_rows}
    return runs


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=1_000_000)
    parser.add_argument("--work", type=Path, help="keep the tree in this folder, and use it again")
    parser.add_argument("--baseline", type=Path, help="a built checkout to compare with")
    parser.add_argument("--sources", nargs="+", choices=_SOURCES, default=list(_SOURCES))
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--output", type=Path, default=Path("listing.json"))
    arguments = parser.parse_args()
    checkouts = {"this": Path(__file__).resolve().parents[1]}
    if arguments.baseline:
        checkouts["baseline"] = arguments.baseline.resolve()
    results, targets = {}, []
    with tempfile.TemporaryDirectory() as scratch:
        home = arguments.work or Path(scratch)
        home.mkdir(parents=True, exist_ok=True)
        if not (home / "manifest.csv").exists():
            make_source(home, arguments.files)
        for name in arguments.sources:
            path, *options = _SOURCES[name]
            source = [str(home / path), *options]
            runs = compare(source, Path(scratch, "scenes.parquet"), checkouts, arguments.rounds)
            if any(run["rows"] != arguments.files for run in runs.values()):
                sys.exit(f"{name}: not all {arguments.files} files were listed: {runs}")
            results[name], ours = runs, runs["this"]
            targets += [
                Target(f"{name}: time", ours["seconds"], at_most=60, unit="s"),
                Target(f"{name}: peak memory", ours["peak_mb"], at_most=500, unit="MB"),
            ]
            if arguments.baseline:
                ratio = ours["seconds"] / runs["baseline"]["seconds"]
                targets.append(Target(f"{name}: time over the baseline's", ratio, at_most=1.1))
    figures = {"files": arguments.files, "sources": results}
    return 0 if report(arguments.output, figures, targets) else 1


if __name__ == "__main__":
    sys.exit(main())
