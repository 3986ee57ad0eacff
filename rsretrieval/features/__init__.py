"""Encoders, the extraction job and the Parquet store of embeddings."""

from typing import TYPE_CHECKING, Any

from rsretrieval.features._encoders import Encoder, load_encoder

if TYPE_CHECKING:
    from rsretrieval.features._job import embed

__all__ = ["Encoder", "embed", "load_encoder"]


def __getattr__(name: str) -> Any:
    # Deferred, so that a search, which needs only an encoder, does not load pyarrow.
    if name == "embed":
        from rsretrieval.features._job import embed

        return embed
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
