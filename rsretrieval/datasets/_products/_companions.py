"""Tells masks, previews and other layers from the imagery that they came with.

A provider's own name for a mask is enough. Any other file is passed over only beside the scene
that it belongs to, and where names leave doubt, only if its header shows it to be the poorer.
"""

import re
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from rsretrieval._errors import InputError, NotFoundError
from rsretrieval.datasets._products._file_names import (
    LAYER,
    MASK,
    PREVIEW,
    band_names,
    companion_word,
    folder_role,
    is_rendering,
    is_sure_mask,
    numbers_in,
)
from rsretrieval.datasets._products._grouping import (
    PICTURE_SUFFIXES,
    RASTER_SUFFIXES,
    Product,
    home_of,
)
from rsretrieval.datasets._products._product_kinds import DRONE
from rsretrieval.datasets._sensors import POLARISATIONS

_COMPARED = RASTER_SUFFIXES + PICTURE_SUFFIXES  # a container may hold anything
_GAPS = re.compile(r"[ _.-]")
_WORD = re.compile(r"(?<![^ _.-])[A-Za-z]+(?![^ _.-])")
_Verdicts = dict[tuple[str, ...], list[list[str | None]]]  # for each shape of a group, so far
_MOST_LAYERS = 12
_JUDGED = 8  # groups of one shape that must agree, before they stand for the rest
_PLANET_ITEM = re.compile(r"_(?:[13]B|BGRN)_.*")
# DJI's band files and the colour picture of each, and the Copernicus Browser's band files.
_RENDITION = re.compile(r"_(?:MS|D|\(Raw\))$")
_SENTINEL_WORD = re.compile(r"(?<![A-Za-z\d])[Ss][12](?!\d)")  # whose digit numbers no scene
_LAYER_WORD = re.compile(
    r"(?:^|[ _.-])(?:aot|wvp|[sv][az]a|d[est]m|ndsm|chm|nd[vw]i|clouds?|angle|st_\w+)(?:$|[ _.-])",
    re.IGNORECASE,
)


def companions(folders: Collection[tuple[Sequence[Product], Sequence[Product]]]) -> dict[str, str]:
    """The role of each single file that is no scene, given each folder's band sets and files."""
    roles = dict.fromkeys(_browse_pictures(folders), PREVIEW)
    layouts = [_layout([*sets, *singles]) for sets, singles in folders]
    repeated = {layout for layout, count in Counter(layouts).items() if layout and count > 1}
    verdicts: _Verdicts = defaultdict(list)
    for (sets, singles), layout in zip(folders, layouts, strict=True):
        roles |= _named_companions(sets, singles)
        rest = [*sets, *(one for one in singles if one.file not in roles)]
        for name, twins in ({"": rest} if layout in repeated else _twins(rest)).items():
            roles.update(_poorer_twins(name, twins, verdicts))
    return roles


def _layout(scenes: Sequence[Product]) -> frozenset[str]:
    """The names in a folder, if they could be those of one raster and its layers."""
    if len(scenes) > _MOST_LAYERS or all(map(_is_picture, scenes)):
        return frozenset()
    names = frozenset(re.sub(r"\d+", "", scene.file.rpartition("/")[2]) for scene in scenes)
    return names if len(names) == len(scenes) else frozenset()


def _named_companions(sets: Sequence[Product], singles: Sequence[Product]) -> dict[str, str]:
    roles = {single.file: MASK for single in singles if is_sure_mask(single.name)}
    owners = {_RENDITION.sub("", scene.name): scene for scene in sets}
    # Radar may come in one polarisation, which would seem poorer than its own browse picture.
    radar = {one.file: (name, one) for one in singles if (name := _radar_scene(one))}
    owners = dict(radar.values()) | owners
    for single in singles if owners else ():
        if (
            single.file not in roles
            and single.file not in radar
            and (role := _role_beside_bands(single, owners))
        ):
            roles[single.file] = role
    for single in filter(_is_picture, singles):
        if home_of(single.folder).upper().endswith(".SAFE"):
            roles[single.file] = PREVIEW
    rest = [single for single in singles if single.file not in roles]
    worded = {single.file: word for single in rest if (word := companion_word(single.name))}
    imagery = [*sets, *(single for single in rest if single.file not in worded)]
    if worded and imagery:
        names = sorted(scene.name for scene in imagery)
        numbers = {numbers_in(name) for name in names} - {()}
        for path, (role, before, after) in worded.items():
            if _has_owner(before, after, names, numbers):
                roles[path] = role
    return roles


def _radar_scene(single: Product) -> str | None:
    """The name of the scene, if a file is one of its polarisations."""
    if _is_picture(single) or is_sure_mask(single.name) or companion_word(single.name):
        return None
    return next((one.scene for one in band_names(single.name) if one.band in POLARISATIONS), None)


def _role_beside_bands(single: Product, owners: dict[str, Product]) -> str | None:
    name = _RENDITION.sub("", single.name)
    word = companion_word(name)
    shown = _is_picture(single) or is_rendering(name)
    role = word[0] if word else PREVIEW if shown else LAYER
    for end in (len(name), *(gap.start() for gap in _GAPS.finditer(name))):
        # plot_2.tif is not of the scene `plot`, but a product's name is too long for chance.
        if (owner := owners.get(name[:end])) and (owner.kind or not numbers_in(name[end:])):
            return role
    # Its word may stand where the bands' names do: TCI_june.tif beside B04_june.tif.
    for token in _WORD.finditer(name):
        before, after = name[: token.start()], name[token.end() :]
        if (rest := before[:-1] + after if before else after[1:]) and rest in owners:
            return role
    if nameless := owners.get(""):
        in_safe = nameless.folder.upper().endswith(".SAFE")
        named = word or is_rendering(name) or _LAYER_WORD.search(name)
        if in_safe or named or nameless.folder.endswith(f"/{name}"):
            return role
    return None


def _browse_pictures(
    folders: Collection[tuple[Sequence[Product], Sequence[Product]]],
) -> Iterator[str]:
    """Pictures named after a product that lies elsewhere, as in an archive beside them."""
    singles = [single for _, in_folder in folders for single in in_folder]
    names = {s.identity[1] for sets, _ in folders for s in sets if s.kind not in (None, DRONE)}
    whole = (s for s in singles if s.kind and s.kind.one_file and not _is_picture(s))
    names.update(_PLANET_ITEM.sub("", s.name) for s in whole if not is_sure_mask(s.name))
    for single in singles if names else ():
        ends = (len(single.name), *(gap.start() for gap in _GAPS.finditer(single.name)))
        shows = _is_picture(single) or is_rendering(single.name)
        if shows and any(single.name[:end] in names for end in ends):
            yield single.file


def _has_owner(before: str, after: str, names: list[str], numbers: set[tuple[str, ...]]) -> bool:
    if not before and not numbers_in(after):  # thumbnail.jpg
        return not after or after in names or after.lower() in ("small", "large")
    if numbers_in(f"{before}_{after}") in numbers:
        return True
    at = bisect_left(names, before)
    nearby = (name[len(before) :] for name in names[at : at + 64] if name.startswith(before))
    return bool(before) and any(not rest or _GAPS.match(rest) for rest in nearby)


def _twins(scenes: Sequence[Product]) -> dict[str, list[Product]]:
    """Scenes whose names differ only in a suffix or their last words, by what they share."""
    twins, stems = defaultdict(list), {scene.name for scene in scenes}
    for scene in scenes:
        twins[_shared_name(scene, stems)].append(scene)
    return twins


def _poorer_twins(name: str, twins: list[Product], verdicts: _Verdicts) -> list[tuple[str, str]]:
    group = [twin for twin in twins if twin.bands or twin.file.lower().endswith(_COMPARED)]
    if len(group) < 2 or all(twin.bands for twin in group):
        return []
    # A collection's files are made alike, so a few groups of one shape stand for the rest.
    shape = tuple(twin.path[len(twin.folder) + 1 + len(name) :] for twin in group)
    earlier = verdicts[shape]
    settled = len(earlier) == _JUDGED and earlier.count(earlier[0]) == _JUDGED
    verdict = earlier[0] if settled else _judge(group)
    if len(earlier) < _JUDGED:
        earlier.append(verdict)
    return [(twin.file, role) for twin, role in zip(group, verdict, strict=True) if role]


def _shared_name(single: Product, stems: set[str]) -> str:
    if single.kind and single.kind.title.startswith("PlanetScope"):
        return _PLANET_ITEM.sub("", single.name)
    name = single.name
    while ending := re.search(r"[ _.-][A-Za-z]+(\d?)$", name):
        if name[: ending.start()] in stems:
            return name[: ending.start()]
        if ending[1]:  # The digit may be what tells scenes apart.
            break
        name = name[: ending.start()]
    return name if numbers_in(name) else single.name


class _Content(NamedTuple):
    """What a file holds, in an order by which the richer compares greater."""

    depth: int  # bands, counted twice if they have more than 8 bits
    is_reflectance: bool
    is_located: bool
    pixels: int
    bands: int  # 0 for a palette of classes


def _content(scene: Product) -> _Content:
    from rsretrieval.datasets.pixels import stored_header

    header = stored_header(scene.file or next(iter(scene.bands.values())))
    bands = (
        0 if header.indexed else header.count - (header.is_picture and "alpha" in header.colours)
    )
    bands = len(scene.bands) or bands
    return _Content(
        bands * min(header.dtype.itemsize, 2),
        bool(scene.kind and scene.kind.one_file and not scene.kind.units),
        header.georeference is not None,
        header.width * header.height,
        bands,
    )


def _judge(group: list[Product]) -> list[str | None]:
    try:
        contents = list(map(_content, group))
    except (InputError, NotFoundError):  # Reading the scenes reports it.
        return [None] * len(group)
    # A raster that is located or deep is what the picture of the same name shows.
    rasters = {
        twin.name
        for twin, own in zip(group, contents, strict=True)
        if not _is_picture(twin) and (own.is_located or own.depth > own.bands)
    }
    ranked = zip(contents, group, strict=True)
    others = (pair for pair in ranked if not (_is_picture(pair[1]) and pair[1].name in rasters))
    best, owner = max(others, key=lambda pair: pair[0])

    def role(twin: Product, own: _Content) -> str | None:
        extends = twin.name.startswith(owner.name)
        if _is_picture(twin) and twin.name in rasters:
            return PREVIEW if own.bands > 1 else MASK
        if own == best or twin.bands:
            return None
        # Nobody keeps classes in a JPEG file, so a grey one is a picture.
        is_layer = own.bands <= 1 and not twin.file.lower().endswith((".jpg", ".jpeg"))
        if is_layer and (best.bands >= 3 or (extends and own.depth <= 1 < best.depth)):
            return MASK if own.depth <= 1 else LAYER
        picture_of_raster = _is_picture(twin) and not _is_picture(owner) and twin.name == owner.name
        shows = is_rendering(twin.name) or (own.depth == own.bands == 3 and best.depth > 4)
        if picture_of_raster or (shows and own.depth < best.depth):
            return PREVIEW
        return LAYER if twin.kind and twin.kind.one_file else None

    return list(map(role, group, contents))


def _is_picture(scene: Product) -> bool:
    return scene.file.lower().endswith(PICTURE_SUFFIXES)


def companion_folders(root: str, folders: Iterable[str], paths: Sequence[str]) -> dict[str, str]:
    """The role of each file in a folder such as `masks/` whose imagery lies in a folder beside it.

    `folders` are those to look at and `paths` are all files, sorted; both are relative to `root`.
    """
    tops = {}
    for folder in folders:
        levels = folder.split("/")
        for depth, level in enumerate(levels):
            if role := folder_role(level):
                tops["/".join(levels[: depth + 1])] = role
                break
    roles: dict[str, str] = {}
    owners: dict[str, set[object]] = {}
    for top, role in tops.items():
        parent = top[: top.rfind("/") + 1]
        if parent not in owners:
            companions = tuple(f"{other}/" for other in tops if other.startswith(parent))
            beside = (path for path in below(paths, parent) if not path.startswith(companions))
            owners[parent] = set(map(_pairing_key, beside))
        inside = below(paths, f"{top}/")
        if 2 * sum(_pairing_key(path) in owners[parent] for path in inside) > len(inside):
            roles.update((f"{root}/{path}", role) for path in inside)
    return roles


def below(paths: Sequence[str], prefix: str) -> Sequence[str]:
    """The sorted paths that start with a prefix."""
    return paths[bisect_left(paths, prefix) : bisect_left(paths, f"{prefix}\U0010ffff")]


def _pairing_key(path: str) -> object:
    stem = path.rpartition("/")[2].rpartition(".")[0]
    if word := companion_word(stem):
        stem = f"{word[1]}_{word[2]}".strip("_")
    return numbers_in(_SENTINEL_WORD.sub("", stem)) or stem
