"""Until `_samples` has its own."""

from rsretrieval.features.extraction import SCENE_ERRORS

__all__ = ["SCENE_ERRORS"]
