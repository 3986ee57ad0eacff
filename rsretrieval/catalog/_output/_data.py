from rsretrieval.catalog._output._interchange import _plain

__all__ = ["_plain"]
