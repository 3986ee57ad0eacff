"""Moved to `geometry`."""

from rsretrieval.datasets.geometry import Footprint

__all__ = ["Footprint"]
