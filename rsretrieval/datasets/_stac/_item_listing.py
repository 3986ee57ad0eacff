"""Lists STAC items as scenes: those of a source that the user names, and those in a folder."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress

import pyarrow as pa

from rsretrieval._errors import InputError
from rsretrieval._text import counted
from rsretrieval.datasets import files
from rsretrieval.datasets._checking import try_each
from rsretrieval.datasets._products import attributes_of, summary_line
from rsretrieval.datasets._stac import Item, document_of, forget_documents, read_document
from rsretrieval.datasets._walk import Found
from rsretrieval.datasets.geometry import from_geojson, on_earth, outlines
from rsretrieval.datasets.scene import Skipped

# A folder may have a JSON file of another kind beside each of a million images.
_MOST_TRIES = 64
_SNIFFED_BYTES = 64 * 2**20

logger = logging.getLogger(__name__)


def follow_source(source: str, skipped: list[Skipped]) -> Iterator[Item]:
    """The items of a source that the user has named, at any depth. It may be fetched."""
    forget_documents()
    files.grant(source)
    level, seen = [read_document(source)], {source}
    if level[0].has_more_pages:
        logger.warning(
            "%s is one page of a search. Further pages are not fetched: save the whole result "
            "to use them.",
            source,
        )
    while level:
        for document in level:
            skipped += (Skipped(*fault) for fault in document.faults)
            for item in document.items.values():
                files.grant(document_of(item.path))
                yield item
        links = [
            link for link in dict.fromkeys(x for d in level for x in d.links) if link not in seen
        ]
        seen.update(links)
        for link in links:
            files.grant(link)
        level = []
        for link, read in try_each(read_document, links, "Reading the catalog", len(links)):
            if isinstance(read, Exception):
                skipped.append(Skipped(link, str(read)))
            else:
                level.append(read)


def claim_assets(root: str, found: Found, *, allow_network: bool) -> list[Item]:
    """The items among a folder's JSON files. The files that they describe leave `found`."""
    forget_documents()
    items: dict[tuple[str, ...], Item] = {}
    for item in _items_among(root, found):
        paths = tuple(asset.path for asset in item.assets)
        if any(map(files.is_url, paths)):
            if not allow_network:
                reason = "its imagery is on the network. Give this file, or its catalog, as the "
                found.skipped.append(Skipped(item.path, reason + "source, or --allow-network"))
                continue
            files.grant(document_of(item.path))
        # Landsat and Planet put an item beside files whose own metadata says more.
        elif not _states_scale(item) and attributes_of(paths[0]):
            continue
        items.setdefault(paths, item)
    prefix = f"{root.rstrip('/')}/"
    claimed = {path.removeprefix(prefix) for paths in items for path in paths}
    others = {path.removeprefix(prefix) for item in items.values() for _, path in item.others}
    if items:
        found.files = [file for file in found.files if file not in claimed and file not in others]
    return list(items.values())


def _items_among(root: str, found: Found) -> Iterator[Item]:
    misses = 0
    for name in found.documents:
        path, is_stac = files.join(root, name), False
        if misses < _MOST_TRIES:
            with suppress(OSError, InputError):
                is_stac = b'"stac_version"' in files.read_bytes(path, _SNIFFED_BYTES)
        misses = 0 if is_stac else misses + 1
        try:
            document = read_document(path) if is_stac else None
        except InputError as error:
            found.skipped.append(Skipped(path, str(error)))
            continue
        if document:
            found.skipped += (Skipped(*fault) for fault in document.faults if "valid" in fault[1])
            yield from document.items.values()
        if not document or not document.items:
            found.passed_over["metadata file"] += 1


def _states_scale(item: Item) -> bool:
    return any(band.scale or band.offset for asset in item.assets for band in asset.bands)


def add_items(root: str, items: Sequence[Item], found: Found) -> None:
    """Add items to what was found, with their dates, cloud cover and footprints."""
    if not items:
        return
    paths = [item.path.removeprefix(f"{root.rstrip('/')}/") for item in items]
    found.files = sorted([*found.files, *paths])
    found.labels |= dict.fromkeys(paths)
    columns = {
        "date": pa.array([item.date for item in items], pa.date32()),
        "cloud_cover": pa.array(map(_cloud_cover, items), pa.float64()),
        "collection": pa.array([_text(item.collection) for item in items], pa.string()),
        "geometry": pa.array(map(_footprint, items), pa.binary()),
    }
    stated = {name: values for name, values in columns.items() if values.null_count < len(items)}
    found.details.append(pa.table({"path": paths} | stated))
    found.passed_over += Counter(kind for item in items for kind, _ in item.others)
    bands = {sum(len(asset.bands) for asset in item.assets) for item in items} - {0}
    dates = [item.date for item in items if item.date]
    found.recognised.append(summary_line("STAC item", len(items), bands, dates))
    if missing := [path for item in items for path in item.missing]:
        logger.warning(
            "The STAC items are read without %s that they list, such as %s.",
            counted(len(missing), "missing file"),
            missing[0],
        )


def _text(value: object) -> str | None:
    return None if value is None else str(value)


def _cloud_cover(item: Item) -> float | None:
    share = item.properties.get("eo:cloud_cover")
    return float(share) if isinstance(share, int | float) and 0 <= share <= 100 else None


def _footprint(item: Item) -> bytes | None:
    """Without one here, a scene gets the footprint of its pixels."""
    with suppress(InputError):
        wkb = from_geojson(item.geometry or {})
        rings = outlines(wkb)
        # A ring that jumps across the antimeridian would go round the Earth the other way.
        widths = [max(x for x, _ in ring) - min(x for x, _ in ring) for ring in rings]
        if rings and all(map(on_earth, rings)) and max(widths) <= 180:
            return wkb
    return None
