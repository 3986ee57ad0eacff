"""STAC as a source: catalogs, items and saved searches, on disk or on a server.

An item is a scene, and its path names its document: `x/item.json`, or `search.json/<item id>`.
The reader looks the item up again, so that no asset's address is ever stored.
"""

import datetime
import json
import re
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any
from urllib.parse import quote

from rsretrieval._errors import InputError, NotFoundError
from rsretrieval.datasets import files
from rsretrieval.datasets._stac._assets import Asset, Band, choose_assets, resolve

__all__ = ["Asset", "Band", "Item", "document_of", "is_item_path", "read_item"]

DOCUMENT_SUFFIXES = (".json", ".geojson")
_IN_DOCUMENT = re.compile(r"(.*\.(?:geo)?json)(?:/([^/]+))?", re.IGNORECASE | re.DOTALL)
_REMOTE_RASTER = re.compile(r"\.(?:tiff?|jp2|j2k|jpe?g|png|webp|bmp|vrt|nc4?|gpkg)(?:#|$)", re.I)
_LONGEST_DOCUMENT = 512 * 2**20
_FRESH_SECONDS = 600  # after which a server is asked again, and may sign its assets anew


@dataclass(frozen=True)
class Item:
    """One scene. `assets` are its imagery, and `others` the kinds and paths of the rest."""

    path: str
    id: str
    properties: Mapping[str, Any]
    assets: tuple[Asset, ...]
    others: tuple[tuple[str, str], ...] = ()
    missing: tuple[str, ...] = ()  # imagery that should be on disk, and is not
    geometry: Mapping[str, Any] | None = None
    date: datetime.date | None = None
    collection: str | None = None


@dataclass
class Document:
    items: dict[str, Item] = field(default_factory=dict)  # by path
    links: list[str] = field(default_factory=list)  # to a catalog's children and items
    faults: list[tuple[str, str]] = field(default_factory=list)  # the path and the reason
    has_more_pages: bool = False


def is_item_path(path: str) -> bool:
    """Whether a scene's path names a STAC item, as far as the name tells."""
    if files.is_url(path):
        return not _REMOTE_RASTER.search(path) or _IN_DOCUMENT.fullmatch(path) is not None
    if "json" not in path.lower() or not (match := _IN_DOCUMENT.fullmatch(path)):
        return False
    return not match[2] or not files.is_folder(match[1])


def document_of(path: str) -> str:
    """The document in which a scene's item is."""
    match = _IN_DOCUMENT.fullmatch(path)
    return match[1] if match else path


def read_item(path: str) -> Item:
    """The item at a scene's path. If the user named its source, its assets may now be fetched."""
    document = document_of(path)
    item = read_document(document).items.get(path)
    if item is None:
        raise NotFoundError(f"There is no STAC item with imagery at {path}.")
    if files.is_granted(document):
        for asset in item.assets:
            files.grant(asset.path, asset=True)
    return item


def read_document(path: str) -> Document:
    try:
        if not files.is_url(path):
            return _read_document(path, files.file_stamp(path))
        files.check_access(path)
        return _read_document(path, (files.address_of(path), time.monotonic() // _FRESH_SECONDS))
    except FileNotFoundError as error:
        raise NotFoundError(f"{path} is not there: {error.strerror}.") from error
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error


def forget_documents() -> None:
    _read_document.cache_clear()


@lru_cache(maxsize=256)
def _read_document(path: str, version: object) -> Document:
    try:
        content = json.loads(files.read_bytes(path, _LONGEST_DOCUMENT))
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{path} is not JSON, or is cut off ({error}). Save it again.") from error
    kind = content.get("type") if isinstance(content, dict) else None
    features = content.get("features") if kind == "FeatureCollection" else content
    document = Document()
    if kind == "Feature" and "assets" in content:
        _add_item(document, content, path, alone=True)
    elif isinstance(features, list) and all(_has_assets(feature) for feature in features[:1]):
        for feature in features:
            _add_item(document, feature, path, alone=False)
        document.has_more_pages = kind is not None and any(_links(content, "next"))
    elif isinstance(content, dict) and "stac_version" in content and "links" in content:
        document.links = [resolve(href, path) for href in _links(content, "child", "item")]
        if not document.links and any(_links(content, "items", "search")):
            raise InputError(
                f"{path} belongs to a STAC API, which is not searched. Save a search's result, "
                "with pystac-client for one, and give that file."
            )
    else:
        raise InputError(f"{path} is not a STAC catalog, collection, item or search result.")
    return document


def _has_assets(feature: Any) -> bool:
    return isinstance(feature, dict) and "assets" in feature


def _links(content: Mapping[str, Any], *relations: str) -> Iterator[str]:
    links = content.get("links")
    for link in links if isinstance(links, list) else ():
        if isinstance(link, dict) and link.get("rel") in relations and link.get("href"):
            yield str(link["href"])


def _add_item(document: Document, content: Any, source: str, *, alone: bool) -> None:
    import pystac

    path = source
    try:
        if not alone:
            path = _path_in_search(content, source)
        # Links are left out, since pystac would follow some of them by itself.
        bare = {"stac_version": "1.0.0", "geometry": None} | content | {"links": []}
        item = pystac.Item.from_dict(bare, migrate=False, preserve_dict=False)
        own = next(_links(content, "self"), "")
        # A search that was saved has left the place from which its relative addresses start.
        base = files.public_name(own) if not alone and files.is_url(own) else source
        assets, others, missing = choose_assets(item, base, source, alone=alone)
        when = item.datetime or item.common_metadata.start_datetime
    except InputError as error:
        document.faults.append((path, str(error)))
    except (pystac.STACError, pystac.STACTypeError, AttributeError, LookupError, TypeError,
            ValueError, OverflowError) as error:  # fmt: skip
        # pystac's own messages can quote the whole item, with its signed addresses.
        cause = f"it has no {error}" if isinstance(error, KeyError) else type(error).__name__
        document.faults.append((path, f"it is not a valid STAC item ({cause})"))
    else:
        if path in document.items and document.items[path].assets != assets:
            document.faults.append((path, "another item has the same id, and is taken instead"))
        day, collection = when.date() if when else None, item.collection_id
        found = Item(
            path, str(item.id), item.properties, assets, others, missing, item.geometry, day,
            collection,
        )  # fmt: skip
        document.items.setdefault(path, found)


def _path_in_search(content: Mapping[str, Any], source: str) -> str:
    if source.lower().endswith(DOCUMENT_SUFFIXES):
        name = quote(str(content["id"]), safe=" ()+,:=")
        return f"{source}/{name if name.strip('.') else name.replace('.', '%2E')}"
    # A server's answer to a search cannot be found again, but each of its items can.
    own = next(_links(content, "self"), None)
    if own is None or not files.is_url(source):
        raise InputError("the item has no address of its own. Save the search as a .json file")
    return resolve(own, source)
