"""Joins datasets, features and the index: one file of scenes that can be searched and updated."""

from rsretrieval.catalog._catalog import Catalog
from rsretrieval.catalog._hits import Hit, Hits

__all__ = ["Catalog", "Hit", "Hits"]
