"""Users' own encoders."""

from functools import partial
from numbers import Integral
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rsretrieval._errors import UsageError
from rsretrieval.datasets import Pixels
from rsretrieval.features._encoders._imagery import Imagery
from rsretrieval.features._encoders._model import BoundEncoder, Model, Settings
from rsretrieval.features._encoders._spec import Spec


class Encoder(Protocol):
    """What an encoder of your own must have.

    Two attributes are optional: `batch_size` (32), and `max_side`, to which larger scenes are
    reduced while they are read.
    """

    @property
    def name(self) -> str:
        """Stored with the embeddings. Change it whenever their values would change."""

    @property
    def dimension(self) -> int:
        """The length of an embedding."""

    def prepare(self, pixels: Pixels, /) -> NDArray[Any]:
        """One scene as an array of a fixed shape. Several threads call this at once."""

    def encode(self, batch: NDArray[Any], /) -> ArrayLike:
        """Stacked prepared scenes as embeddings of shape (len(batch), dimension)."""


class CustomModel(Model):
    kind = "custom"

    def __init__(self, encoder: Encoder) -> None:
        methods = (getattr(encoder, method, None) for method in ("prepare", "encode"))
        name = getattr(encoder, "name", None)
        if isinstance(encoder, type) or not all(map(callable, methods)) or not _is_text(name):
            raise UsageError(
                f"A {type(encoder).__name__} is no encoder. Give a model's name, or an object "
                "with name, dimension, prepare(pixels) and encode(batch)."
            )
        self._encoder = encoder
        self.name = encoder.name
        self._dimension = _count(encoder, "dimension", None)
        self._batch_size = _count(encoder, "batch_size", 32)
        limited = getattr(encoder, "max_side", None) is not None
        self.max_side = _count(encoder, "max_side", None) if limited else None

    def dimension_for(self, imagery: Imagery) -> int:
        return self._dimension

    def settle(self, imagery: Imagery, samples: list[Pixels], earlier: Settings | None) -> Settings:
        return {}

    def attach(self, spec: Spec) -> BoundEncoder:
        return BoundEncoder(
            spec=spec,
            preprocess=lambda pixels: np.asarray(self._encoder.prepare(pixels)),
            run=self._encoder.encode,
            batch_size=self._batch_size,
            recipe=partial(self.attach, spec),
        )


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value)


def _count(encoder: Encoder, attribute: str, default: int | None) -> int:
    value: Any = getattr(encoder, attribute, default)
    if not isinstance(value, Integral) or int(value) < 1:
        raise UsageError(
            f"The {attribute} of the encoder {encoder.name} must be a positive integer, "
            f"not {value!r}."
        )
    return int(value)
