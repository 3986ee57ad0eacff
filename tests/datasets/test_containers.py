import numpy as np
import pytest
import rasterio.shutil

from rsretrieval import InputError
from rsretrieval.datasets import open_dataset, prepare
from support.stac_server import write_json
from support.trees import archive, geotiff, members_of

DRIVERS = {"gpkg": "GPKG", "mbtiles": "MBTiles", "nc": "netCDF", "zarr": "Zarr"}
VALUES = np.random.default_rng(0).integers(1, 255, (3, 32, 32), np.uint8)


def write(tmp_path, suffix):
    path = tmp_path / "d" / f"ortho.{suffix}"
    path.parent.mkdir(exist_ok=True)
    rasterio.shutil.copy(geotiff(tmp_path / "a.tif", VALUES), path, driver=DRIVERS[suffix])
    return path


@pytest.mark.parametrize("place", ["named", "folder", "zip"])
@pytest.mark.parametrize("suffix", DRIVERS)
def test_a_container_is_one_located_picture(tmp_path, suffix, place):
    source = write(tmp_path, suffix)
    if place != "named":
        source = source.parent
    if place == "zip":
        source = archive(tmp_path / "d.zip", members_of(source))
    dataset = open_dataset(source)
    assert [scene.id for scene in dataset] == [f"ortho.{suffix}"]
    pixels = dataset.read(dataset[0])
    assert pixels.bands == ("red", "green", "blue")
    assert pixels.footprint.bbox == pytest.approx((15, 45.1506, 15.0041, 45.1535), abs=3e-4)
    if suffix != "mbtiles":  # which is resampled to Web Mercator
        assert np.array_equal(pixels.data, VALUES)


def test_a_zipped_zarr_store(tmp_path):
    dataset = open_dataset(archive(tmp_path / "a.zarr.zip", members_of(write(tmp_path, "zarr"))))
    assert np.array_equal(dataset.read(dataset[0]).data, VALUES)


def write_variable(folder, values, dimensions, **attributes):
    """One array of a Zarr store, as xarray writes it."""
    layout = {"shape": values.shape, "chunks": values.shape, "dtype": values.dtype.str}
    plain = {"compressor": None, "fill_value": None, "filters": None, "order": "C"}
    write_json(folder / ".zarray", layout | plain | {"zarr_format": 2})
    write_json(folder / ".zattrs", attributes | {"_ARRAY_DIMENSIONS": dimensions})
    (folder / ".".join("0" * max(values.ndim, 1))).write_bytes(values.tobytes())


def test_variables_on_one_grid_are_named_bands(tmp_path):
    store, names = tmp_path / "a.zarr", ("nir", "red", "green")
    write_json(store / ".zgroup", {"zarr_format": 2})
    write_variable(store / "x", 500_005.0 + 10 * np.arange(32), ["x"])
    write_variable(store / "y", 4_999_995.0 - 10 * np.arange(32), ["y"])
    wkt = rasterio.CRS.from_epsg(32633).to_wkt()
    write_variable(store / "spatial_ref", np.array(0), [], crs_wkt=wkt)
    for values, name in zip(VALUES, names, strict=True):
        write_variable(store / name, values.astype("uint16"), ["y", "x"])
    dataset = open_dataset(store)
    pixels = dataset.read(dataset[0])
    assert np.array_equal(pixels.data[[pixels.bands.index(name) for name in names]], VALUES)
    assert pixels.footprint.bbox == pytest.approx((15, 45.1506, 15.0041, 45.1535), abs=3e-4)
    write_variable(store / "coarse", VALUES[0, ::2, ::2].copy(), ["y2", "x2"])
    with pytest.raises(InputError, match="several grids"):
        dataset.read(dataset[0])


def test_a_time_series_is_not_taken_for_colours(tmp_path):
    with rasterio.open(geotiff(tmp_path / "a.tif", VALUES), "r+") as file:
        file.update_tags(
            NETCDF_DIM_EXTRA="{time}", NETCDF_DIM_time_DEF="{3,4}", NETCDF_DIM_time_VALUES="{1,2,3}"
        )
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "a.nc", driver="netCDF")
    with pytest.raises(InputError, match="several times"):
        open_dataset(tmp_path / "a.nc", tile=16)


def test_a_container_that_cannot_be_read_is_reported(tmp_path):
    several = write(tmp_path, "gpkg")
    options = {"APPEND_SUBDATASET": "YES", "RASTER_TABLE": "second"}
    rasterio.shutil.copy(tmp_path / "a.tif", several, driver="GPKG", **options)
    cut = write(tmp_path, "mbtiles")
    cut.write_bytes(cut.read_bytes()[:200])
    (tmp_path / "d/empty.zarr").mkdir()
    write(tmp_path, "nc")
    summary = prepare(tmp_path / "d", tmp_path / "scenes.parquet")
    assert (summary.scenes, len(summary.skipped)) == (1, 3)
    assert "holds 2 rasters" in summary.skipped[1].reason
