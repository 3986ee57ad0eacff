"""The default layout: one anchor-pair tree, with compressed rows in the order of its leaves."""

from rsretrieval.index._packed._build import build
from rsretrieval.index._packed._reader import Reader

__all__ = ["Reader", "build"]
