"""Scenes that are delivered as one file a band: Sentinel-2, Landsat and HLS.

Such a scene's path is `<folder>/<product name>`, which names no file. Where the files are called
only `B02.tif` and so on, or lie in a `.SAFE` tree, it is their folder.
"""

import functools
import os
import re
import stat
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

_BAND_FILE = re.compile(
    r"(?:(?P<name>[^/]+?)[_.-])??(?:SR_)?(?P<band>B(?:8A|\d\d?))(?:_(?P<metres>[126]0)m)?"
    r"\.(?:tiff?|jp2)",
    re.IGNORECASE,
)
# Quality layers, angles, thermal products and previews that come with the bands.
_COMPANION = re.compile(
    r"(?:(?P<name>[^/]+?)[_.-])??"
    r"(?:(?:QA|SR_QA|ST|MSK|SR_ATMOS|SR_CLOUD)_\w+|[SV][AZ]A|AOT|WVP|SCL|TCI|PVI|CLD|SNW|BQA|Fmask"
    r"|(?:L2A_)?PVI|preview|thumb(?:nail|_large|_small))(?:_[126]0m)?\.\w+",
    re.IGNORECASE,
)
_IMAGE_NAME = re.compile(r"\.(?:tiff?|jp2|jpe?g|png)$", re.IGNORECASE)
_RESOLUTION_FOLDER = re.compile(r"R([126]0)m")
_FAMILIES = {
    "hls-l30": re.compile(r"HLS\.L30\."),
    "hls-s30": re.compile(r"HLS\.S30\."),
    "landsat": re.compile(r"L[COTEM]0[4-9]_L[12]"),
    "sentinel2": re.compile(r"S2[A-D]_|(?:L2A_)?T\d\d[A-Z]{3}_\d{8}T\d{6}"),
}
_HIGHEST_BAND = 12
_SETTLED_NS = 2_000_000_000


@dataclass(frozen=True)
class BandFiles:
    """The files of one scene, by band as the file names spell it, in band order."""

    name: str
    family: str | None
    files: dict[str, str]


def band_files(path: str) -> BandFiles | None:
    """The bands behind a scene's path, or None if it is an ordinary file or nothing."""
    place = Path(path)
    try:
        if place.is_file():
            return None
        if place.is_dir():
            folder, scenes = place, _scenes_in(place)
            name = next(iter(scenes)) if len(scenes) == 1 else ""
        elif _IMAGE_NAME.search(place.name):  # A missing file, which needs no folder listing.
            return None
        else:
            folder, scenes, name = place.parent, _scenes_in(place.parent), place.name
    except (OSError, ValueError):
        return None
    if name not in scenes:
        return None
    files = {band: str(folder / file) for band, file in scenes[name].items()}
    # A .SAFE folder's name tells the processing level and baseline; its files' names do not.
    name = folder.name if not name or is_safe(folder.name) else name
    return BandFiles(name, _family(name) or ("sentinel2" if "B8A" in files else None), files)


def file_stamp(path: str) -> tuple[int, int]:
    """Size and modification time in ns, which change when any file of the scene does."""
    try:
        status = os.stat(path)  # noqa: PTH116 (runs once a file, and Path doubles its cost)
        if not stat.S_ISDIR(status.st_mode):
            return status.st_size, status.st_mtime_ns
    except FileNotFoundError:
        pass
    scene = band_files(path)
    if scene is None:
        raise FileNotFoundError(2, "No such image", path)
    statuses = [Path(file).stat() for file in scene.files.values()]
    # Summed, since a band may be replaced by a file that is older than the newest one.
    return sum(s.st_size for s in statuses), sum(s.st_mtime_ns for s in statuses) % 2**63


def scene_exists(path: str) -> bool:
    """Whether there is an image, or a set of band files, at a scene's path."""
    try:
        file_stamp(path)
    except (OSError, ValueError):
        return False
    return True


def is_safe(folder_name: str) -> bool:
    return folder_name.upper().endswith(".SAFE")


def holds_bands(folder_name: str) -> bool:
    """Whether a folder is one of Sentinel-2's R10m, R20m and R60m."""
    return _RESOLUTION_FOLDER.fullmatch(folder_name) is not None


def merge_band_files(files: list[str]) -> list[str]:
    """Replace the band files of one folder, and their companions, by their scenes' names.

    `files` may include those of its resolution folders. The name "" stands for the folder itself.
    """
    scenes = _group(files)
    if not scenes:
        return files
    return [*scenes, *(file for file in files if _owner(file) not in scenes)]


def _owner(file: str) -> str | None:
    base = file.rpartition("/")[2]
    match = _COMPANION.fullmatch(base) or _BAND_FILE.fullmatch(base)
    return (match["name"] or "") if match else None


def _family(name: str) -> str | None:
    return next((family for family, start in _FAMILIES.items() if start.match(name)), None)


def _band_number(band: str) -> float:
    return 8.5 if band == "B8A" else int(band[1:])


def _group(files: Iterable[str]) -> dict[str, dict[str, str]]:
    found: dict[str, list[tuple[int, str, str]]] = defaultdict(list)
    for file in files:
        folder, _, base = file.rpartition("/")
        if "B" not in base and "b" not in base:
            continue
        match = _BAND_FILE.fullmatch(base)
        if match and not _COMPANION.fullmatch(base):
            level = _RESOLUTION_FOLDER.search(folder)
            metres = int(match["metres"] or (level[1] if level else 0))
            found[match["name"] or ""].append((metres, match["band"].upper(), file))
    scenes = {}
    for name, members in found.items():
        finest = {band: file for _, band, file in sorted(members, reverse=True)}
        if _is_scene(name, {_band_number(band) for band in finest}):
            scenes[name] = {band: finest[band] for band in sorted(finest, key=_band_number)}
    return scenes


def _is_scene(name: str, numbers: set[float]) -> bool:
    if _family(name):
        return len(numbers) > 1
    # Without a product name, ask for the visible bands: plot_B1 to plot_B40 are forty scenes.
    return numbers >= {2, 3, 4} and min(numbers) >= 1 and max(numbers) <= _HIGHEST_BAND


def _scenes_in(folder: Path) -> dict[str, dict[str, str]]:
    if is_safe(folder.name):
        found = folder.glob("GRANULE/*/IMG_DATA/**/[!.]*")
        return _group(file.relative_to(folder).as_posix() for file in found) or _scan(folder)
    changed = folder.stat().st_mtime_ns
    # A folder may hold thousands of scenes, so its listing is kept, but only once its time
    # stamp is old enough to move with the next change.
    if time.time_ns() - changed < _SETTLED_NS or (folder / "R10m").exists():
        return _scan(folder)
    return _kept_scan(folder, changed)


@functools.lru_cache(maxsize=64)
def _kept_scan(folder: Path, changed: int) -> dict[str, dict[str, str]]:
    return _scan(folder)


def _scan(folder: Path) -> dict[str, dict[str, str]]:
    files = []
    for entry in folder.iterdir():
        if holds_bands(entry.name) and entry.is_dir():
            files += [f"{entry.name}/{file.name}" for file in entry.glob("[!.]*")]
        elif not entry.name.startswith("."):
            files.append(entry.name)
    return _group(files)
