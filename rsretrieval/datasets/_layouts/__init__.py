"""Folder layouts. Each turns the image paths below a root into a listing."""

from collections.abc import Callable
from pathlib import Path

import pyarrow as pa

from rsretrieval.datasets._layouts import class_folders, hiucd, millionaid
from rsretrieval.datasets._walk import Found

LAYOUTS: dict[str, Callable[[Path, Found], pa.Table]] = {
    "folder": class_folders.list_folder,
    "millionaid": millionaid.list_images,
    "hiucd": hiucd.list_images,
    "gun": class_folders.list_gun,
}
