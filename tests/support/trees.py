"""Miniature datasets with the real layouts."""

import io
import tarfile
import zipfile

import numpy as np
from PIL import Image


def touch(root, *names):
    """Empty files: enough for a listing, which must not open them."""
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


def save(path, array):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(array).save(path, compress_level=1)
    return path


def picture(path, width=16, height=16, seed=0):
    coarse = np.random.default_rng(seed).integers(1, 256, (8, 8, 3), dtype=np.uint8)
    return save(path, np.asarray(Image.fromarray(coarse).resize((width, height), Image.NEAREST)))


def geotiff(path, data, *, metres=10, nodata=None):
    """A raster of (bands, height, width) in UTM zone 33N, with its corner on 15 degrees east."""
    import rasterio

    path.parent.mkdir(parents=True, exist_ok=True)
    count, height, width = data.shape
    transform = rasterio.Affine(metres, 0, 500_000, 0, -metres, 5_000_000)
    grid = {"width": width, "height": height, "crs": "EPSG:32633", "transform": transform}
    with rasterio.open(
        path, "w", "GTiff", count=count, dtype=data.dtype, nodata=nodata, **grid
    ) as f:
        f.write(data)
    return path


MILLIONAID = (
    "test/P0000003.jpg",
    "train/agriculture_land/arable_land/dry_field/P0000001.jpg",
    "train/water_area/lake/P0000002.jpg",
)
GUN = ("test/asia/park/c.jpg", "train/europe/harbour/a.jpg", "train/europe/park/b.jpg")


def pictures(root, names):
    for seed, name in enumerate(names):
        picture(root / name, seed=seed)
    return root


def hiucd_mask(side):
    """Top left: grass that became mostly building. Top right: water. Below: unlabelled."""
    mask = np.zeros((side, side, 3), np.uint8)
    mask[:256, :256] = (2, 2, 1)
    mask[:192, :256] = (2, 3, 2)
    mask[:256, 256:512] = (1, 1, 1)
    return mask


def hiucd(root):
    for seed, (split, year) in enumerate((s, y) for s in ("train", "test") for y in (2018, 2019)):
        picture(root / f"{split}/image/{year}/7.png", 512, 512, seed)
    save(root / "train/mask/2018_2019/7.png", hiucd_mask(512))
    return root


def members_of(folder, prefix=""):
    files = sorted(file for file in folder.rglob("*") if file.is_file())
    return {prefix + file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def archive(path, members, stored=False):
    """A zip or a tar, by its name, of `members`: a dict of bytes by name."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", 0 if stored else zipfile.ZIP_DEFLATED) as file:
            for name, content in members.items():
                file.writestr(name, content)
        return path
    with tarfile.open(path, "w" if path.suffix == ".tar" else f"w:{path.suffix[1:]}") as file:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            file.addfile(entry, io.BytesIO(content))
    return path
