"""From a remote-sensing image to similar scenes."""

from typing import TYPE_CHECKING, Any

from rsretrieval._errors import (
    FormatError,
    InputError,
    MissingExtraError,
    NotFoundError,
    RSRetrievalError,
    StorageError,
    UsageError,
)

if TYPE_CHECKING:
    from rsretrieval.catalog import Catalog

__all__ = [
    "Catalog",
    "FormatError",
    "InputError",
    "MissingExtraError",
    "NotFoundError",
    "RSRetrievalError",
    "StorageError",
    "UsageError",
]
__version__ = "0.2.0"


def __getattr__(name: str) -> Any:
    # Deferred, so that importing rsretrieval.index loads nothing heavier than numpy.
    if name == "Catalog":
        from rsretrieval.catalog import Catalog

        return Catalog
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
