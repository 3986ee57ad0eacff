"""Products: imagery as it is delivered, with its band files, masks, previews and metadata.

    _product_kinds      one short entry for each kind of product. A new sensor is added here
    _product_metadata   the readers of their metadata files
    _file_names         what a file's name says: a band, a mask, a preview or a date
    _grouping           which files form one scene, and the files behind a scene's path
    _companions         which files are masks, previews and other layers
    _recognition        turns a listing of files into scenes, attributes and a summary

A scene of several files has the path `<folder>/<what their names share>`, which names no file.
Where they are called only `B02.tif` and so on, or lie in a `.SAFE` tree, it is their folder.
"""

from rsretrieval.datasets._products._grouping import (
    PICTURE_SUFFIXES,
    Product,
    product_at,
    scene_files,
)
from rsretrieval.datasets._products._product_kinds import DRONE, ProductKind, kind_of
from rsretrieval.datasets._products._product_metadata import Metadata
from rsretrieval.datasets._products._recognition import (
    Recognised,
    attributes_of,
    find_scenes,
    summary_line,
)

__all__ = [
    "DRONE",
    "PICTURE_SUFFIXES",
    "Metadata",
    "Product",
    "ProductKind",
    "Recognised",
    "attributes_of",
    "find_scenes",
    "kind_of",
    "product_at",
    "scene_files",
    "summary_line",
]
