"""Reads a features folder in an order that does not depend on how its job was run."""

import logging
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rsretrieval._errors import FormatError, InputError
from rsretrieval.features._features import (
    BATCH_ROWS,
    RECORD_SCHEMA,
    Features,
    columns_of,
    spill_table,
    spill_vectors,
    take_rows,
    with_schema,
)
from rsretrieval.features._folder._ledger import JOB_FOLDER, Ledger
from rsretrieval.features._folder._parts import attributes_of, provenance_of
from rsretrieval.features._parquet import ParquetFile

logger = logging.getLogger(__name__)

_REMEDY = "Run `rsretrieval embed` on it again, which keeps the embeddings that are there."


class StoredFeatures(Features):
    """Rows come by path, and the tiles of an image row by row."""

    def __init__(self, path: Path, parts: list[ParquetFile]) -> None:
        self.path, self._parts = path, parts
        self.count = sum(part.rows for part in parts)
        if not self.count:
            raise InputError(f"{path} holds no embeddings. Run `rsretrieval embed` again.")
        first = parts[0]
        self.provenance = provenance_of(first.schema, first.path)
        for part in parts:
            if not part.schema.equals(first.schema, check_metadata=True):
                self.provenance.require_same(provenance_of(part.schema, part.path), path)
                if not part.schema.equals(first.schema):
                    raise FormatError(f"The parts of {path} have different columns. {_REMEDY}")
        kind = first.schema.field("embedding").type
        if not pa.types.is_fixed_size_list(kind) or "id" not in first.schema.names:
            raise FormatError(f"{first.path} lacks its ids or fixed-size embeddings. Restore it.")
        self.dimension = kind.list_size
        self.schema = pa.schema([*RECORD_SCHEMA, *attributes_of(first.schema)])
        self._sorted: tuple[pa.Table, NDArray[np.intp]] | None = None

    @classmethod
    def of_folder(cls, folder: Path, parts: list[ParquetFile], ledger: Ledger | None) -> Self:
        features = cls(folder, parts)
        if ledger is None:
            logger.warning("%s has no %s folder to show that it is whole.", folder, JOB_FOLDER)
        elif Ledger.read(folder) != ledger:
            raise InputError(f"A job is changing {folder}. Try again once it is done.")
        elif (written := sum(ledger.finished.values())) != len(features):
            raise FormatError(
                f"{folder} holds {len(features):,} rows, but its job wrote {written:,}: "
                f"parts were lost or added. {_REMEDY}"
            )
        else:  # Parts of version 1 keep their own while a job finds nothing to change in them.
            features.provenance = ledger.provenance
        return features

    def __len__(self) -> int:
        return self.count

    def records(self, scratch: Path | None = None) -> Iterator[pa.RecordBatch]:
        table, order = self._sort(scratch)
        for start in range(0, self.count, BATCH_ROWS):
            yield take_rows(table, order[start : start + BATCH_ROWS])

    def vectors(self, scratch: Path | None = None) -> NDArray[np.float32]:
        places = np.argsort(self._sort(scratch)[1])
        chunks = (self._vectors_of(part) for part in self._parts)
        return spill_vectors(chain.from_iterable(chunks), self.dimension, scratch, places)

    def _vectors_of(self, part: ParquetFile) -> Iterator[NDArray[np.float32]]:
        for vectors in part.vectors("embedding", self.dimension):
            if np.isnan(vectors[:, 0]).any():
                raise FormatError(f"{part.path} lacks some of its embeddings. Delete it. {_REMEDY}")
            yield vectors

    def _sort(self, scratch: Path | None) -> tuple[pa.Table, NDArray[np.intp]]:
        """The records as the parts hold them, and the order in which to give them."""
        if self._sorted is None:
            table = spill_table(self._stored_records(), self.schema, scratch)
            keys = {
                "path": table["path"],
                "row": pc.list_element(table["window"], 1),
                "column": pc.list_element(table["window"], 0),
                "id": table["id"],
            }
            ascending = [(name, "ascending") for name in keys]
            order = pc.sort_indices(pa.table(keys), ascending).to_numpy().astype(np.intp)
            self._require_distinct(table.select(["id"]), order)
            self._sorted = table, order
        return self._sorted

    def _stored_records(self) -> Iterator[pa.Table]:
        names = [name for name in self.schema.names if name in self._parts[0].schema.names]
        for part in self._parts:
            for batch in part.batches(names, BATCH_ROWS):
                yield with_schema(columns_of(batch), len(batch), self.schema)

    def _require_distinct(self, ids: pa.Table, order: NDArray[np.intp]) -> None:
        for start in range(0, self.count, BATCH_ROWS):
            run = take_rows(ids, order[start : start + BATCH_ROWS + 1]).column(0)
            if len(twice := run[1:].filter(pc.equal(run[1:], run[:-1]))):
                raise FormatError(f"{self.path} holds the scene {twice[0]} twice. {_REMEDY}")
