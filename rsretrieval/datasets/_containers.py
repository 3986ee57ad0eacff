"""GeoPackage, MBTiles, NetCDF and Zarr, each opened as one raster.

GDAL lists the variables of a NetCDF or Zarr dataset as separate rasters. Those that share one
grid are the bands of a scene, and are stacked in a VRT that exists only in memory.
"""

import json
import math
import re
from contextlib import ExitStack, suppress
from html import escape
from typing import Any

from rsretrieval._errors import InputError
from rsretrieval.datasets import files

ZARR_SUFFIXES = (".zarr", ".zarr.zip")
_NETCDF_STARTS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")
_SQLITE_START = b"SQLite format 3\0"
_APPLICATION_ID = slice(68, 70)
_COORDINATES = re.compile(r"(?:nav_)?(?:lat|lon)(?:itude|gitude)?|.*_(?:bnds|bounds)", re.I)
_UNNAMED = re.compile(r"Band\d+")
_MOST_VARIABLES = 512
_REMEDY = "Take out the one that you want with gdal_translate, or name it in a VRT."


def container_kind(path: str, start: bytes) -> str | None:
    """GDAL's driver for a container, from its first bytes. A Zarr store is known by its name."""
    if start.startswith(_SQLITE_START):
        return "GPKG" if start[_APPLICATION_ID] == b"GP" else "MBTiles"
    if start.startswith(_NETCDF_STARTS):
        return "netCDF"
    return "Zarr" if path.lower().endswith(ZARR_SUFFIXES) and files.is_folder(path) else None


def open_container(gdal_name: str, driver: str, path: str) -> Any:
    """A rasterio dataset of the container at `path`, which GDAL knows as `gdal_name`."""
    import rasterio

    if driver == "Zarr" and path.lower().endswith(".zip"):
        inner = [name for name in files.list_folder(path)[1] if name.lower().endswith(".zarr")]
        gdal_name = "/".join([f"/vsizip/{{{gdal_name}}}", *inner[:1]])
        path = "/".join([path, *inner[:1]])
    try:
        dataset = rasterio.open(gdal_name, driver=driver)
    except rasterio.RasterioIOError as error:
        if driver in ("GPKG", "MBTiles") and "not recognized" in str(error):
            raise InputError(
                f"{path} holds no raster: it has only vectors, or is damaged. "
                "Leave it out with --exclude."
            ) from error
        raise
    if dataset.count and driver in ("GPKG", "MBTiles"):
        return dataset
    with ExitStack() as opened:
        opened.enter_context(dataset)
        variables = {"": dataset} if dataset.count else _variables(dataset, path, opened)
        first = next(iter(variables.values()))
        for variable in variables.values():
            _check_variable(variable, first, path)
        crs = first.crs.to_wkt() if first.crs else _unstated_crs(first, path)
        if not dataset.count or (crs and not first.crs):
            return rasterio.open(_stacked(variables, crs), driver="VRT")
        opened.pop_all()
        return dataset


def _variables(dataset: Any, path: str, opened: ExitStack) -> dict[str, Any]:
    import rasterio

    tags = dataset.tags(ns="SUBDATASETS")
    sources = [tags[key] for key in tags if key.endswith("_NAME")]
    if dataset.driver == "GPKG" or len(sources) > _MOST_VARIABLES:
        raise InputError(f"{path} holds {len(sources)} rasters. {_REMEDY}")
    variables = {}
    for source in sources:
        name = source.rpartition('":')[2].strip("/")
        if _COORDINATES.fullmatch(name.rpartition("/")[2]):
            continue
        try:
            variable = opened.enter_context(rasterio.open(source, driver=dataset.driver))
        except rasterio.RasterioIOError as error:
            if "number of dimensions" in str(error):  # a scalar, such as xarray's spatial_ref
                continue
            raise
        if variable.count and min(variable.shape) > 1:
            variables[name] = variable
    if not variables:
        raise InputError(f"{path} holds no raster. Leave it out with --exclude.")
    return variables


def _check_variable(variable: Any, first: Any, path: str) -> None:
    if (variable.shape, variable.transform) != (first.shape, first.transform):
        raise InputError(f"{path} holds rasters on several grids. {_REMEDY}")
    times = [
        {key: value for key, value in variable.tags(band).items() if re.search("DIM_time", key)}
        for band in (1, variable.count)
    ]
    if times[0] != times[1]:  # Read as bands, three dates would pass for three colours.
        raise InputError(f"{path} holds a raster for each of several times. {_REMEDY}")


def _unstated_crs(variable: Any, path: str) -> str | None:
    """A coordinate system that the container has, but which GDAL does not report."""
    if variable.driver == "netCDF":
        units = {value for key, value in variable.tags().items() if key.endswith("#units")}
        return "EPSG:4326" if {"degrees_east", "degrees_north"} <= units else None
    with suppress(OSError):  # GDAL's own copy of a raster of several bands
        if stated := re.search(rb"<SRS[^>]*>([^<]+)<", files.read_bytes(f"{path}/pam.aux.xml")):
            return _safe_wkt(stated[1].decode(errors="replace"))
    for name in ("spatial_ref/.zattrs", "spatial_ref/zarr.json", "crs/.zattrs", "crs/zarr.json"):
        with suppress(OSError, ValueError, LookupError, AttributeError):  # as xarray writes it
            stored = json.loads(files.read_bytes(f"{path}/{name}"))
            return _safe_wkt(stored.get("attributes", stored)["crs_wkt"])
    return None


def _safe_wkt(text: object) -> str | None:
    """In a VRT, a coordinate system could also be the name of a file or a URL."""
    return text if isinstance(text, str) and re.match(r"[A-Z_]+\[", text) else None


def _stacked(variables: dict[str, Any], crs: str | None) -> str:
    first = next(iter(variables.values()))
    bands = [(name, v, index) for name, v in variables.items() for index in range(v.count)]
    # GDAL writes a picture's colours to NetCDF as Band1, Band2 and Band3.
    is_picture = len(bands) == 3 and all(
        _UNNAMED.fullmatch(name) and variable.dtypes[0] == "uint8" for name, variable, _ in bands
    )
    parts = [f"<SRS>{escape(crs)}</SRS>"] if crs else []
    if not first.transform.is_identity:
        parts.append(f"<GeoTransform>{str(first.transform.to_gdal())[1:-1]}</GeoTransform>")
    for number, (name, variable, index) in enumerate(bands):
        colour = ("red", "green", "blue")[number] if is_picture else None
        parts.append(_band(name.rpartition("/")[2], variable, index, colour))
    size = f'rasterXSize="{first.width}" rasterYSize="{first.height}"'
    return f"<VRTDataset {size}>{''.join(parts)}</VRTDataset>"


def _band(name: str, variable: Any, index: int, colour: str | None) -> str:
    from rasterio.dtypes import dtype_rev, typename_fwd

    named = variable.count == 1 and not _UNNAMED.fullmatch(name)
    nodata = variable.nodatavals[index]
    fields = {
        "Description": name if named else variable.descriptions[index],
        "ColorInterp": colour or variable.colorinterp[index].name,
        "NoDataValue": "nan" if nodata is not None and math.isnan(nodata) else nodata,
        "Scale": variable.scales[index],
        "Offset": variable.offsets[index],
    }
    stated = "".join(f"<{k}>{escape(str(v))}</{k}>" for k, v in fields.items() if v is not None)
    return (
        f'<VRTRasterBand dataType="{typename_fwd[dtype_rev[variable.dtypes[index]]]}">{stated}'
        f"<SimpleSource><SourceFilename>{escape(variable.name)}</SourceFilename>"
        f"<SourceBand>{index + 1}</SourceBand></SimpleSource></VRTRasterBand>"
    )
