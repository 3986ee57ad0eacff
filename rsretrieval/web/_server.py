"""Listens on an address, and runs the application until it is interrupted."""

import errno
import logging
import socket
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import uvicorn
from starlette.types import ASGIApp

from rsretrieval import Catalog, RSRetrievalError, UsageError
from rsretrieval.web._access import Access
from rsretrieval.web._app import create_app

_log = logging.getLogger(__name__)

_SHORTEST_SAFE_TOKEN = 16
_SECONDS_TO_FINISH = 3


class Address(NamedTuple):
    """Resolved once, so that what is checked is what is bound."""

    family: socket.AddressFamily
    place: tuple[Any, ...]

    @classmethod
    def of(cls, host: str, port: int) -> "Address":
        try:
            found = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
        except (OSError, ValueError) as error:
            raise UsageError(
                f"--host {host!r} is not an address or a known name ({error})."
            ) from error
        family, *_, place = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return cls(family, place)

    @property
    def ip(self) -> str:
        return str(self.place[0])


def listen(address: Address) -> socket.socket:
    # asyncio sends small answers without delay only on a socket that names its protocol.
    listener = socket.socket(address.family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address.place)
        listener.listen()
    except OSError as error:
        listener.close()
        is_port = error.errno in (errno.EADDRINUSE, errno.EACCES)
        remedy = "Choose another --port, or 0 for any free one." if is_port else "Check --host."
        raise RSRetrievalError(
            f"Cannot listen on {address.ip} port {address.place[1]}: {error.strerror}. {remedy}"
        ) from error
    return listener


def url_of(listener: socket.socket) -> str:
    ip, port = listener.getsockname()[:2]
    host = socket.gethostname() if ip in ("0.0.0.0", "::") else f"[{ip}]" if ":" in ip else ip
    return f"http://{host}:{port}/"


def server_for(app: ASGIApp) -> uvicorn.Server:
    config = uvicorn.Config(
        app,
        ws="none",
        log_level="warning",
        access_log=False,  # it would hold the token of a browser's first visit
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=_SECONDS_TO_FINISH,
    )
    return uvicorn.Server(config)


def serve(
    open_catalog: Callable[[], Catalog],
    announce: Callable[[Catalog, str], None],
    *,
    host: str,
    port: int,
    token: str | None,
    allow_hosts: Iterable[str],
    basemap: str | None,
) -> None:
    """Serve until Ctrl-C. `announce` is given the page's address once the server listens."""
    address = Address.of(host, port)
    access = Access.of(address.ip, (host, *allow_hosts), token)
    if token and len(token) < _SHORTEST_SAFE_TOKEN:
        _log.warning("A token of under %d characters can be guessed.", _SHORTEST_SAFE_TOKEN)
    with open_catalog() as catalog:
        app = create_app(catalog, access, basemap)
        with listen(address) as listener, suppress(KeyboardInterrupt):
            announce(catalog, url_of(listener))
            server_for(app).run([listener])
