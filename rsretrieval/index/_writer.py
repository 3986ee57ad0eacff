from rsretrieval.index._container import SectionWriter

__all__ = ["SectionWriter"]
