"""The former name of `_printing`."""

from rsretrieval.cli._printing import print_results, write_sheets

__all__ = ["print_results", "write_sheets"]
