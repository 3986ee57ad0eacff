"""Images labelled by the folder that holds them: any folder, and GlobalUrbanNet."""

import logging
from pathlib import Path

import pyarrow as pa

from rsretrieval.datasets._columns import make_listing
from rsretrieval.datasets._layouts.common import by_folder, mismatch, skip_strays, split_name
from rsretrieval.datasets._layouts.hiucd import is_image_folder, is_mask_folder
from rsretrieval.datasets._walk import Found

_GUN_TREE = "[<split>/][<region>/]<class>/<image>, or a manifest as the source"

logger = logging.getLogger(__name__)


def list_folder(root: Path, found: Found) -> pa.Table:
    """Every image, with the name of its folder as its label."""
    labels: list[str | None] = []
    masks = None
    for levels, files in by_folder(found.files):
        if any(map(is_mask_folder, levels)):
            masks = masks or "/".join(levels)
        # A folder named after the one product in it is that scene, not its class.
        if levels and len(files) == 1 and files[0].endswith(f"/{levels[-1]}"):
            levels.pop()
        labels += [levels[-1] if levels else None] * len(files)
    if masks:
        logger.warning(
            "%s may hold masks, but is listed as scenes. For Hi-UCD, use --dataset hiucd.", masks
        )
    return make_listing({"path": found.files, "label": labels})


def list_gun(root: Path, found: Found) -> pa.Table:
    """Class folders. Levels above them become the attributes `split` and `region`."""
    columns: dict[str, list[str | None]] = {"path": [], "label": [], "split": [], "region": []}
    for levels, files in by_folder(found.files):
        if is_image_folder(levels):
            raise mismatch(root, found, "gun", _GUN_TREE)
        if not levels:
            skip_strays(root, found, files, "gun")
            continue
        split = next(filter(None, map(split_name, [*levels, root.name])), None)
        names = [level for level in levels if not split_name(level)]
        label = names.pop() if names else None
        columns["path"] += files
        for name, value in ("label", label), ("split", split), ("region", "/".join(names) or None):
            columns[name] += [value] * len(files)
    if not any(columns["label"]):
        raise mismatch(root, found, "gun", _GUN_TREE)
    return make_listing({name: values for name, values in columns.items() if any(values)})
