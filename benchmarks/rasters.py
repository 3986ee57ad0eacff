"""Peak memory of `rsretrieval embed` on very large images, which it writes for itself.

python -m benchmarks.rasters --output rasters.json
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow.dataset
import rasterio.shutil

from benchmarks.common.process import measure
from benchmarks.common.report import Target, markdown_table, report

_LIMIT_MB = 500
_SEED_SIDE = 1000
_EMBED = (sys.executable, "-c", "from rsretrieval.cli import main; main()", "embed")


class Image(NamedTuple):
    name: str
    side: int
    creation: dict[str, Any]


_DEFLATE = {"driver": "GTiff", "compress": "deflate", "zlevel": 1}
_IMAGES = {
    "tiled.tif": Image("tiled GeoTIFF", 20_000, _DEFLATE | {"tiled": True}),
    "striped.tif": Image("striped GeoTIFF", 20_000, _DEFLATE),
    "baseline.jpg": Image("JPEG", 30_000, {"driver": "JPEG"}),
}


def write_image(path: Path, side: int, creation: dict[str, Any]) -> None:
    """Enlarge seeded noise through a VRT, so that the image is never in memory."""
    seed = path.with_name("seed.tif")
    values = np.random.default_rng(0).integers(1, 255, (3, _SEED_SIDE, _SEED_SIDE), np.uint8)
    shape = {"count": 3, "width": _SEED_SIDE, "height": _SEED_SIDE, "dtype": "uint8"}
    with rasterio.open(seed, "w", transform=rasterio.Affine.scale(2), **shape) as file:
        file.write(values)
    bands = "".join(
        f'<VRTRasterBand dataType="Byte" band="{band}"><SimpleSource>'
        f'<SourceFilename relativeToVRT="1">{seed.name}</SourceFilename>'
        f"<SourceBand>{band}</SourceBand>"
        f'<SrcRect xOff="0" yOff="0" xSize="{_SEED_SIDE}" ySize="{_SEED_SIDE}"/>'
        f'<DstRect xOff="0" yOff="0" xSize="{side}" ySize="{side}"/>'
        "</SimpleSource></VRTRasterBand>"
        for band in (1, 2, 3)
    )
    enlarged = path.with_name("enlarged.vrt")
    enlarged.write_text(
        f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}"><SRS>EPSG:32633</SRS>'
        f"<GeoTransform>500000, 1, 0, 5000000, 0, -1</GeoTransform>{bands}</VRTDataset>"
    )
    rasterio.shutil.copy(enlarged, path, **creation)


def embed(path: Path, tile: int | None) -> dict[str, Any]:
    output = path.with_name(f"{path.stem}-{tile}")
    tiling = ("--tile", str(tile)) if tile else ()
    usage = measure([*_EMBED, path, "-o", output, "--model", "builtin", *tiling])
    parts = [str(part) for part in output.glob("[!._]*.parquet")]
    return {
        "scenes": pyarrow.dataset.dataset(parts).count_rows(),
        "peak_mb": usage.peak_mb,
        "seconds": usage.seconds,
        "cpu_seconds": usage.cpu_seconds,
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("rasters.json"))
    parser.add_argument("--scratch", type=Path, help="where to write the images (under 200 MB)")
    parser.add_argument("--tile", type=int, default=512)
    arguments = parser.parse_args()

    runs, targets = [], []
    for file, image in _IMAGES.items():
        with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
            write_image(Path(folder, file), image.side, image.creation)
            for tile in (None, arguments.tile):
                name = f"{image.side:,} px {image.name}, {f'{tile} px tiles' if tile else 'whole'}"
                run: dict[str, Any] = {"image": name, **embed(Path(folder, file), tile)}
                expected = (-(-image.side // tile)) ** 2 if tile else 1
                if run["scenes"] != expected:
                    raise RuntimeError(f"{name} gave {run['scenes']} scenes, not {expected}")
                runs.append(run)
                targets.append(Target(name, run["peak_mb"], at_most=_LIMIT_MB, unit="peak MB"))
    print(markdown_table(list(runs[0]), (list(run.values()) for run in runs)), end="\n\n")
    return 0 if report(arguments.output, {"runs": runs}, targets) else 1


if __name__ == "__main__":
    sys.exit(main())
