"""The server behind `rsretrieval serve`. Its routes are public; this package is not."""
