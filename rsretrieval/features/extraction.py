"""For the other packages."""

from rsretrieval.features._job import EmbedSummary
from rsretrieval.features._pipeline import embed_batches

__all__ = ["EmbedSummary", "embed_batches"]
