"""Which files are the bands of one scene, and which files stand behind a scene's path."""

import functools
import re
import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from rsretrieval._errors import InputError, NotFoundError
from rsretrieval.datasets import files
from rsretrieval.datasets._products._file_names import (
    band_names,
    companion_word,
    date_in,
    is_rendering,
    is_sure_mask,
    product_name,
)
from rsretrieval.datasets._products._product_kinds import (
    DRONE,
    ProductKind,
    kind_inside,
    kind_of,
    sensor_by_first_rules,
)
from rsretrieval.datasets._products._product_metadata import Metadata
from rsretrieval.datasets._sensors import POLARISATIONS, SENSORS, SPECTRAL_BANDS, Sensor, band_code

RASTER_SUFFIXES = (".tif", ".tiff", ".jp2")
PICTURE_SUFFIXES = (".jpg", ".jpeg", ".png", ".webp", ".bmp")
_IMAGE_SUFFIXES = RASTER_SUFFIXES + PICTURE_SUFFIXES

# Folders that only sort a product's files. What lies in them belongs to the folder above.
_SAFE = re.compile(r"(?:^|.*?/)[^/]*\.SAFE(?=/|$)", re.IGNORECASE)
_SORTING = re.compile(r"(?:^|/)(?:R(?P<metres>[126]0)m|measurement)$")
_GRANULE_EXTRAS = re.compile(r"(GRANULE/[^/]+/)(?:QI|AUX)_DATA$")
_SAFE_BANDS = re.compile(r"/(?:IMG_DATA|measurement)(?:/|$)|\.SAFE(?:/R\d0m)?$", re.IGNORECASE)
_SAFE_FOLDERS = re.compile(r"GRANULE|IMG_DATA|R[126]0m|measurement|.*\.SAFE", re.IGNORECASE)
# Sentinel-2 as Amazon's bucket sorts it, where only the folders tell the tile and the day.
TILE_FOLDERS = re.compile(r"(?:^|/)(\d\d?)/([C-X])/([A-Z]{2})/(20\d\d)/(\d\d?)/(\d\d?)(?:/\d+)?$")
_NAMING_LEVELS = 5  # how far above its bands the folder may be that names a product
_SETTLED_NS = 2_000_000_000


@dataclass(frozen=True)
class Product:
    """One scene as it was delivered, in one file or in one file a band.

    Attributes:
        folder: Where its files are, or its `.SAFE` folder.
        name: What its files' names share, which may be nothing.
        bands: Its files by band: a code ("b4"), a spectral band or a polarisation.
        file: Its one file, if `bands` is empty.
        copies: Files that repeat one of its bands more coarsely.
    """

    folder: str
    name: str
    bands: dict[str, str] = field(default_factory=dict)
    file: str = ""
    copies: tuple[str, ...] = ()

    @classmethod
    def of_file(cls, path: str) -> "Product":
        folder, _, name = path.rpartition("/")
        return cls(folder, name.rpartition(".")[0] or name, file=path)

    @property
    def path(self) -> str:
        return self.file or (f"{self.folder}/{self.name}" if self.name else self.folder)

    @functools.cached_property
    def identity(self) -> tuple[ProductKind | None, str]:
        """Its kind, and the name that tells it: that of its files, or of a folder above them."""
        own = kind_of(self.name)
        if self.file or (own and own.title != "Sentinel-2 product"):
            return own, self.name
        inside = None if own or not any(map(band_code, self.bands)) else kind_inside(self.name)
        if inside and inside[0].title != "Sentinel-2 product":
            return inside
        for level in reversed(self.folder.split("/")[-_NAMING_LEVELS:]):
            name = product_name(level)
            kind, day = kind_of(name), date_in(self.name)
            if kind and not level.startswith("L2A_T") and day in (None, date_in(name)):
                return kind, name
        if not self.name and (tile := TILE_FOLDERS.search(self.folder)):
            zone, band, square, *day_parts = tile.groups()
            name = "T{:0>2}{}{}_{}{:0>2}{:0>2}T000000".format(zone, band, square, *day_parts)
            return kind_of(name), name
        return inside or (own, self.name or self.folder.rpartition("/")[2])

    @property
    def kind(self) -> ProductKind | None:
        return self.identity[0]

    @functools.cached_property
    def metadata(self) -> Metadata:
        kind, name = self.identity
        found = Metadata()
        # A stack that someone has named after a product need not keep the product's scale.
        if kind and kind.read and (self.bands or kind.one_file or kind.sensor is None):
            found = kind.read(self.folder, name, self.file or next(iter(self.bands.values())))
        return found if found.date else replace(found, date=date_in(name) or date_in(self.name))

    def sensor(self, rules: int) -> Sensor | None:
        if rules == 1:
            sensor = sensor_by_first_rules(self.name or self.folder.rpartition("/")[2])
        else:
            sensor = self.kind.sensor if self.kind else None
        return sensor or (SENSORS["sentinel2"] if "b8a" in self.bands else None)


@functools.lru_cache(maxsize=256)
def home_of(folder: str) -> str:
    """The folder of the product that a folder's files would belong to."""
    match = _SAFE.match(folder)
    return match[0] if match else _SORTING.sub("", _GRANULE_EXTRAS.sub(r"\1IMG_DATA", folder))


def group_bands(paths: Iterable[str]) -> list[Product]:
    """The scenes of one file a band among these files, which have absolute paths."""
    readings: dict[tuple[str, str], list[tuple[int, str, str]]] = defaultdict(list)
    for path in paths:
        for home, name, band, metres in _readings(path):
            readings[home, name].append((metres, path, band))
    taken: set[str] = set()
    scenes, single_banded = [], {}
    # The reading with the most bands holds, and among equals the one that keeps most of the name.
    for home, name in sorted(
        readings, key=lambda key: (-len({band for *_, band in readings[key]}), -len(key[1]), key)
    ):
        members = readings[home, name]
        free = sorted((member for member in members if member[1] not in taken), reverse=True)
        finest = {band: path for _, path, band in free}
        copies = tuple(path for _, path, band in free if path != finest[band])
        bands = {band: finest[band] for band in sorted(finest, key=_band_order)}
        scene = Product(home, name, bands, copies=copies)
        if len(bands) < 2 or not _is_band_set(scene):
            continue
        if _may_be_pictures(scene):
            first = next(iter(bands.values()))
            like = home, tuple(bands), first.rpartition(".")[2]
            if like not in single_banded:
                single_banded[like] = _has_one_band(first)
            if not single_banded[like]:
                continue
        taken.update(bands.values(), copies)
        scenes.append(scene)
    homes = [scene.folder for scene in scenes if scene.folder.upper().endswith(".SAFE")]
    alone = {home for home, count in Counter(homes).items() if count == 1}
    return [replace(scene, name="") if scene.folder in alone else scene for scene in scenes]


def _readings(path: str) -> Iterable[tuple[str, str, str, int]]:
    """Each (folder, scene, band, metres) that a file could be."""
    folder, _, name = path.rpartition("/")
    stem = name.rpartition(".")[0]
    if not name.lower().endswith(_IMAGE_SUFFIXES) or is_sure_mask(stem):
        return
    home, level, by_folder = _folder_facts(folder)
    if home is None:
        return
    own = list(band_names(stem))
    for scene, band, metres in own:
        yield home, scene, band, metres or level
    # One folder a band: red/a.tif, or train_red/red_a.tif.
    for rest, band, _ in by_folder:
        scene = next((reading.scene for reading in own if reading.band == band), stem)
        yield folder.rpartition("/")[0], f"{rest}_{scene}" if rest else scene, band, 0


@functools.lru_cache(maxsize=256)
def _folder_facts(folder: str) -> tuple[str | None, int, list[tuple[str, str, int]]]:
    """The home of its files if they may be bands, their resolution, and the folder's own band."""
    if _SAFE.match(folder) and not _SAFE_BANDS.search(folder):
        return None, 0, []
    sorting = _SORTING.search(folder)
    metres = int(sorting["metres"] or 0) if sorting else 0
    return home_of(folder), metres, list(band_names(folder.rpartition("/")[2]))


def _band_order(band: str) -> tuple[float, str]:
    if re.fullmatch(r"b\d+a?", band):
        return (8.5 if band == "b8a" else int(band[1:])), band
    return 100, band


def _is_band_set(scene: Product) -> bool:
    bands = set(scene.bands)
    if bands <= set(POLARISATIONS):
        return True
    if bands <= set(SPECTRAL_BANDS):
        return len(bands) > 2 or "nir" in bands or scene.kind is not None
    if not all(band_code(band) or band in SPECTRAL_BANDS for band in bands):
        return False
    # Without a product's name, ask for the visible bands: plot_B1 to plot_B40 are forty scenes.
    known = scene.kind is not None or sensor_by_first_rules(scene.name) is not None
    return known or bands >= {"b2", "b3", "b4"} or bands >= {"b4", "b8"} or "b8a" in bands


def _may_be_pictures(scene: Product) -> bool:
    """Whether the names leave it open: car_red.png and car_blue.png are no bands."""
    first = next(iter(scene.bands.values()))
    if not first.lower().endswith(RASTER_SUFFIXES):
        return True
    in_band_folders = home_of(first.rpartition("/")[0]) != scene.folder
    known = scene.kind not in (None, DRONE) or any(map(band_code, scene.bands))
    return in_band_folders or not known


def _has_one_band(path: str) -> bool:
    from rsretrieval.datasets.pixels import stored_header

    try:
        return stored_header(path).count == 1
    except (InputError, NotFoundError):  # A damaged raster is reported when its scene is read.
        return path.lower().endswith(RASTER_SUFFIXES)


def product_at(path: str) -> Product | None:
    """The scene of band files that a path names: by its own path, or by its folder or archive."""
    path = path.rstrip("/")
    parent, _, name = path.rpartition("/")
    try:
        if files.is_folder(path):
            scenes, only = _scenes_in(path)
            if found := scenes.get(path) or only:
                return found
        elif name.lower().endswith(_IMAGE_SUFFIXES):  # A missing file needs no listing.
            return None
        return _scenes_in(parent)[0].get(path)
    except (OSError, ValueError):
        return None


def scene_files(path: str) -> list[str]:
    """The files that a scene of band files is read from, or none if it is no such scene."""
    product = product_at(path)
    if product is None:
        return []
    try:
        return [*product.bands.values(), *product.metadata.files]
    except InputError:  # Reading the scene reports its damaged metadata.
        return list(product.bands.values())


def _scenes_in(folder: str) -> tuple[dict[str, Product], Product | None]:
    """The scenes of a folder by their paths, and the one that is all that it holds, if any."""
    # A folder may hold thousands of scenes, so its listing is kept, but only once its time
    # stamp is old enough to move with the next change.
    changed = _changed_at(folder)
    if time.time_ns() - changed < _SETTLED_NS:
        return _scan(folder)[:2]
    scenes, only, inner = _kept_scan(folder, changed)
    if any(_changed_at(below) != then for below, then in inner.items()):
        _kept_scan.cache_clear()
        return _scan(folder)[:2]
    return scenes, only


@functools.lru_cache(maxsize=64)
def _kept_scan(
    folder: str, changed: int
) -> tuple[dict[str, Product], Product | None, dict[str, int]]:
    return _scan(folder)


def _changed_at(folder: str) -> int:
    return Path(files.local_file(folder) or folder or "/").stat().st_mtime_ns


def _scan(top: str) -> tuple[dict[str, Product], Product | None, dict[str, int]]:
    found: list[str] = []
    inner: dict[str, int] = {}
    pending, has_others = [top], False
    while pending:
        folder = pending.pop()
        names, folders = files.list_folder(folder or "/")
        images = [n for n in names if n.lower().endswith(_IMAGE_SUFFIXES) and n[0] != "."]
        found += (f"{folder}/{name}" for name in images)
        folders = [name for name in folders if name[0] != "." and name != "__MACOSX"]
        # An archive wraps its product in one more folder.
        wraps = folder == top and len(folders) == 1 and not images and files.is_plain(top)
        for name in folders:
            if wraps or _holds_bands(folder, name, top):
                pending.append(f"{folder}/{name}")
                inner[pending[-1]] = _changed_at(pending[-1])
            elif folder == top and not _SAFE.match(top):
                has_others = True
    scenes = {scene.path: scene for scene in group_bands(found)}
    only = next(iter(scenes.values())) if len(scenes) == 1 else None
    if only and ((has_others and not only.kind) or any(_is_other(path, only) for path in found)):
        only = None
    return scenes, only, inner


def _holds_bands(parent: str, name: str, top: str) -> bool:
    if name.upper().endswith(".SAFE") and not _SAFE.match(top):
        return False
    if _SAFE_FOLDERS.fullmatch(name) or parent.endswith("/GRANULE"):
        return True
    return parent == top and any(band_names(name))


def _is_other(path: str, scene: Product) -> bool:
    """Whether a file beside a scene is imagery of its own."""
    stem = Product.of_file(path).name
    if path in scene.bands.values() or path in scene.copies or stem.startswith(scene.name):
        return False
    return not (is_sure_mask(stem) or is_rendering(stem) or companion_word(stem))
