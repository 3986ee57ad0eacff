"""For the other packages."""

from rsretrieval.datasets._band_files import file_stamp, scene_exists
from rsretrieval.datasets._dataset import absolute_path

__all__ = ["absolute_path", "file_stamp", "scene_exists"]
