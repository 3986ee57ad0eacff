"""The layout of the Edge-ANN paper: many anchor-pair trees over float32 vectors."""

from rsretrieval.index._forest._build import build
from rsretrieval.index._forest._reader import Reader

__all__ = ["Reader", "build"]
