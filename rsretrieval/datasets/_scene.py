"""Moved to `scene`."""

from rsretrieval.datasets.scene import scene_id

__all__ = ["scene_id"]
