"""Turns a listing of image files into scenes, with their attributes and a summary."""

import posixpath
import re
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date
from itertools import groupby
from typing import Any, NamedTuple

from rsretrieval._errors import InputError, NotFoundError
from rsretrieval.datasets._exif import read_exif
from rsretrieval.datasets._map_tiles import map_tile
from rsretrieval.datasets._products._companions import (
    below,
    companion_folders,
    companions,
)
from rsretrieval.datasets._products._file_names import (
    DATED_NAME,
    TELLING_FOLDER,
    TELLING_NAME,
    are_dated,
    band_names,
    date_in,
    numbers_in,
    product_name,
)
from rsretrieval.datasets._products._grouping import (
    RASTER_SUFFIXES,
    TILE_FOLDERS,
    Product,
    group_bands,
    home_of,
    product_at,
)
from rsretrieval.datasets._products._product_kinds import DRONE, kind_of
from rsretrieval.datasets._sensors import surface_bands
from rsretrieval.datasets.scene import Skipped

_FEW_FILES = 5_000  # up to this many, every name is looked at closely
_NAME_SAMPLES, _EXIF_SAMPLES = 2_000, 200  # taken from a longer listing
_FOLDER_SAMPLES = 8
_SPARSE = 64  # files to one telling name, from which only its neighbours are looked at
_PHOTOS = (".jpg", ".jpeg")
_CAMERA_NAME = re.compile(r"(?:DJI|IMG|DSC|MAX|IRX)[_\d]")
# Folders that providers sort a download into, which are no classes.
_DELIVERY_FOLDER = re.compile(
    r"PS(?:Scene\w*|OrthoTile)|(?:ortho_)?analytic\w*|files|BigEarthNet\S*|GRANULE|IMG_DATA"
    r"|measurement|L(?:1C|2A)_T\d\d\w+|\d{8}_\d{6}_\w+"
)


@dataclass
class Recognised:
    """The scenes of a listing. Paths are relative to its root, which is itself the path "".

    Attributes:
        paths: The scenes, sorted.
        attributes: `date`, `cloud_cover` and `zoom`, for the scenes that have any.
        labels: The label, or None, of each scene whose own folder is no class.
        passed_over: The number of files that are no scenes, by what they are.
        skipped: Products whose metadata are damaged.
        recognised: A line for each kind of product.
    """

    paths: list[str]
    attributes: dict[str, dict[str, Any]] = field(default_factory=dict)
    labels: dict[str, str | None] = field(default_factory=dict)
    passed_over: Counter[str] = field(default_factory=Counter)
    skipped: list[Skipped] = field(default_factory=list)
    recognised: list[str] = field(default_factory=list)


def find_scenes(root: str, files: list[str], chosen: bool = False) -> Recognised:
    """Join band files into scenes, and pass over the masks and previews that came with them.

    Args:
        root: The folder or archive that was listed.
        files: The image files below it, as sorted relative paths.
        chosen: Whether the user picked these files, so that masks stay if they are all there is.
    """
    root = root.rstrip("/")
    closer = _sift(root, files)
    examined = [f"{root}/{path}" for path in closer.files]
    roles = companion_folders(root, closer.folders, files)
    sets = group_bands(path for path in examined if path not in roles)
    in_sets = {path for scene in sets for path in scene.bands.values()}
    roles.update((path, "resampled band") for scene in sets for path in scene.copies)
    homes: dict[str, tuple[list[Product], list[Product]]] = defaultdict(lambda: ([], []))
    for scene in sets:
        homes[scene.folder][0].append(scene)
    for path in examined:
        if path not in in_sets and path not in roles:
            single = Product.of_file(path)
            homes[home_of(single.folder)][1].append(single)
    roles |= companions(homes.values())
    if chosen and len(roles) == len(files):
        roles = {}

    listing = _Listing(root, Recognised(files, passed_over=Counter(roles.values())))
    for path in closer.dated:
        if f"{root}/{path}" not in roles and (day := date_in(path.rpartition("/")[2])):
            listing.found.attributes[path] = {"date": day}
    for band_sets, singles in homes.values():
        listing.describe([*band_sets, *(one for one in singles if one.file not in roles)])
    return listing.finish(sets, in_sets | roles.keys())


def attributes_of(path: str) -> dict[str, Any]:
    """The date and cloud cover that a known product's name or metadata give."""
    product = Product.of_file(path)
    if not product.kind:
        return {}
    try:
        return _attributes(product_at(path) or product)
    except InputError:  # Reading the scene reports its damaged metadata.
        return {}


def summary_line(
    title: str, count: int, band_counts: Collection[int], dates: Iterable[date]
) -> str:
    """Such as "3 Sentinel-2 L2A products, 12 bands, 2021-06-01 to 2021-06-21"."""
    plural = "" if count == 1 else "es" if title.endswith("ch") else "s"
    parts = [f"{count:,} {title}{plural}"]
    if band_counts:
        parts.append(f"{_span(band_counts)} band{'s' * (max(band_counts) > 1)}")
    if days := set(dates):
        parts.append(_span(days))
    return ", ".join(parts)


def _span(values: Collection[Any]) -> str:
    least, most = min(values), max(values)
    return str(least) if least == most else f"{least} to {most}"


class _Sifted(NamedTuple):
    files: Sequence[str]  # that need a closer look
    folders: Collection[str]  # whose own names may tell something
    dated: Sequence[str] = ()  # other files, whose names give only a date


def _sift(root: str, files: list[str]) -> _Sifted:
    """Plain images are the bulk of large collections, and must cost next to nothing here."""
    if len(files) <= _FEW_FILES:
        return _Sifted(files, set(map(_folder, files)))
    import pyarrow as pa
    import pyarrow.compute as pc

    def matching(names: pa.Array, pattern: str) -> pa.Array:
        return names.filter(pc.match_substring_regex(names, pattern))

    patterns = (TELLING_NAME, TELLING_FOLDER, DATED_NAME)
    hits = matching(pa.array(files, pa.large_string()), "|".join(patterns))
    named, worded, dated = (_by_folder(matching(hits, each).to_pylist()) for each in patterns)
    whole = {*_folders_by_name(root, worded), *_folders_by_sample(root, files)}
    whole.update(f for f, paths in dated.items() if kind_of(paths[0].rpartition("/")[2]))
    chosen: set[str] = set()
    for folder, paths in named.items():
        # A product among a million pictures is no reason to look at them all.
        if _SPARSE * len(paths) < len(below(files, f"{folder}/" if folder else "")):
            places = (bisect_left(files, path) for path in paths)
            chosen.update(p for at in places for p in files[max(at - _SPARSE, 0) : at + _SPARSE])
        else:
            whole.add(folder)
    for folder in {*whole, *map(home_of, whole)}:
        inside, home = below(files, f"{folder}/" if folder else ""), home_of(folder)
        chosen.update(path for path in inside if home_of(_folder(path)) == home)
    others = []
    for folder, paths in dated.items():
        inside = below(files, f"{folder}/" if folder else "")
        if are_dated(path.rpartition("/")[2] for path in inside[:: len(inside) // _SPARSE + 1]):
            others += [path for path in paths if path not in chosen]
    return _Sifted(sorted(chosen), worded, others)


def _by_folder(paths: Iterable[str]) -> dict[str, list[str]]:
    folders: dict[str, list[str]] = defaultdict(list)
    for folder, inside in groupby(paths, _folder):
        folders[folder] += inside
    return folders


def _folders_by_name(root: str, worded: dict[str, list[str]]) -> Iterator[str]:
    """Columns of map tiles, and folders that have a sister for another band."""
    sisters = defaultdict(list)
    for folder, paths in worded.items():
        parent, _, name = folder.rpartition("/")
        for reading in band_names(name):
            sisters[parent, reading.scene].append(folder)
        if map_tile(f"{root}/{paths[0]}"):
            yield folder
    yield from (folder for folders in sisters.values() if len(folders) > 1 for folder in folders)


def _folders_by_sample(root: str, files: list[str]) -> Iterator[str]:
    """Folders whose files come in pairs or have EXIF, or that hold the same names as others."""
    sampled = files[:: len(files) // _NAME_SAMPLES + 1]
    names = Counter(path.rpartition("/")[2] for path in sampled)
    common = {name for name, count in names.items() if count > max(1, len(sampled) // 32)}
    if rasters := tuple(f"/{name}" for name in common if name.lower().endswith(RASTER_SUFFIXES)):
        yield from (_folder(path) for path in files if path.endswith(rasters))
    for at in range(0, len(files) - 1, len(files) // _NAME_SAMPLES | 1):
        first, second = Product.of_file(f"/{files[at]}"), Product.of_file(f"/{files[at + 1]}")
        numbers = numbers_in(first.name)
        paired = first.name == second.name or (numbers and numbers == numbers_in(second.name))
        if paired and first.folder == second.folder:
            yield _folder(files[at])
    for path in filter(_is_photo, files[:: len(files) // _EXIF_SAMPLES + 1]):
        if read_exif(f"{root}/{path}").date:
            yield _folder(path)


def _folder(path: str) -> str:
    return path.rpartition("/")[0]


def _is_photo(path: str) -> bool:
    return path.lower().endswith(_PHOTOS) or bool(_CAMERA_NAME.match(path.rpartition("/")[2]))


def _attributes(product: Product) -> dict[str, Any]:
    stated = {"date": product.metadata.date, "cloud_cover": product.metadata.cloud_cover}
    return {name: value for name, value in stated.items() if value is not None}


@dataclass
class _Tally:
    count: int = 0
    bands: set[int] = field(default_factory=set)
    dates: set[date] = field(default_factory=set)


class _Listing:
    """Gathers what is known of the examined scenes."""

    def __init__(self, root: str, found: Recognised) -> None:
        self._root, self.found = root, found
        self._tallies: dict[str, _Tally] = defaultdict(_Tally)
        self._damaged: set[str] = set()

    def describe(self, scenes: Sequence[Product]) -> None:
        """Take the scenes of one folder."""
        photos = [scene.file for scene in scenes if _is_photo(scene.file)]
        some = photos[:: len(photos) // _FOLDER_SAMPLES + 1]
        dated_photos = set(photos) if any(read_exif(path).date for path in some) else set()
        names_are_dated = are_dated(scene.name for scene in scenes)
        for scene in scenes:
            known = scene.kind if scene.bands or scene.kind is not DRONE else None
            title = known.title if known else "scene" if scene.bands else None
            try:
                attributes = _attributes(scene) if scene.kind or names_are_dated else {}
            except InputError as error:
                self.found.skipped.append(Skipped(scene.path, str(error)))
                self._damaged.add(scene.path)
                continue
            if scene.file in dated_photos and (day := read_exif(scene.file).date):
                title, attributes = "photo", {"date": day}
            path = self._relative(scene.path)
            if not scene.bands and (tile := map_tile(scene.file)):
                title, attributes = "map tile", {"zoom": tile.zoom}
                self.found.labels[path] = self._label(path.split("/")[:-3])
            elif known or scene.bands:
                self.found.labels[path] = self._label(path.split("/")[:-1], scene.name)
            if attributes:
                self.found.attributes[path] = attributes
            if title:
                self._count(title, scene, attributes.get("date"))

    def finish(self, sets: Sequence[Product], gone: set[str]) -> Recognised:
        found = self.found
        if gone or self._damaged:
            dropped = set(map(self._relative, gone | self._damaged))
            joined = (self._relative(s.path) for s in sets if s.path not in self._damaged)
            found.paths = sorted([*(path for path in found.paths if path not in dropped), *joined])
        ranked = sorted(self._tallies.items(), key=lambda item: (-item[1].count, item[0]))
        for title, tally in ranked:
            line = summary_line(title, tally.count, tally.bands, tally.dates)
            found.recognised.append(re.sub(r"^\S+ scenes?\b", r"\g<0> of one file a band", line))
        return found

    def _relative(self, path: str) -> str:
        if path.startswith(f"{self._root}/"):
            return path[len(self._root) + 1 :]
        # The root is a folder inside the product, such as R10m, and stands for it if it can.
        is_only = self._root.startswith(f"{path}/") or product_at(self._root) is not None
        return "" if path == self._root or is_only else posixpath.relpath(path, self._root)

    def _label(self, levels: list[str], name: str = "") -> str | None:
        """The nearest folder that is neither the product's own nor part of its delivery."""
        if TILE_FOLDERS.search("/".join(levels)):
            return None
        for level in reversed(levels):
            own = product_name(level)
            if own == level != name and not (kind_of(own) or _DELIVERY_FOLDER.fullmatch(level)):
                return level
        return None

    def _count(self, title: str, scene: Product, day: date | None) -> None:
        tally = self._tallies[title]
        tally.count += 1
        if day:
            tally.dates.add(day)
        if scene.bands:
            tally.bands.add(len(surface_bands(scene.bands, scene.sensor(rules=2))))
        elif scene.kind and title != "photo" and tally.count <= _FOLDER_SAMPLES:
            from rsretrieval.datasets.pixels import probe

            try:
                tally.bands.add(len(probe(scene.file).bands))
            except (InputError, NotFoundError):  # Reading the scene reports it.
                return
