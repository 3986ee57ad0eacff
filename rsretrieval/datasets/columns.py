"""For the other packages."""

from rsretrieval.datasets._columns import CORE_COLUMNS, RESERVED_NAMES, geo_metadata
from rsretrieval.datasets._table import is_scene_table

__all__ = [
    "CORE_COLUMNS",
    "RESERVED_NAMES",
    "geo_metadata",
    "is_scene_table",
]
