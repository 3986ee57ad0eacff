"""Joins datasets, features and the index: one file of scenes that can be searched and updated."""

from rsretrieval.catalog._bundle import Agreement
from rsretrieval.catalog._catalog import Catalog
from rsretrieval.catalog._evaluation import Evaluation, Score
from rsretrieval.catalog._hits import Added, Hit
from rsretrieval.catalog._marks import Marks
from rsretrieval.catalog._results import Hits, write_hits

__all__ = [
    "Added",
    "Agreement",
    "Catalog",
    "Evaluation",
    "Hit",
    "Hits",
    "Marks",
    "Score",
    "write_hits",
]
