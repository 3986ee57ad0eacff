"""One committed state of an index. It never changes, so any thread may use it without a lock."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from rsretrieval._errors import FormatError, InputError, UsageError
from rsretrieval.index import _kernels
from rsretrieval.index._changes import ADDED, BLANK, REMOVED, Numbering, read_positions, read_series
from rsretrieval.index._curve import Curve, parse_curve, recall_at
from rsretrieval.index._file import IndexFile
from rsretrieval.index._format import Json
from rsretrieval.index._layout import Reader, RowNumbers, load_layout
from rsretrieval.index._options import BuildOptions, whole_number
from rsretrieval.index._rows import MAX_ROWS
from rsretrieval.index._space import MAX_DIMENSION, MAX_EXPONENT, Floats, Space

ATTACHED = "records/"
_MALFORMED = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)


class Snapshot:
    def __init__(self, path: Path) -> None:
        self.kernel = checked_kernel()
        self.file = file = IndexFile(path)
        try:
            self._read_meta(file.meta)
        except FormatError:
            raise
        except _MALFORMED as error:
            raise file.damaged("its metadata does not describe its sections") from error
        self.added: list[Floats] = read_series(file, ADDED, np.float32, self.space.dimension)
        self.positions = self.stored + sum(map(len, self.added))
        self.numbering = Numbering(file, self.positions)
        self.issued = self.numbering.issued
        self.blank = read_positions(file, BLANK, self.positions)
        self.alive: NDArray[np.bool_] | None = None  # by position; None if all are
        self.count = self.positions
        if len(removed := read_positions(file, REMOVED, self.positions)):
            self.alive = np.ones(self.positions, bool)
            self.alive[removed] = False
            self.count = int(np.count_nonzero(self.alive))

    def _read_meta(self, meta: Json) -> None:
        self.options = BuildOptions.checked(**meta["options"])
        self.lineage = whole_number("lineage", meta["lineage"], 0)
        self.space = Space(
            whole_number("dimension", meta["dimension"], 1, MAX_DIMENSION),
            self.options.metric,
            whole_number("exponent", meta["exponent"], -MAX_EXPONENT, MAX_EXPONENT),
        )
        self.attached_meta: Json | None = None if meta["records"] is None else dict(meta["records"])
        self.reader: Reader | None = None  # a compaction of no rows leaves no layout
        self.stored, self.effort = 0, 1
        self.curve: Curve = [(1, 1.0)]
        if (layout := meta["layout"]) is not None:
            self.curve = parse_curve(layout["curve"])
            self.effort = whole_number("effort", layout["effort"], 1, 2**62)
            self.reader = load_layout(self.options.layout).Reader(self.file, layout)
            self.stored = whole_number("rows", self.reader.shape[0], 1, MAX_ROWS)
            if self.reader.shape[1] != self.space.dimension:
                raise ValueError("the layout has another dimension")

    @property
    def attached_names(self) -> list[str]:
        names = self.file.sections
        return [name.removeprefix(ATTACHED) for name in names if name.startswith(ATTACHED)]

    def attached(
        self, name: str, dtype: DTypeLike, shape: tuple[int, ...] = (-1,), *, check: bool = False
    ) -> NDArray[Any]:
        """Map one of the catalog's sections, as IndexFile.array does."""
        return self.file.array(ATTACHED + name, dtype, shape, check=check)

    @cached_property
    def present(self) -> NDArray[np.bool_]:
        return self.numbering.present()

    def live_rows(self) -> NDArray[np.bool_]:
        """A new array that says for each row number ever given whether the row is in the index."""
        live = self.present.copy()
        if self.alive is not None:
            live[self.present] = self.alive
        return live

    def positions_of(self, rows: ArrayLike) -> RowNumbers:
        """The positions of live rows, in the shape of `rows`; or InputError."""
        numbers = np.asarray(list(rows) if isinstance(rows, set | frozenset) else rows)
        if numbers.size and numbers.dtype.kind not in "iu":
            raise InputError(f"Rows are given by whole numbers, not by {numbers.dtype} values.")
        flat = numbers.ravel()
        positions = self.numbering.positions_of(flat.astype(np.int64))
        missing = positions < 0
        if self.alive is not None:
            missing |= ~self.alive[positions]
        if missing.any():
            row = int(flat[missing.argmax()])
            if 0 <= row < self.issued:
                raise InputError(f"Row {row} is not in the index: it was removed.")
            raise InputError(f"There is no row {row}: rows are numbered 0 to {self.issued - 1}.")
        return positions.reshape(numbers.shape)

    def vectors(self, rows: ArrayLike) -> Floats:
        self.file.check_length()
        positions = self.positions_of(rows)
        vectors = self.space.outward(self.vectors_at(positions.ravel()))
        return vectors.reshape(*positions.shape, self.space.dimension)

    def vectors_at(self, positions: RowNumbers) -> Floats:
        """Rows as they are stored, in the layouts' space."""
        vectors = np.empty((len(positions), self.space.dimension), np.float32)
        if self.reader is not None and (inside := positions < self.stored).any():
            vectors[inside] = self.reader.vectors(positions[inside])
        first = self.stored
        for part in self.added:
            inside = (positions >= first) & (positions < first + len(part))
            vectors[inside] = part[positions[inside] - first]
            first += len(part)
        if len(self.blank):
            vectors[np.isin(positions, self.blank)] = 0
        if not np.isfinite(vectors).all():
            raise self.file.damaged("a stored vector is not finite")
        return vectors

    def info(self) -> Json:
        sections: dict[str, int] = {}
        for name, section in self.file.sections.items():
            series = name.partition("/")[0]
            key = series if series in (ADDED, REMOVED, BLANK) else name
            sections[key] = sections.get(key, 0) + section.size
        sections["overhead"] = self.file.size - sum(sections.values())
        options = self.options.to_json()
        layout = self.file.meta["layout"] or {}
        options |= {name: layout[name] for name in options.keys() & layout.keys()}
        return {
            "path": str(self.file.path),
            "format_version": self.file.header.version,
            "layout": options.pop("layout"),
            "metric": options.pop("metric"),
            "dimension": self.space.dimension,
            "rows": self.count,
            "next_row": self.issued,
            "added": self.positions - self.stored,
            "removed": self.positions - self.count,
            "bytes": self.file.size,
            "sections": sections,
            "kernel": self.kernel,
            "effort": self.effort,
            "recall": round(recall_at(self.curve, self.effort), 4),
            "curve": [list(point) for point in self.curve],
            "options": {name: value for name, value in options.items() if value is not None},
        }


def checked_kernel() -> str:
    kernel = _kernels.kernel_name()
    if (wanted := os.environ.get("RSR_KERNEL")) and wanted != kernel:
        choices = " or ".join(dict.fromkeys([kernel, "scalar"]))
        raise UsageError(f"RSR_KERNEL is {wanted!r}, but this processor runs only {choices}.")
    return kernel
