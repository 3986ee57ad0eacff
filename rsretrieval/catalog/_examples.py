"""The former name of `_queries`."""

from rsretrieval.catalog._queries import Examples

__all__ = ["Examples"]
