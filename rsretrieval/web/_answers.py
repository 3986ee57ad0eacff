"""Searches, samples and pictures of a catalog, as responses."""

import base64
import hashlib
import io
import json
import logging
import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from fastapi import HTTPException, Response
from fastapi.responses import StreamingResponse
from PIL import Image, ImageDraw

from rsretrieval import InputError
from rsretrieval._text import counted
from rsretrieval.catalog import Catalog, Hits, Marks, write_hits
from rsretrieval.web import _schemas, _uploads
from rsretrieval.web._atlas import Box
from rsretrieval.web._layers import Layers
from rsretrieval.web._pages import blue_marble

_PREVIEW_SIDE = 256
_INK = (128, 136, 144, 200)  # shows on light and on dark
_FORMATS = {
    "csv": (".csv", "text/csv"),
    "geojson": (".geojson", "application/geo+json"),
    "geoparquet": (".parquet", "application/vnd.apache.parquet"),
}
_log = logging.getLogger(__name__)


def describe(catalog: Catalog, extent: Box | None, basemap: str | None) -> _schemas.Index:
    info = catalog.info()
    path = Path(info["path"])
    return _schemas.Index(
        **{key: info[key] for key in ("scenes", "dimension", "metric", "labels", "columns")},
        name=path.parent.name if path.name == "index.rsr" else path.name,  # as in a bundle
        key=hashlib.sha256(os.fsencode(path)).hexdigest()[:16],
        blue_marble=blue_marble() is not None,
        basemap=basemap,
        encoder=info["encoder"] and info["encoder"]["name"],
        dated=bool(info["date_columns"]),
        bbox=None if extent is None else list(extent),
        upload=_schemas.UploadLimits(bytes=_uploads.MAX_BYTES, pixels=_uploads.MAX_PIXELS),
    )


def check_ids(catalog: Catalog, *names: str) -> None:
    """The catalog would take text that is no id for the name of a file on the server."""
    for name in names:
        if name not in catalog:
            raise HTTPException(404, f"There is no scene {name!r} in this index.")


def sample(catalog: Catalog, asked: _schemas.SampleParameters) -> Response:
    passing = catalog.select(**asked.filters())
    random = np.random.default_rng(asked.seed)
    drawn = passing[random.choice(len(passing), min(asked.count, len(passing)), replace=False)]
    scenes = [{key: it[key] for key in _schemas.Scene.model_fields} for it in drawn.to_records()]
    return _json({"total": len(passing), "scenes": scenes})


def search(catalog: Catalog, asked: _schemas.SearchParameters, **subject: Any) -> Response:
    """`subject` is the query, id or at of `Catalog.search`, and how to read it."""
    check_ids(catalog, *asked.like, *asked.unlike)
    with _warnings() as warnings:
        hits = catalog.search(
            k=asked.k,
            like=asked.like,
            unlike=asked.unlike,
            exclude_source=asked.exclude_source,
            exclude_overlap=asked.exclude_overlap,
            **subject,
            **asked.filters(),
        )
    if asked.format != "json":
        return _download(hits, "hits", asked.format)
    is_image = isinstance(subject.get("query"), bytes)
    picture = hits.thumbnail(side=_PREVIEW_SIDE) if is_image else None
    preview = picture and _data_url(picture_response(picture, {}))
    records = hits.to_records()
    return _json({"query": hits.query, "hits": records, "warnings": warnings, "preview": preview})


def suggest(catalog: Catalog, asked: _schemas.SuggestParameters, marks: _schemas.Marks) -> Response:
    with _warnings() as warnings:
        hits = catalog.suggest(k=asked.k, **_known(catalog, marks), **asked.filters())
    records = hits.to_records()
    return _json({"query": hits.query, "hits": records, "warnings": warnings, "preview": None})


def find(
    catalog: Catalog, layers: Layers, asked: _schemas.FindParameters, marks: _schemas.Marks
) -> Response:
    with _warnings() as warnings:
        layer = layers.find(_known(catalog, marks) | asked.filters())
    hits = layer.scored[: layer.count(asked.threshold)]
    if asked.format != "json":
        return _download(hits, "layer", asked.format, merge=asked.merge)
    suggested = layer.scored.suggested_threshold
    return _json(
        {
            "key": layer.key,
            "count": len(hits),
            "threshold": suggested if asked.threshold is None else asked.threshold,
            "suggested_threshold": suggested,
            "counts": [layer.count(step / 100) for step in range(101)],
            "hits": hits[: asked.k].to_records(),
            "warnings": warnings,
        }
    )


def _known(catalog: Catalog, marks: _schemas.Marks) -> dict[str, Any]:
    """Marks outlive the scenes that are removed, and other text must not pass for a file's name."""
    like, unlike = ([name for name in ids if name in catalog] for ids in (marks.like, marks.unlike))
    if unknown := [name for name in (*marks.like, *marks.unlike) if name not in catalog]:
        left_out = counted(len(unknown), "mark")
        _log.warning("Left out %s of scenes that this index lacks, as %r.", left_out, unknown[0])
    if not like:
        raise InputError("Like at least one scene of this index first.")
    return {"like": like, "unlike": unlike}


def marks_as(kind: str, marks: Marks) -> Response:
    if kind == "json":
        return _json({"like": list(marks.like), "unlike": list(marks.unlike)})
    marks.write(content := io.BytesIO())
    return Response(content.getvalue(), headers=_saved_as("marks.csv"), media_type="text/csv")


def _download(hits: Hits, name: str, kind: str, merge: bool = False) -> Response:
    """Through a temporary file, since a layer can be larger than memory."""
    suffix, media_type = _FORMATS[kind]
    with ExitStack() as failing:
        file = failing.enter_context(tempfile.TemporaryFile())
        write_hits(hits, file, kind, merge=merge)
        failing.pop_all()

    def chunks() -> Iterator[bytes]:
        with file:
            file.seek(0)
            yield from iter(lambda: file.read(1 << 16), b"")

    return StreamingResponse(chunks(), headers=_saved_as(name + suffix), media_type=media_type)


def _saved_as(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"'}


def _data_url(response: Response) -> str:
    return f"data:{response.media_type};base64,{base64.b64encode(response.body).decode()}"


def _json(content: dict[str, Any]) -> Response:
    return Response(json.dumps(content), media_type="application/json")


def picture_response(picture: Image.Image, headers: dict[str, str]) -> Response:
    """JPEG, unless the picture has clear parts."""
    kind = "png" if picture.mode == "RGBA" else "jpeg"
    encoded = io.BytesIO()
    picture.save(encoded, kind, quality=90, subsampling=0, compress_level=1)
    return Response(encoded.getvalue(), headers=headers, media_type=f"image/{kind}")


def placeholder(side: int) -> Image.Image:
    """A frame with hills in it, struck through."""
    picture = Image.new("RGBA", (side, side))
    pen, width = ImageDraw.Draw(picture), max(1, side // 64)

    def scaled(*percents: int) -> list[float]:
        return [side * percent / 100 for percent in percents]

    pen.rounded_rectangle(scaled(33, 36, 67, 64), side / 40, outline=_INK, width=width)
    pen.line(scaled(34, 59, 44, 49, 53, 58, 58, 53, 66, 60), _INK, width)
    pen.line(scaled(30, 30, 70, 70), _INK, width)
    return picture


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
