"""For the other packages."""

from rsretrieval.datasets._footprint import Footprint, Point, _WkbReader

__all__ = ["Footprint", "Point", "_WkbReader"]
