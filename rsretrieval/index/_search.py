from rsretrieval.index._state import IndexState as Searchable

__all__ = ["Searchable"]
