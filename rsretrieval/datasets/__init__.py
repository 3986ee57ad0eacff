"""Finds images, cuts them into tiles, and reads their pixels and bands."""

from rsretrieval.datasets._dataset import Dataset
from rsretrieval.datasets._open import open_dataset
from rsretrieval.datasets._pixels import Pixels
from rsretrieval.datasets._prepare import prepare
from rsretrieval.datasets._scene import Scene, Window

__all__ = ["Dataset", "Pixels", "Scene", "Window", "open_dataset", "prepare"]
