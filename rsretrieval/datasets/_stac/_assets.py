"""Which of a STAC item's assets are its imagery, where they are, and what their bands hold."""

import math
import posixpath
import re
from collections.abc import Mapping
from itertools import zip_longest
from typing import Any, NamedTuple
from urllib.parse import unquote, urljoin, urlsplit

from rsretrieval._errors import InputError
from rsretrieval.datasets import files

_RASTER_TYPE = re.compile(r"image/|application/(?:x-)?(?:geotiff|netcdf|geopackage)", re.I)
_RASTER_NAME = re.compile(r"\.(?:tiff?|jp2|j2k|jpe?g|png|webp|bmp|vrt|nc4?|gpkg|zarr)$", re.I)
_PREVIEW_ROLES = frozenset({"thumbnail", "overview", "graphic", "browse"})
_PREVIEW_KEY = re.compile(r"thumb|preview|browse|overview|quick-?look|^pvi", re.I)
_VISUAL_KEY = re.compile(r"(?:ortho_)?(?:visual|tci|true_?colou?r)(?:[-_].*)?", re.I)
_MASK_ROLE = re.compile(
    r"mask|cloud|shadow|snow|saturation|quality|azimuth|elevation|zenith|angle|metadata|labels",
    re.I,
)
_MASK_WORD = re.compile(
    r"(?:^|[-_. ])(?:scl|aot|wvp|b?qa\d*|udm2?|\w*mask|msk|cloud\w*|cld\w*|snow|snw\w*|[sv][az]a"
    r"|quality|angles?|dem|ls_map|labels?|atran|cdist|[dut]rad|emis|emsd|opacity)(?:$|[-_. ])",
    re.I,
)
_BAND_KEY = re.compile(
    r"(?:sr_)?(?:b(?:and)?_?(?:\d\d?|8a)|coastal|blue|green|yellow|red|rededge\d*|nir\d*|cirrus"
    r"|swir\d*|lwir\d*|pan|[hv][hv])(?:[-_](?:\d+m|jp2))?",
    re.I,
)
_RASTER_FIELDS = ("scale", "offset", "nodata")
_SAME_BAND = re.compile(r"[-_](?:\d+m|jp2)$", re.I)


class Band(NamedTuple):
    """As the item states it: stored * scale + offset is the physical value."""

    name: str | None = None
    common_name: str | None = None
    scale: float | None = None
    offset: float | None = None
    nodata: float | None = None


class Asset(NamedTuple):
    key: str
    path: str
    bands: tuple[Band, ...] = ()


def resolve(href: str, base: str) -> str:
    """The path of what a document at `base` refers to."""
    if files.is_url(href):
        return files.public_name(href)
    if files.is_url(base):
        address = files.address_of(base)
        whole = urljoin(address, href)
        if not files.is_url(whole):  # A server has no say over local files.
            raise InputError(f"{base} refers to {files.redact(href)}, which is no web address.")
        # A token that signs a folder on a server is wanted for all that lies below it.
        _, mark, query = address.partition("?")
        inside = whole.startswith(urljoin(address, ".")) and "?" not in whole
        signed = inside and base.lower().endswith("json")
        return files.public_name(whole + mark + query if signed else whole)
    if href.startswith("file://"):
        href = unquote(urlsplit(href).path)
    elif "://" in href or href.startswith("/vsi"):
        raise InputError(f"{files.redact(href)} is not on disk, nor at an http, s3 or gs address.")
    folder, href = posixpath.dirname(base), href.replace("\\", "/")
    path, decoded = files.join(folder, href), files.join(folder, unquote(href.partition("?")[0]))
    return path if path == decoded or _is_there(path) else decoded


def choose_assets(
    item: Any, base: str, document: str, *, alone: bool
) -> tuple[tuple[Asset, ...], tuple[tuple[str, str], ...], tuple[str, ...]]:
    """A pystac item's imagery, the kind and path of its other rasters, and what is missing.

    `alone` says that the item has its document to itself.
    """
    found: dict[str, list[Asset]] = {"imagery": [], "visual": [], "preview": [], "mask": []}
    copies, refusal = set(), None
    for key, stated in item.assets.items():
        href = str(stated.href)
        if not _is_raster(href, stated.media_type):
            continue
        try:
            path = resolve(href, base)
        except InputError as error:
            refusal = error
            continue
        if files.is_url(path) and (copy := _downloaded(path, key, item.id, document, alone)):
            copies.add(path := copy)
        asset = Asset(key, path, _bands(stated.extra_fields))
        found[_kind(asset, stated.roles or ())].append(asset)
    usable = found["imagery"] or found["visual"]
    # Someone who has downloaded some of the bands wants those, and no requests for the rest.
    usable = [asset for asset in usable if asset.path in copies] or usable
    present = [asset for asset in usable if files.is_url(asset.path) or _is_there(asset.path)]
    if not present:
        lost = f"its imagery is missing, {usable[0].path} included" if usable else None
        raise refusal or InputError(lost or "the item has no imagery among its assets")
    chosen = _one_scene(present, [_metres(item.assets[asset.key]) for asset in present])
    if len({asset.path for asset in chosen}) < len(chosen):
        raise InputError("two of its assets have one address, or differ only in their query")
    if len(chosen) == 1 and not chosen[0].bands:  # STAC lets an item state them for its assets.
        chosen = [chosen[0]._replace(bands=_bands(item.properties))]
    kinds = {"imagery": "further asset", "visual": "preview"}
    others = tuple(
        (kinds.get(kind, kind), asset.path)
        for kind, assets in found.items()
        for asset in assets
        if all(asset.path != taken.path for taken in chosen)
    )
    missing = tuple(asset.path for asset in usable if asset not in present)
    return tuple(chosen), others, missing


def _is_there(path: str) -> bool:
    try:
        return files.is_file(path) or files.is_folder(path)
    except (OSError, InputError):  # It is there, and reading it will say what is wrong.
        return True


def _is_raster(href: str, media_type: str | None) -> bool:
    return bool(_RASTER_TYPE.match(media_type or "") or _RASTER_NAME.search(href.partition("?")[0]))


def _downloaded(url: str, key: str, item_id: str, document: str, alone: bool) -> str | None:
    """A copy of a remote asset that was saved beside the item, under its own name or its key."""
    if files.is_url(document):
        return None
    folder, name = posixpath.dirname(document), unquote(posixpath.basename(url))
    names = [name, key + posixpath.splitext(name)[1]]
    places = [f"{folder}/{item_id}/{each}" for each in names]
    # A bare B04.tif could be any item's, unless the folder is this item's alone.
    if str(item_id) in name or (alone and _owns_folder(document, str(item_id))):
        places += [f"{folder}/{each}" for each in names]
    return next((files.join("/", place) for place in places if _is_there(place)), None)


def _owns_folder(document: str, item_id: str) -> bool:
    folder, name = posixpath.split(document)
    own_names = ("item.json", "stac.json")
    return name in own_names or posixpath.basename(folder) == item_id or "_stac." in name


def _kind(asset: Asset, roles: list[str] | tuple[()]) -> str:
    if "visual" in roles and not {"reflectance", "data"} & {*roles}:
        return "visual"
    if _VISUAL_KEY.fullmatch(asset.key):
        return "visual"
    if _PREVIEW_KEY.search(asset.key) or (_PREVIEW_ROLES & {*roles} and "data" not in roles):
        return "preview"
    if any(band.common_name for band in asset.bands) and not _MASK_WORD.search(asset.key):
        return "imagery"
    return (
        "mask" if _MASK_WORD.search(asset.key) or any(map(_MASK_ROLE.search, roles)) else "imagery"
    )


def _one_scene(assets: list[Asset], metres: list[float]) -> list[Asset]:
    """An asset for each band, or else the one asset that has the most bands."""
    best: dict[str, tuple[tuple[bool, float], Asset]] = {}
    for asset, size in zip(assets, metres, strict=True):
        band = asset.bands[0] if asset.bands else Band()
        name = band.name or band.common_name
        if len(asset.bands) > 1 or not (name or _BAND_KEY.fullmatch(asset.key)):
            continue
        if not name:
            name = _SAME_BAND.sub("", asset.key)
            asset = asset._replace(bands=(band._replace(name=name),))
        # Of a band that is offered twice, GeoTIFF reads better by range than JPEG 2000.
        rank = asset.path.lower().endswith(".jp2"), size
        if name not in best or rank < best[name][0]:
            best[name] = rank, asset
    richest = max(assets, key=lambda asset: (len(asset.bands), asset.key.lower().endswith("_sr")))
    singles = [asset for _, asset in best.values()]
    return singles if len(singles) > 1 and len(singles) >= len(richest.bands) else [richest]


def _metres(stated: Any) -> float:
    return _number(stated.extra_fields.get("gsd")) or math.inf


def _bands(fields: Mapping[str, Any]) -> tuple[Band, ...]:
    """From STAC 1.1's `bands`, or from the `eo:bands` and `raster:bands` before it."""
    lists = [fields.get(name) or () for name in ("bands", "eo:bands", "raster:bands")]
    shared = {name: fields.get(f"raster:{name}", fields.get(name)) for name in _RASTER_FIELDS}
    shared["common_name"] = fields.get("eo:common_name")
    stated = [
        {name.rpartition(":")[2]: value for part in parts for name, value in part.items()}
        for parts in zip_longest(*lists, fillvalue={})
    ]
    if not stated and any(value is not None for value in shared.values()):
        stated = [{}]
    return tuple(
        Band(
            str(band["name"]) if band.get("name") else None,
            str(band["common_name"]) if band["common_name"] else None,
            *(_number(band[name]) for name in _RASTER_FIELDS),
        )
        for band in (shared | band for band in stated)
    )


def _number(value: Any) -> float | None:
    """Nodata may be the text "nan" or "inf", which is never data anyway."""
    return float(value) if value is not None and math.isfinite(float(value)) else None
