"""Small image files of every kind, for the tests of pixel reading."""

import warnings

import numpy as np
import rasterio
from PIL import Image
from rasterio.enums import ColorInterp

UTM = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500_000, 0, -10, 5_000_000)}
SIX = ("blue", "green", "red", "nir_narrow", "swir1", "swir2")


def noise(bands=3, height=40, width=56, low=1, high=255, dtype="uint8", seed=0):
    return np.random.default_rng(seed).integers(low, high, (bands, height, width)).astype(dtype)


def reflectance(bands=6, **shape):
    return noise(bands, low=100, high=6000, dtype="uint16", **shape)


def write_raster(path, values, *, mask=None, colours=None, palette=None, **profile):
    described = {k: profile.pop(k) for k in ("descriptions", "scales", "offsets") if k in profile}
    count, height, width = values.shape
    path.parent.mkdir(parents=True, exist_ok=True)
    shape = {"count": count, "height": height, "width": width, "dtype": values.dtype}
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(path, "w", **{"driver": "GTiff"} | shape | profile) as file,
    ):
        if colours:
            file.colorinterp = [ColorInterp[colour] for colour in colours]
        if palette:
            file.write_colormap(1, palette)
        file.write(values)
        for name, value in described.items():
            setattr(file, name, value)
        if mask is not None:
            file.write_mask(mask)
    return path


def as_image(values):
    return Image.fromarray(values[0] if len(values) == 1 else values.transpose(1, 2, 0))


def write_picture(path, values, **options):
    as_image(values).save(path, **options)
    return path


def assert_same(found, expected):
    assert (found.bands, found.units) == (expected.bands, expected.units)
    assert found.data.dtype == np.float32
    np.testing.assert_array_equal(found.data, expected.data)
    np.testing.assert_array_equal(found.valid, expected.valid)
