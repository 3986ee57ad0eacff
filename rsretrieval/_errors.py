"""The errors that we raise. Each message is one line that names the cause and the remedy."""

import importlib
from types import ModuleType


class RSRetrievalError(Exception):
    """Base of every error that rsretrieval raises."""


class InputError(RSRetrievalError, ValueError):
    """A value or a file's content cannot be used as given."""


class UsageError(InputError):
    """Options are unknown, out of range or at odds with each other. The CLI exits with 2."""


class NotFoundError(RSRetrievalError, FileNotFoundError):
    """A file or folder is not there."""


class FormatError(RSRetrievalError, ValueError):
    """A stored file is damaged, of another kind, or from a newer release."""


class StorageError(RSRetrievalError, OSError):
    """The system refused a read or a write: a full disk, a read-only folder, a lock."""


class MissingExtraError(RSRetrievalError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{module} cannot be imported ({error}). "
            f'Install it from the rsretrieval checkout: pip install ".[{extra}]"'
        ) from error
