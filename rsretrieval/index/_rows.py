from rsretrieval.index._space import MAX_ROWS, Rows, spans

__all__ = ["MAX_ROWS", "Rows", "spans"]
