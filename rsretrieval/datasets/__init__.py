"""Finds images, cuts them into tiles, and reads their pixels and bands."""

from rsretrieval.datasets._dataset import Dataset, open_dataset
from rsretrieval.datasets._preparation import PrepareSummary, prepare
from rsretrieval.datasets.geometry import Footprint
from rsretrieval.datasets.pixels import Pixels
from rsretrieval.datasets.scene import Scene, Skipped, Window

__all__ = [
    "Dataset",
    "Footprint",
    "Pixels",
    "PrepareSummary",
    "Scene",
    "Skipped",
    "Window",
    "open_dataset",
    "prepare",
]
