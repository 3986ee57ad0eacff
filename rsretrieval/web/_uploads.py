"""A request's body: an image, a vector or marks, from someone who is not trusted."""

import asyncio
import json

import numpy as np
from fastapi import HTTPException, Request
from numpy.typing import NDArray
from starlette.requests import ClientDisconnect

from rsretrieval import InputError
from rsretrieval._text import format_size
from rsretrieval.web import _schemas

MAX_BYTES = 32_000_000
MAX_PIXELS = 25_000_000
_MAX_JSON_BYTES = 1_000_000  # parsed JSON takes many times its size
_SECONDS = 120


def is_json(request: Request) -> bool:
    return _media_type(request) == "application/json"


def _media_type(request: Request) -> str:
    return request.headers.get("content-type", "").partition(";")[0].strip().lower()


async def receive(request: Request) -> bytes:
    """The body, given up as soon as it is known to be too long."""
    if _media_type(request).startswith("multipart/"):
        raise HTTPException(415, "Send the image itself as the body, as curl --data-binary does.")
    most = _MAX_JSON_BYTES if is_json(request) else MAX_BYTES
    too_long = f"The upload is over the limit of {format_size(most)}. Upload a smaller part of it."
    if int(request.headers.get("content-length", 0)) > most:
        raise HTTPException(413, too_long)
    body = bytearray()
    try:
        async with asyncio.timeout(_SECONDS):
            async for chunk in request.stream():
                body += chunk
                if len(body) > most:
                    raise HTTPException(413, too_long)
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, f"The upload did not arrive whole within {_SECONDS} s.") from None
    if not body:
        raise InputError("The upload is empty. Send an image, a vector or marks as the body.")
    return bytes(body)


def read_marks(body: bytes) -> _schemas.Marks:
    try:
        return _schemas.Marks.model_validate_json(body)
    except ValueError:
        raise InputError(
            'The body must be marks as JSON: {"like": [ids], "unlike": [ids]}.'
        ) from None


def read_vector(body: bytes) -> NDArray[np.float64]:
    try:
        values = json.loads(body, parse_int=float)
    except (ValueError, RecursionError):
        values = None
    if not isinstance(values, list) or not all(type(value) is float for value in values):
        raise InputError("A JSON body must be one vector: a list of numbers.")
    return np.array(values, np.float64)
