"""Keeps GDAL off the network, where a file on disk refers to others.

GDAL follows the sources of a VRT, an overview or mask file beside a raster, and an overview file
named in its metadata, and opens each with any driver. So unless the user has named the VRT or
allowed the network, each of them is looked at first, and must be a local raster of a format that
holds its own pixels.
"""

import os
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import rasterio

from rsretrieval._errors import InputError
from rsretrieval.datasets import files
from rsretrieval.datasets.pixels._header import unreadable

_SELF_CONTAINED = [
    *("GTiff", "JP2OpenJPEG", "JPEG", "PNG", "WEBP", "BMP", "GIF", "HFA", "ENVI", "EHdr", "NITF"),
    *("netCDF", "HDF5", "HDF5Image", "HDF4Image", "GRIB", "AAIGrid", "GPKG", "MBTiles", "Zarr"),
    *("SRTMHGT", "DTED", "ERS", "RST", "SAGA"),
]
_SIDECARS = (".ovr", ".OVR", ".msk", ".MSK")
# Any element or argument of a VRT that GDAL opens as a dataset.
_NAMES_A_FILE = re.compile(r"filename|dataset$|path$", re.IGNORECASE)
_SUBDATASET = re.compile(r'(?:NETCDF|HDF5|ZARR|GPKG):"?(/?[^":]+)"?:', re.IGNORECASE)
_LOCAL_ARCHIVE = re.compile(r"/vsi(?:zip|tar)/\{?([^{}]+)\}?(.*)")
_LOOKS_LIKE_TEXT = re.compile(rb"<VRTDataset|<GDAL|<WCS|<MRF|<kml|<Capabilities|^\W*[<{]", re.I)
_DEEPEST = 8


def check_references(path: str, driver: str) -> None:
    """Before GDAL opens a file: refuse it if it could lead to the network."""
    if _may_refer(path):
        return
    if driver == "VRT":
        _check_vrt(path, _DEEPEST, set())
    if not files.is_url(path):
        _check_sidecars(path, _DEEPEST, set())


def check_overview(dataset: Any, path: str) -> None:
    """After GDAL has opened a file, and before it is asked for masks, which opens overviews."""
    if dataset.tags(ns="OVERVIEWS") and not _may_refer(path):
        _check_overview(dataset, path, _DEEPEST, set())


def _may_refer(path: str) -> bool:
    # A remote file is granted too, but what lies on a server must not lead anywhere else.
    return not files.is_url(path) and files.is_trusted(path)


def _check_overview(dataset: Any, path: str, depth: int, seen: set[str]) -> None:
    for name in dataset.tags(ns="OVERVIEWS").values():
        beside = name.upper().startswith(":::BASE:::")
        _check_source(_beside(path, name[10:]) if beside else name, path, depth, seen)


def _check_sidecars(path: str, depth: int, seen: set[str]) -> None:
    exists = files.is_plain if files.is_plain(path) else files.is_file
    for sidecar in (path + suffix for suffix in _SIDECARS):
        if exists(sidecar):
            _check_source(sidecar, path, depth, seen)


def _check_vrt(path: str, depth: int, seen: set[str]) -> None:
    content = files.read_bytes(path, 2**30)
    try:
        if b"<!ENTITY" in content:
            raise ValueError("it declares entities")
        root = ElementTree.fromstring(content)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise unreadable(path, error) from error
    raw = {
        child
        for band in root.iter("VRTRasterBand")
        if band.get("subClass") == "VRTRawRasterBand"
        for child in band.findall("SourceFilename")
    }
    real = os.path.realpath(path)
    # GDAL follows a link to the VRT before it looks beside it.
    spellings = {path, real} if os.path.islink(path) else {path}  # noqa: PTH114
    for element in root.iter():
        tag, text = element.tag.rpartition("}")[2], (element.text or "").strip()
        attributes = {key.lower(): value for key, value in element.attrib.items()}
        # GDAL takes an attribute for an element of the same name.
        names = [value for key, value in attributes.items() if _NAMES_A_FILE.search(key)]
        if _NAMES_A_FILE.search(tag) or _NAMES_A_FILE.search(attributes.get("name", "")):
            names += [text] * bool(text)
        elif tag.upper().endswith("SRS") and not re.match(r"[A-Z_]+\[|$", text):
            files.check_access(text)
        elif tag.upper() == "MDI" and re.search("_DATASET|_FILE", attributes.get("key", ""), re.I):
            names.append(text)
        for name in names:
            files.check_access(name)
            # Whether a name is relative to the VRT can be spelt in many ways, so try each.
            for place in {name, *(_beside(vrt, name) for vrt in spellings)}:
                if element not in raw or not _may_be_raw(place, Path(real).parent):
                    _check_source(place, path, depth, seen)


def _may_be_raw(name: str, folder: Path) -> bool:
    """A raw band shows any file's bytes, so an index gets only those in the VRT's own folder."""
    return not files.is_distrusted() or Path(os.path.realpath(name)).is_relative_to(folder)


def _beside(path: str, name: str) -> str:
    if match := _SUBDATASET.match(name):
        name = match[1]
    return os.path.join(path.rpartition("/")[0], name)  # noqa: PTH118 (links and .. must stay)


def _check_source(name: str, referrer: str, depth: int, seen: set[str]) -> None:
    if name in seen:
        return
    seen.add(name)
    files.check_access(name)
    if subdataset := _SUBDATASET.match(name):
        files.check_access(subdataset[1])
        if not subdataset[1].startswith("/vsi"):
            return  # The prefix fixes the driver.
    archive = _LOCAL_ARCHIVE.fullmatch(name)
    path = os.path.join(os.getcwd(), "".join(archive.groups()) if archive else name)  # noqa: PTH109, PTH118
    if not depth or path.startswith("/vsi") or re.search(r"^\w+:|<", name):
        raise _refusal(referrer, name)
    if not files.is_file(path):
        return  # GDAL says that it is missing, if it is needed.
    with files.open_file(path) as file:
        start = file.read(1024)
    if re.match(rb"\s*(<\?xml[^>]*>\s*)?<VRTDataset", start):
        _check_vrt(path, depth - 1, seen)
    elif _LOOKS_LIKE_TEXT.search(start.partition(b"\0")[0]) or ".gti" in name.lower():
        raise _refusal(referrer, name)
    else:
        _check_raster(path, referrer, depth - 1, seen)
    _check_sidecars(path, depth - 1, seen)


def _check_raster(path: str, referrer: str, depth: int, seen: set[str]) -> None:
    file = files.for_gdal(path)
    try:
        with (
            rasterio.Env(**{"GDAL_DISABLE_READDIR_ON_OPEN": "TRUE"} | file.settings),
            rasterio.DatasetReader(file.name, driver=_SELF_CONTAINED) as dataset,
        ):
            _check_overview(dataset, path, depth, seen)
    except rasterio.RasterioIOError as error:
        raise _refusal(referrer, path) from error
    finally:
        file.close()


def _refusal(referrer: str, name: str) -> InputError:
    return files.NetworkError(
        f"{referrer} refers to {files.redact(name)[:200]}, which is damaged or is no plain raster, "
        "and so could lead to the network. Give --allow-network if you trust it."
    )
