"""What an encoder is: a Model that has seen no imagery, one bound to a collection, or a user's."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, islice
from numbers import Integral
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rsretrieval._errors import InputError, UsageError
from rsretrieval._memory import drained
from rsretrieval.datasets import Pixels
from rsretrieval.features.encoders._conform import (
    Conformer,
    Floats,
    Imagery,
    shared_imagery,
)
from rsretrieval.features.encoders._spec import SPEC_VERSIONS, Spec, check_spec

Settings = dict[str, Any]

_BAND_SAMPLES = 32
_HELD_SAMPLES = 48  # with one of each rare product; any further samples are read one at a time


class Model(ABC):
    """A loaded encoder, ready to be given to `embed`. Only `name` is public."""

    kind: str
    name: str
    max_side: int | None  # larger scenes may be reduced to this while they are read
    sample_size = _BAND_SAMPLES  # how many of a collection's scenes `bind` should be given

    def bind(
        self, samples: Iterable[Pixels], previous: Mapping[str, Any] | None = None
    ) -> "BoundEncoder":
        """Settle the bands, units and statistics from some of a collection's scenes.

        What was measured for `previous`, the spec of an earlier run, is kept: a collection that
        has grown must be embedded as it was before. Samples are read only as they are needed.
        """
        earlier = None
        if previous is not None:
            check_spec(previous)
            if (previous["kind"], previous["name"]) == (self.kind, self.name):
                earlier = previous
        scenes = iter(samples)
        if earlier is not None:
            imagery = _imagery_of(earlier)
        elif first := list(islice(scenes, _HELD_SAMPLES)):
            imagery, scenes = shared_imagery(first), chain(drained(first), scenes)
        else:
            raise InputError("No scene of the source could be read, so there is nothing to embed.")

        needed = self.bands_used(imagery)
        conformer = Conformer(imagery, needed)
        usable = (conformer.scene(pixels) for pixels in scenes if conformer.fits(pixels))
        settings = self.settle(imagery, usable, earlier["preprocessing"] if earlier else None)
        return self.attach(
            {
                "version": SPEC_VERSIONS[self.kind],
                "kind": self.kind,
                "name": self.name,
                "dimension": self.dimension_for(imagery),
                **self.provenance(),
                "bands": list(imagery.bands),
                "units": imagery.units,
                "bands_used": list(needed),
                "max_side": self.max_side,
                "preprocessing": settings,
            },
        )

    def bands_used(self, imagery: Imagery) -> tuple[str, ...]:
        return imagery.bands

    def provenance(self) -> dict[str, str | None]:
        return {"weights": None}

    @abstractmethod
    def dimension_for(self, imagery: Imagery) -> int: ...

    @abstractmethod
    def settle(
        self, imagery: Imagery, samples: Iterator[Pixels], earlier: Settings | None
    ) -> Settings:
        """The preprocessing for such imagery, as JSON."""

    @abstractmethod
    def attach(self, spec: Spec) -> "BoundEncoder": ...


@dataclass(frozen=True, kw_only=True)
class BoundEncoder:
    """A model with its preprocessing settled. Safe to share between threads."""

    spec: Spec
    preprocess: Callable[[Pixels], NDArray[Any]]
    run: Callable[[NDArray[Any]], ArrayLike]
    batch_size: int
    recipe: Callable[[], "BoundEncoder"]  # picklable; gives this encoder in another process
    device: str = "cpu"  # as it was asked for, not as resolved: a worker may have other hardware

    @property
    def name(self) -> str:
        return str(self.spec["name"])

    @property
    def dimension(self) -> int:
        return int(self.spec["dimension"])

    @property
    def max_side(self) -> int | None:
        side: int | None = self.spec["max_side"]
        return side

    def prepare(self, pixels: Pixels) -> NDArray[Any]:
        """One of the collection's scenes as the model's input. Other imagery is an InputError."""
        return self.preprocess(self._conformer.scene(pixels))

    def prepare_query(self, pixels: Pixels, name: str = "") -> NDArray[Any]:
        """A query as the model's input. Other imagery gets a warning or an InputError."""
        return self.preprocess(self._conformer.query(pixels, name))

    @cached_property
    def _conformer(self) -> Conformer:
        return Conformer(_imagery_of(self.spec), self.spec["bands_used"])

    def encode(self, prepared: Sequence[NDArray[Any]] | NDArray[Any]) -> Floats:
        """One embedding for each prepared scene, whatever the others are."""
        embeddings = np.empty((len(prepared), self.dimension), np.float32)
        for start in range(0, len(prepared), self.batch_size):
            rows = slice(start, start + self.batch_size)
            embeddings[rows] = self._encode_batch(prepared[rows])
        return embeddings

    def _encode_batch(self, prepared: Sequence[NDArray[Any]] | NDArray[Any]) -> Floats:
        if len(shapes := {array.shape for array in prepared}) > 1:
            raise InputError(
                f"The encoder {self.name} prepared arrays of the shapes {sorted(shapes)[:2]}. "
                "Its prepare() must give every scene the same shape."
            )
        embeddings = np.asarray(self.run(np.asarray(prepared)), np.float32)
        if embeddings.shape != (expected := (len(prepared), self.dimension)):
            raise InputError(
                f"The encoder {self.name} returned shape {embeddings.shape}, not {expected}: "
                "one row of its dimension for each scene."
            )
        if not np.isfinite(embeddings).all():
            raise InputError(
                f"The encoder {self.name} returned NaN or infinity. Check its weights and code."
            )
        return embeddings


def _imagery_of(spec: Mapping[str, Any]) -> Imagery:
    return Imagery(tuple(spec["bands"]), spec["units"])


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

    def settle(
        self, imagery: Imagery, samples: Iterator[Pixels], earlier: Settings | None
    ) -> Settings:
        return {}

    def attach(self, spec: Spec) -> BoundEncoder:
        return BoundEncoder(
            spec=spec,
            preprocess=lambda pixels: np.asarray(self._encoder.prepare(pixels)),
            run=self._encoder.encode,
            batch_size=self._batch_size,
            recipe=partial(self.attach, spec),
            device="auto",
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
