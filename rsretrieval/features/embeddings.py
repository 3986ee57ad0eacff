"""For the other packages."""

from rsretrieval.features._features import RECORD_SCHEMA, Features
from rsretrieval.features._open import PARQUET_SUFFIXES, open_features, parquet_files
from rsretrieval.features._others._tables import VECTOR_NAMES
from rsretrieval.features._parquet import ParquetFile, list_item
from rsretrieval.features._store._ledger import Ledger

__all__ = [
    "PARQUET_SUFFIXES",
    "RECORD_SCHEMA",
    "VECTOR_NAMES",
    "Features",
    "Ledger",
    "ParquetFile",
    "list_item",
    "open_features",
    "parquet_files",
]
