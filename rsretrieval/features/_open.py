"""Until the benchmarks use `embeddings`."""

from rsretrieval.features.embeddings import open_features

__all__ = ["open_features"]
