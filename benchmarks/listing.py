"""Time and peak memory of `rsretrieval prepare` on a million files.

The tree has MillionAID's shape: one file in a hundred in class folders, and the rest in one flat
folder. The files are hard links to a few small JPEGs, and the folders are in the page cache.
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=1_000_000)
    parser.add_argument("--scratch", type=Path, help="where to write the temporary tree")
    parser.add_argument("--output", type=Path, default=Path("listing.json"))
    arguments = parser.parse_args()
    results, targets = {}, []
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
        home = Path(scratch)
        make_source(home, arguments.files)
        table = str(home / "scenes.parquet")
        prepare = [sys.executable, "-m", "rsretrieval", "prepare", "--check", "none", "-o", table]
        for name, source in {
            "folder": [str(home / "images")],
            "millionaid": [str(home / "images"), "--dataset", "millionaid"],
            "manifest": [str(home / "manifest.csv")],
        }.items():
            usage = measure([*prepare, *source])
            if (rows := pq.read_metadata(table).num_rows) != arguments.files:
                sys.exit(f"{name}: listed {rows} of {arguments.files} files")
            results[name] = usage._asdict()
            del results[name]["stdout"]
            targets += [
                Target(f"{name}: time", usage.seconds, at_most=60, unit="s"),
                Target(f"{name}: peak memory", usage.peak_mb, at_most=500, unit="MB"),
            ]
    report(arguments.output, {"files": arguments.files, "sources": results}, targets)


if __name__ == "__main__":
    main()
