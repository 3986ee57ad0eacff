"""Searches and samples of a catalog, as responses."""

import json
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from fastapi import HTTPException, Response

from rsretrieval._errors import UsageError
from rsretrieval.catalog import Catalog, Hit, _output
from rsretrieval.catalog._bundle import INDEX
from rsretrieval.catalog._filters import Box, _date_columns
from rsretrieval.catalog._output._data import _plain
from rsretrieval.catalog._output._html import _data_uri
from rsretrieval.datasets import Pixels
from rsretrieval.web import _schemas, _uploads

_PREVIEW_SIDE = 256


def describe(catalog: Catalog, extent: Box | None) -> _schemas.Index:
    info, path = catalog.info(), catalog._snapshot.path
    try:
        dated = bool(_date_columns(catalog._snapshot.records))
    except UsageError:
        dated = False
    return _schemas.Index(
        **{key: info[key] for key in ("scenes", "dimension", "metric", "labels", "columns")},
        name=path.parent.name if path.name == INDEX else path.name,
        encoder=info["encoder"] and info["encoder"]["name"],
        dated=dated,
        bbox=None if extent is None else list(extent),
        upload=_schemas.UploadLimits(bytes=_uploads.MAX_BYTES, pixels=_uploads.MAX_PIXELS),
    )


def row_of(catalog: Catalog, name: str) -> int:
    row = catalog._snapshot.rows_of([name]).get(name)
    if row is None:
        raise HTTPException(404, f"There is no scene {name!r} in this index.")
    return row


def sample(catalog: Catalog, asked: _schemas.SampleParameters) -> Response:
    snapshot = catalog._snapshot
    mask = snapshot.mask(asked.as_filter())
    rows = np.flatnonzero(snapshot.live if mask is None else snapshot.live & mask)
    random = np.random.default_rng(asked.seed)
    drawn = random.choice(rows, min(asked.count, len(rows)), replace=False)
    records = (_record(snapshot.records.hit(row, 0, 0)) for row in drawn.tolist())
    scenes = [{key: record[key] for key in _schemas.Scene.model_fields} for record in records]
    return _json({"total": len(rows), "scenes": scenes})


def search(catalog: Catalog, asked: _schemas.SearchParameters, **subject: Any) -> Response:
    """`subject` is the query, id or at of `Catalog.search`."""
    # The catalog would take text that is no id for the name of a file; a Hit is only an id.
    like, unlike = (
        [catalog._snapshot.records.hit(row_of(catalog, name), 0, 0) for name in names]
        for names in (asked.like, asked.unlike)
    )
    with _warnings() as warnings:
        hits = catalog.search(
            k=asked.k,
            like=like,
            unlike=unlike,
            exclude_source=asked.exclude_source,
            **subject,
            **asked.filters(),
        )
    download = {"Content-Disposition": f'attachment; filename="hits.{asked.format}"'}
    if asked.format == "csv":
        return Response(_output.to_csv([hits]), headers=download, media_type="text/csv")
    if asked.format == "geojson":
        features = json.dumps(hits.to_geojson())
        return Response(features, headers=download, media_type="application/geo+json")
    is_image = isinstance(subject.get("query"), Pixels)
    picture = hits._query_thumbnail(_PREVIEW_SIDE) if is_image else None
    return _json(
        {
            "query": hits.query,
            "hits": list(map(_record, hits)),
            "warnings": warnings,
            "preview": picture and _data_uri(picture),
        }
    )


def _record(hit: Hit) -> dict[str, Any]:
    return _output.hit_record(hit) | {"attributes": _plain(dict(hit.attributes))}


def _json(content: dict[str, Any]) -> Response:
    return Response(json.dumps(content), media_type="application/json")


class _Listener(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.heard: dict[int | None, list[str]] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.heard.get(record.thread, []).append(record.getMessage())


# One for all requests: a handler that is removed while another thread logs can hide the next.
_listener = _Listener()
logging.getLogger("rsretrieval").addHandler(_listener)


@contextmanager
def _warnings() -> Iterator[list[str]]:
    """What this thread warns of, such as a query's other bands, is for the one who asked."""
    heard = _listener.heard[threading.get_ident()] = []
    try:
        yield heard
    finally:
        del _listener.heard[threading.get_ident()]
