"""The scenes that `find` scored for some marks, kept so that a new cut-off needs no new search."""

import hashlib
import json
import threading
from collections import OrderedDict
from functools import cached_property
from typing import Any

import numpy as np
from fastapi import HTTPException

from rsretrieval.catalog import Catalog, Hits
from rsretrieval.web._atlas import Atlas

_KEPT = 3


class Layer:
    """Every scene that passes the filters, best first."""

    def __init__(self, key: str, scored: Hits) -> None:
        self.key, self.scored = key, scored

    def count(self, threshold: float | None) -> int:
        """How many scenes reach a threshold, or the one that the model chose."""
        if threshold is None:
            threshold = self.scored.suggested_threshold or 0
        return int(np.count_nonzero(self.scored.scores >= threshold))

    @cached_property
    def atlas(self) -> Atlas:
        return Atlas(self.scored)


class Layers:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._kept: OrderedDict[str, Layer] = OrderedDict()
        self._finding = threading.Lock()  # one at a time, since each reads the whole index

    def find(self, arguments: dict[str, Any]) -> Layer:
        """`arguments` are the marks and the filters, as `Catalog.find` takes them."""
        key = hashlib.sha256(json.dumps(arguments).encode()).hexdigest()[:16]
        with self._finding:
            if key not in self._kept:
                self._kept[key] = Layer(key, self._catalog.find(threshold=0, **arguments))
            self._kept.move_to_end(key)
            if len(self._kept) > _KEPT:
                self._kept.popitem(last=False)
            return self._kept[key]

    def __getitem__(self, key: str) -> Layer:
        if (layer := self._kept.get(key)) is None:
            raise HTTPException(404, "The server no longer has that layer. Ask /api/find again.")
        return layer
