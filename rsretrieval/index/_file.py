from rsretrieval.index._container import IndexFile

__all__ = ["IndexFile"]
