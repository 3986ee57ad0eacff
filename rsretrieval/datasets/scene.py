"""For the other packages."""

from rsretrieval.datasets._scene import scene_id

__all__ = ["scene_id"]
