"""Encoders, the extraction job and the Parquet store of embeddings."""

from typing import TYPE_CHECKING, Any

from rsretrieval.features.encoders import Encoder, EncoderStatus, list_encoders, load_encoder

if TYPE_CHECKING:
    from rsretrieval.features._job import EmbedSummary, embed
    from rsretrieval.features.embeddings import holds_embeddings

__all__ = [
    "EmbedSummary",
    "Encoder",
    "EncoderStatus",
    "embed",
    "holds_embeddings",
    "list_encoders",
    "load_encoder",
]


def __getattr__(name: str) -> Any:
    # Deferred, so that a search, which needs only an encoder, does not load pyarrow.
    if name in ("EmbedSummary", "embed"):
        from rsretrieval.features import _job

        return getattr(_job, name)
    if name == "holds_embeddings":
        from rsretrieval.features.embeddings import holds_embeddings

        return holds_embeddings
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
