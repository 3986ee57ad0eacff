"""The server behind `rsretrieval serve`. Its routes are public; this package is not."""

from rsretrieval.web._server import serve

__all__ = ["serve"]
