"""Lists imagery itself, as opposed to a table of it: a folder, an archive, a file, or STAC."""

from __future__ import annotations

import logging
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from rsretrieval._errors import InputError, UsageError
from rsretrieval._text import counted
from rsretrieval.datasets import _stac, files
from rsretrieval.datasets._containers import ZARR_SUFFIXES
from rsretrieval.datasets._globs import Globs
from rsretrieval.datasets._layouts import LAYOUTS
from rsretrieval.datasets._layouts._folder_names import split_name
from rsretrieval.datasets._products import attributes_of, find_scenes, scene_files
from rsretrieval.datasets._stac._item_listing import add_items, claim_assets, follow_source
from rsretrieval.datasets._walk import IMAGE_ENDINGS, Found, find_images
from rsretrieval.datasets.columns import column_from_values, make_listing, with_details

if TYPE_CHECKING:
    from rsretrieval.datasets._sources import Request

_REMEDIES = {
    (".xlsx", ".xlsm", ".xls", ".ods", ".numbers"): "Save the sheet as 'CSV UTF-8'.",
    (".7z", ".rar", ".zst", ".z01"): "Unpack it first.",
    (".toml",): "Give a config as --config.",
}
_SHOWN_KINDS = 8

logger = logging.getLogger(__name__)


def list_imagery(
    source: Path | str, dataset: str, request: Request
) -> tuple[Path, pa.Table, Found]:
    """The root, the listing, and what else was found."""
    path = str(source)
    if isinstance(source, Path) and _holds_files(source):
        root, found = _list_folder(source, dataset, request)
    else:
        root = source.parent if isinstance(source, Path) else Path("/")
        globs = Globs(str(root), request.include, request.exclude)
        is_stac = _stac.is_item_path(path)
        if dataset != "folder" and (is_stac or isinstance(source, str)):
            raise UsageError(f"--dataset {dataset} reads a folder or an archive, not {path}.")
        found = _list_stac(path, root, globs) if is_stac else _list_one(source, globs)
        globs.check_used(len(found.files))
    if files.is_url(path):
        listing = make_listing({"path": found.files})
    else:
        listing = LAYOUTS[dataset](root, found)
    return root, with_details(listing, found.details), found


def describe(found: Found) -> str:
    """What was recognised and what was passed over, in a line. Empty for plain images alone."""
    if not found.recognised and not found.passed_over:
        return ""
    parts = list(found.recognised)
    # Each phrase starts with its number of scenes.
    plain = len(found.files) - sum(int(part.split()[0].replace(",", "")) for part in parts)
    if plain > 0:
        parts.append(counted(plain, "other image" if parts else "image"))
    return "; ".join(filter(None, [*parts, _passed_over(found.passed_over)]))


def _passed_over(counts: Counter[str]) -> str:
    ranked = sorted(counts.items(), key=lambda item: (-item[1], item[0]))
    if len(ranked) > _SHOWN_KINDS:
        rest = sum(count for _, count in ranked[_SHOWN_KINDS - 1 :])
        ranked[_SHOWN_KINDS - 1 :] = [("further file", rest)]
    kinds = [counted(count, kind) for kind, count in ranked]
    listed = " and ".join(filter(None, [", ".join(kinds[:-1]), *kinds[-1:]]))
    return listed and f"{listed} passed over"


def _holds_files(source: Path) -> bool:
    name = source.name.lower()
    if name.endswith(ZARR_SUFFIXES):
        return False
    if source.is_dir():
        return True
    if name.endswith((*IMAGE_ENDINGS, *_stac.DOCUMENT_SUFFIXES)) or _remedy(source):
        return False
    is_named_archive = files.ARCHIVE_SUFFIX.search(name) and files.is_file(str(source))
    return bool(is_named_archive) or files.is_folder(str(source))


def _remedy(source: Path) -> str | None:
    return next((text for ends, text in _REMEDIES.items() if source.suffix.lower() in ends), None)


def _list_one(source: Path | str, globs: Globs) -> Found:
    """One image or product, which is a scene whatever its name."""
    if isinstance(source, str):
        files.grant(source)
        files.file_stamp(source)  # An address that does not answer fails here, and only once.
    elif not source.name.lower().endswith(IMAGE_ENDINGS) and files.is_file(str(source)):
        raise InputError(
            f"{source} is not a folder, a zip or tar archive, an image "
            f"({' '.join(IMAGE_ENDINGS)}), STAC (.json) or a manifest (.csv .tsv .parquet). "
            f"{_remedy(source) or 'Convert it, or wrap it in a VRT.'}"
        )
    name = source if isinstance(source, str) else source.name
    found = Found([name] if globs.keeps(name) else [])
    _add_attributes(found, {name: attributes_of(str(source))})
    return found


def _list_stac(path: str, root: Path, globs: Globs) -> Found:
    found, document = Found(), _stac.document_of(path)
    items = {item.path: item for item in follow_source(document, found.skipped)}
    if path != document:
        items = {path: _stac.read_item(path)}
    if not items and not found.skipped:
        raise InputError(f"{path} holds no STAC items. Check the catalog, or widen the search.")
    add_items(str(root), _chosen_items(list(items.values()), root, globs, found), found)
    return found


def _chosen_items(
    items: list[_stac.Item], root: Path, globs: Globs, found: Found
) -> list[_stac.Item]:
    def keeps(item: _stac.Item) -> bool:
        paths = (item.path, item.id, *(asset.path for asset in item.assets))
        below = (path.removeprefix(f"{root}/") for path in paths)
        return globs.keeps(*below) and not globs.excludes(item.id)

    kept = list(filter(keeps, items)) if globs else items
    found.passed_over += Counter({"excluded item": len(items) - len(kept)})
    return kept


def _list_folder(root: Path, dataset: str, request: Request) -> tuple[Path, Found]:
    if dataset != "folder" and not root.is_dir():
        root = _without_wrapper(root)
    globs = Globs(str(root), request.include, request.exclude)
    found = find_images(root, globs, request.notation)
    items = []
    if dataset == "folder":
        items = claim_assets(str(root), found, allow_network=request.allow_network)
    else:
        found.passed_over += Counter({"metadata file": len(found.documents)})
    listed = found.files
    if globs:
        found.files = list(filter(globs.keeps, listed))
        found.passed_over += Counter({"excluded image": len(listed) - len(found.files)})
        items = _chosen_items(items, root, globs, found)
        globs.check_used(len(found.files) + len(items))
    if dataset in ("folder", "gun"):
        _recognise_products(root, found, listed, globs)
    add_items(str(root), items, found)
    if dataset == "folder" and not found.files and not found.skipped:
        others = _passed_over(found.passed_over)
        if listed:
            raise InputError(
                f"{root} holds no imagery: {others}. To index them all the same, give "
                "--include '*'."
            )
        raise InputError(
            f"{root} holds no images{others and f' ({others})'}. These kinds are looked for, at "
            f"any depth and in zip and tar archives: {' '.join(IMAGE_ENDINGS)}. A STAC catalog "
            "whose items lie elsewhere must itself be the source."
        )
    return (
        root.parent if found.files == [root.name] and root.name in found.labels else root
    ), found


def _without_wrapper(root: Path) -> Path:
    """An archive mostly holds its data set in one folder, which is then the root."""
    while True:
        try:
            names, folders = files.list_folder(str(root))
        except (OSError, InputError):  # The walk reports it.
            return root
        folders = [name for name in folders if not name.startswith((".", "__MACOSX"))]
        if (
            len(folders) != 1
            or split_name(folders[0])
            or folders[0].lower() in ("all_img", "image")
        ):
            return root
        has_images = any(name.lower().endswith(IMAGE_ENDINGS) for name in names)
        # A folder of images alone is a class, not a wrapper.
        if has_images or not files.list_folder(str(root / folders[0]))[1]:
            return root
        root /= folders[0]


def _recognise_products(root: Path, found: Found, listed: list[str], globs: Globs) -> None:
    """Replace the files of products by their scenes. `listed` is the files before `globs`."""
    scenes = find_scenes(str(root), found.files, bool(globs.include))
    if globs and (left_out := set(listed).difference(found.files)):
        _warn_of_bands_left_out(root, set(scenes.paths).difference(found.files), left_out)
    found.files, found.labels = scenes.paths, dict(scenes.labels)
    found.skipped += scenes.skipped
    found.recognised += scenes.recognised
    found.passed_over += scenes.passed_over
    attributes = dict(scenes.attributes)
    if found.files[:1] == [""]:  # The root is itself a product, and is named as one if alone.
        name = root.name if len(found.files) == 1 else "."
        found.files, found.labels[name] = [name, *found.files[1:]], None
        attributes[name] = attributes.pop("", {})
    _add_attributes(found, attributes)


def _warn_of_bands_left_out(root: Path, products: set[str], left_out: set[str]) -> None:
    for product in sorted(products):
        for file in scene_files(files.join(root, product)):
            if file.removeprefix(f"{root}/") in left_out:
                logger.warning(
                    "--include and --exclude choose scenes, not their bands, so %s is still read. "
                    "Choose bands with --bands.",
                    file,
                )
                return


def _add_attributes(found: Found, attributes: dict[str, dict[str, object]]) -> None:
    rows = attributes.values()
    if names := dict.fromkeys(name for row in rows for name in row):
        columns = {name: column_from_values([row.get(name) for row in rows]) for name in names}
        found.details.append(pa.table({"path": list(attributes)} | columns))
