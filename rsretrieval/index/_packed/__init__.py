"""The default layout: one anchor-pair tree, with compressed rows in the order of its leaves."""

from rsretrieval.index._packed._compaction import compact
from rsretrieval.index._packed._packing import build

__all__ = ["build", "compact"]
