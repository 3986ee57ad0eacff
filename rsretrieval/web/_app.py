"""Puts the API, the pages and the guard together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio.to_thread
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError

from rsretrieval import InputError, RSRetrievalError, __version__
from rsretrieval._text import encodable
from rsretrieval.catalog import Catalog
from rsretrieval.web._access import Access, Guard, problem
from rsretrieval.web._pages import add_pages
from rsretrieval.web._routes import Routes

_THREADS = 4  # each keeps memory of its own, and more of them only queue for the interpreter
_DESCRIPTION = (
    "Search one index of remote-sensing scenes. A server that was given a token needs the "
    "header `Authorization: Bearer TOKEN`."
)


def create_app(catalog: Catalog, access: Access, basemap: str | None = None) -> Guard:
    app = FastAPI(
        title="rsretrieval",
        version=__version__,
        description=_DESCRIPTION,
        docs_url=None,  # FastAPI's two pages load their scripts from the network
        redoc_url=None,
        redirect_slashes=False,
        lifespan=_few_threads,
    )
    app.include_router(Routes(catalog, basemap).router())
    add_pages(app)
    for kind in (RSRetrievalError, RequestValidationError, Exception):
        app.add_exception_handler(kind, _explain)
    if access.token:
        described = app.openapi()
        described["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        described["security"] = [{"token": []}]
    return Guard(app, access, basemap)


@asynccontextmanager
async def _few_threads(_: FastAPI) -> AsyncIterator[None]:
    anyio.to_thread.current_default_thread_limiter().total_tokens = _THREADS
    yield


async def _explain(_: Request, error: Exception) -> Response:
    """Every failure as one line. Starlette raises an unexpected one again, for the log."""
    if isinstance(error, RequestValidationError):
        return problem(400, encodable(" ".join(map(_fault, error.errors()))))
    if isinstance(error, RSRetrievalError):
        return problem(400 if isinstance(error, InputError) else 500, encodable(str(error)))
    return problem(500, f"Unexpected {type(error).__name__}. The server's log has the details.")


def _fault(error: dict[str, str]) -> str:
    name = error["loc"][1]
    if error["type"] == "extra_forbidden":
        return f"There is no parameter {name!r}: /docs lists them."
    return f"{name}: {error['msg'].removeprefix('Value error, ')}."
