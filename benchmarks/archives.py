"""Time and memory of `rsretrieval embed` on a Sentinel-2 product, from its zip and unpacked.

The product is written here: Level-2A, 10,980 px a side, twelve bands in lossless JPEG 2000 with
the tile sizes of real ones. Memory is the peak of the command and its helper process together.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow.dataset
import rasterio

from benchmarks.common.report import Target, markdown_table, report

_NAME = "S2A_MSIL2A_20230601T100031_N0509_R122_T33TWN_20230601T140000.SAFE"
_IMAGES = "GRANULE/L2A_T33TWN_A041000_20230601T100500/IMG_DATA"
# By resolution in metres: the bands, and the side of a JPEG 2000 tile.
_LEVELS = {
    10: (("B02", "B03", "B04", "B08"), 1024),
    20: (("B05", "B06", "B07", "B8A", "B11", "B12"), 640),
    60: (("B01", "B09"), 192),
}
_ZIPS = {"stored": zipfile.ZIP_STORED, "deflated": zipfile.ZIP_DEFLATED}
_FIELD = 61  # pixels of one brightness, under the noise
_SAMPLE_SECONDS = 0.1


def write_band(path: Path, side: int, metres: int, block: int) -> None:
    """Fields and noise that compress about as much as land does."""
    random = np.random.default_rng(metres)
    fields = random.integers(1200, 4000, (side // _FIELD + 1,) * 2, np.uint16)
    values = fields.repeat(_FIELD, 0).repeat(_FIELD, 1)[:side, :side]
    values += random.integers(0, 100, values.shape, np.uint16)
    grid = rasterio.Affine(metres, 0, 499_980, 0, -metres, 5_300_040)
    shape = {"count": 1, "width": side, "height": side, "dtype": "uint16"}
    lossless = {"reversible": "YES", "quality": 100, "blockxsize": block, "blockysize": block}
    with rasterio.open(
        path, "w", "JP2OpenJPEG", crs="EPSG:32633", transform=grid, **shape, **lossless
    ) as file:
        file.write(values, 1)


def write_product(home: Path, side: int) -> None:
    """The folder, and a zip of each kind. The bands of one resolution are links to one file."""
    safe = home / _NAME
    for metres, (bands, block) in _LEVELS.items():
        folder = safe / _IMAGES / f"R{metres}m"
        folder.mkdir(parents=True)
        first, *others = (folder / f"T33TWN_20230601T100031_{b}_{metres}m.jp2" for b in bands)
        write_band(first, side * 10 // metres, metres, block)
        for other in others:
            os.link(first, other)
    offsets = "".join(f'<BOA_ADD_OFFSET band_id="{n}">-1000</BOA_ADD_OFFSET>' for n in range(13))
    (safe / "MTD_MSIL2A.xml").write_text(
        f"<Product><BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>{offsets}</Product>"
    )
    for kind, method in _ZIPS.items():
        with zipfile.ZipFile(home / f"{kind}.zip", "w", method) as archive:
            for file in sorted(safe.rglob("*")):
                archive.write(file, file.relative_to(home))


def resident_mb(pid: int) -> float:
    """Of a process and all below it, with the libraries that they share counted once."""
    with suppress(OSError, StopIteration):
        lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
        own = next(int(line.split()[1]) for line in lines if line.startswith("Pss:"))
        lists = Path(f"/proc/{pid}/task").glob("*/children")
        below = [int(child) for file in lists for child in file.read_text().split()]
        return own * 1024 / 1e6 + sum(map(resident_mb, below))
    return 0.0


def embed(source: Path, tile: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as output:
        options = ["-o", output, "--model", "builtin", "--tile", str(tile)]
        start, peak = time.perf_counter(), 0.0
        with subprocess.Popen(
            [sys.executable, "-m", "rsretrieval", "embed", source, *options]
        ) as job:
            while job.poll() is None:
                peak = max(peak, resident_mb(job.pid))
                time.sleep(_SAMPLE_SECONDS)
        seconds = time.perf_counter() - start
        if job.returncode:
            raise RuntimeError(f"embedding {source} ended with status {job.returncode}")
        parts = [str(part) for part in Path(output).glob("[!._]*.parquet")]
        scenes = pyarrow.dataset.dataset(parts).count_rows()
    return {"scenes": scenes, "seconds": seconds, "peak_mb": peak}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, help="keep the product (2 GB) here, and use it again")
    parser.add_argument("--side", type=int, default=10_980)
    parser.add_argument("--tile", type=int, default=256)
    parser.add_argument("--zips", nargs="+", choices=_ZIPS, default=list(_ZIPS))
    parser.add_argument("--output", type=Path, default=Path("archives.json"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        home = arguments.work or Path(scratch)
        if not (home / _NAME).exists():
            write_product(home, arguments.side)
        sources = {"unpacked": _NAME} | {f"{kind} zip": f"{kind}.zip" for kind in arguments.zips}
        runs = {name: embed(home / path, arguments.tile) for name, path in sources.items()}
    expected, targets = (-(-arguments.side // arguments.tile)) ** 2, []
    for name, run in runs.items():
        if run["scenes"] != expected:
            raise RuntimeError(f"{name} gave {run['scenes']} scenes, not {expected}")
        targets.append(Target(f"{name}: peak memory", run["peak_mb"], at_most=500, unit="MB"))
        if name != "unpacked":
            ratio = run["seconds"] / runs["unpacked"]["seconds"]
            targets.append(Target(f"{name}: time over unpacked", ratio, at_most=1.3))
    rows = ([name, *run.values()] for name, run in runs.items())
    print(markdown_table(["source", *runs["unpacked"]], rows), end="\n\n")
    return 0 if report(arguments.output, {"runs": runs}, targets) else 1


if __name__ == "__main__":
    sys.exit(main())
