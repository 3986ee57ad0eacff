"""The former name of `_neighbours`."""

from rsretrieval.catalog._neighbours import distances_between

__all__ = ["distances_between"]
