from rsretrieval.catalog._indexing import build_catalog, compacted

__all__ = ["build_catalog", "compacted"]
