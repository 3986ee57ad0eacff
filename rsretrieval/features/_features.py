"""What every source of embeddings looks like to the code that indexes it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

RECORD_FIELDS = (
    pa.field("id", pa.string()),
    pa.field("path", pa.string()),
    pa.field("window", pa.list_(pa.field("element", pa.int32()))),  # column, row, width, height
    pa.field("label", pa.string()),
    pa.field("geometry", pa.binary()),  # WKB in WGS84
)
BATCH_ROWS = 16_384


@dataclass(frozen=True)
class Provenance:
    """How `embed` made the embeddings. All of it is JSON."""

    encoder: dict[str, Any]
    read_options: dict[str, Any]
    dataset: dict[str, Any]
    root: str


class Features(ABC):
    """Embeddings on disk. Record i describes vector i, and ids are unique."""

    path: Path
    count: int
    dimension: int
    schema: pa.Schema
    """Of the records: RECORD_FIELDS, then the attributes. Only `id` is never null."""
    provenance: Provenance | None = None
    """None for others' embeddings, which cannot be searched by image."""
    metric: str | None = None
    """The distance that the file asks for, if it names one."""

    def __len__(self) -> int:
        return self.count

    @abstractmethod
    def records(self, scratch: Path | None = None) -> Iterator[pa.RecordBatch]:
        """Everything but the vectors. `scratch` is the folder for temporary files."""

    @abstractmethod
    def vectors(self, scratch: Path | None = None) -> np.ndarray[Any, Any]:
        """All vectors as a mapped (count, dimension) array, which costs no private memory."""
