"""The API. Each route's docstring is its text in the OpenAPI description."""

import asyncio
import io
import json
import secrets
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from rsretrieval import UsageError
from rsretrieval.catalog import Catalog, Marks
from rsretrieval.web import _answers, _schemas, _uploads
from rsretrieval.web._answers import picture_response, placeholder
from rsretrieval.web._atlas import Atlas, View
from rsretrieval.web._layers import Layers
from rsretrieval.web._map import draw_footprints, draw_imagery

_UPLOADS_AT_ONCE = 2  # the others wait unread, so that uploads take a bounded amount of memory

_ATLASES = 2  # sets of filters whose footprints are kept

_BINARY = {"schema": {"type": "string", "format": "binary"}}
_VECTOR = {"schema": {"type": "array", "items": {"type": "number"}}}
_BODIES = {"application/octet-stream": _BINARY, "application/json": _VECTOR}
_DOWNLOADS = ("text/csv", "application/geo+json")
_MARKS = {"application/json": {"schema": {"$ref": "#/components/schemas/Marks"}}}


def _taking(content: dict[str, Any]) -> dict[str, Any]:
    """For a route that reads its own body, so as to limit its size."""
    return {"openapi_extra": {"requestBody": {"required": True, "content": content}}}


def _giving(model: type, *others: str) -> dict[str, Any]:
    return {"response_model": model, "responses": {200: {"content": {kind: {} for kind in others}}}}


def _pictures(*kinds: str) -> dict[str, Any]:
    content = {f"image/{kind}": _BINARY for kind in kinds}
    return {"response_class": Response, "responses": {200: {"content": content}}}


class Routes:
    """The routes over one catalog, as it was when it was opened."""

    def __init__(self, catalog: Catalog, basemap: str | None) -> None:
        self._catalog = catalog
        self._atlases = lru_cache(_ATLASES)(lambda key: Atlas(catalog.select(**json.loads(key))))
        self._atlas_lock = threading.Lock()  # or each square of a map would make its own
        self._description = _answers.describe(
            catalog, self._atlas(_schemas.Conditions(since=None, until=None)).extent, basemap
        )
        self._layers = Layers(catalog)
        self._edition = f'"{secrets.token_hex(8)}"'
        self._uploading = asyncio.Semaphore(_UPLOADS_AT_ONCE)

    def router(self) -> APIRouter:
        refusal = {"model": _schemas.Problem, "description": "The request cannot be answered."}
        router = APIRouter(
            prefix="/api",
            responses={"4XX": refusal},
            generate_unique_id_function=lambda route: route.name,
        )
        router.get("/index")(self.describe_index)
        router.get("/scenes", response_model=_schemas.Sample)(self.sample_scenes)
        hits = _giving(_schemas.Result, *_DOWNLOADS)
        router.get("/search", **hits)(self.search_by_scene)
        router.post("/search", **_taking(_BODIES), **hits)(self.search_by_upload)
        layer = _giving(_schemas.Layer, *_DOWNLOADS, "application/vnd.apache.parquet")
        router.post("/find", **_taking(_MARKS), **layer)(self.find_scenes)
        router.post("/suggest", **_taking(_MARKS), **_giving(_schemas.Result))(self.suggest_scenes)
        marks = _taking(_MARKS | {"text/csv": {}}) | _giving(_schemas.Marks, "text/csv")
        router.post("/marks", **marks)(self.convert_marks)
        router.get("/thumbnail", **_pictures("jpeg", "png"))(self.get_thumbnail)
        router.get("/map", **_pictures("png"))(self.draw_map)
        return router

    def describe_index(self) -> _schemas.Index:
        """What the index holds, and what can be filtered on."""
        return self._description

    def sample_scenes(self, asked: Annotated[_schemas.SampleParameters, Query()]) -> Response:
        """Scenes drawn at random from those that pass the filters."""
        return _answers.sample(self._catalog, asked)

    def search_by_scene(
        self, asked: Annotated[_schemas.SceneSearchParameters, Query()]
    ) -> Response:
        """The scenes most like an indexed one, nearest first. `like` alone will do as the query."""
        if (asked.id is None) == (asked.at is None) and (asked.id is not None or not asked.like):
            raise UsageError("Give one scene to search by: id, at or like.")
        if asked.id is not None:
            _answers.check_ids(self._catalog, asked.id)
        at = asked.at and _schemas.numbers(asked.at)
        return _answers.search(self._catalog, asked, id=asked.id, at=at)

    async def search_by_upload(
        self, request: Request, asked: Annotated[_schemas.UploadSearchParameters, Query()]
    ) -> Response:
        """The scenes most like the body: a JPEG, PNG, TIFF, WebP or BMP, or a vector as JSON."""

        def search(body: bytes) -> Response:
            if _uploads.is_json(request):
                return _answers.search(self._catalog, asked, query=_uploads.read_vector(body))
            reading = {
                "sensor": asked.sensor,
                "bands": asked.bands,
                "max_pixels": _uploads.MAX_PIXELS,
            }
            return _answers.search(self._catalog, asked, query=body, **reading)

        return await self._with_body(request, search)

    async def find_scenes(
        self, request: Request, asked: Annotated[_schemas.FindParameters, Query()]
    ) -> Response:
        """Every scene of the kind that the marks describe, best first."""
        marks = _uploads.read_marks(await _uploads.receive(request))
        return await run_in_threadpool(_answers.find, self._catalog, self._layers, asked, marks)

    async def suggest_scenes(
        self, request: Request, asked: Annotated[_schemas.SuggestParameters, Query()]
    ) -> Response:
        """The unmarked scenes whose marks would teach the most."""
        marks = _uploads.read_marks(await _uploads.receive(request))
        return await run_in_threadpool(_answers.suggest, self._catalog, asked, marks)

    async def convert_marks(
        self, request: Request, asked: Annotated[_schemas.MarksParameters, Query()]
    ) -> Response:
        """Marks from JSON to the file that `find --marks` takes, or back. Nothing is stored."""

        def convert(body: bytes) -> Response:
            if _uploads.is_json(request):
                return _answers.marks_as(asked.format, Marks(**dict(_uploads.read_marks(body))))
            return _answers.marks_as(asked.format, Marks.read(io.BytesIO(body)))

        return await self._with_body(request, convert)

    async def _with_body(self, request: Request, answer: Callable[[bytes], Response]) -> Response:
        async with self._uploading:
            return await run_in_threadpool(answer, await _uploads.receive(request))

    def get_thumbnail(
        self, request: Request, asked: Annotated[_schemas.ThumbnailParameters, Query()]
    ) -> Response:
        """A scene as a JPEG, or a placeholder as a PNG if its imagery is not at hand."""
        _answers.check_ids(self._catalog, asked.id)
        self._check_edition(request)
        picture = self._catalog.thumbnail(asked.id, asked.size, surroundings=asked.surroundings)
        if picture is None:
            return picture_response(placeholder(asked.size), {})
        return picture_response(picture, {"ETag": self._edition})

    def draw_map(
        self, request: Request, asked: Annotated[_schemas.MapParameters, Query()]
    ) -> Response:
        """The footprints or thumbnails of the scenes that pass, on a clear ground.

        Imagery that is slow to read comes in several pictures to lay over each other:
        a `Link` header with rel="next" gives the next one.
        """
        view = View.of(
            _schemas.numbers(asked.view), asked.width, asked.height, asked.projection == "mercator"
        )
        if asked.found is not None:
            layer = self._layers[asked.found]
            found = layer.count(asked.threshold)
            return picture_response(draw_footprints(layer.atlas, view, found), {})
        self._check_edition(request)
        atlas, headers = self._atlas(asked), {"ETag": self._edition}
        if asked.layer == "footprints":
            return picture_response(draw_footprints(atlas, view), headers)
        picture, skip = draw_imagery(atlas, view, asked.skip)
        if skip is not None:
            headers["Link"] = f'<?{request.url.include_query_params(skip=skip).query}>; rel="next"'
        return picture_response(picture, headers)

    def _atlas(self, conditions: _schemas.Conditions) -> Atlas:
        with self._atlas_lock:
            return self._atlases(json.dumps(conditions.filters()))

    def _check_edition(self, request: Request) -> None:
        """A browser may keep a picture for as long as this server runs."""
        if request.headers.get("if-none-match") == self._edition:
            raise HTTPException(304, headers={"ETag": self._edition})
