"""Who may talk to the server: the Host header, other sites' pages, and the token."""

import hashlib
import hmac
import ipaddress
import re
import socket
from collections.abc import Iterable
from dataclasses import dataclass

from fastapi import Request
from fastapi.responses import HTMLResponse, JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rsretrieval import UsageError

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:{tiles}; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)
_HEADERS = [
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"same-origin"),
    (b"cache-control", b"private, no-cache"),  # the next index on this port may reuse ids
]
_HOST = re.compile(r"(?:\[(?P<v6>[0-9a-f:.]+)\]|(?P<name>[\w.-]+?)\.?)(?::(?P<port>\d+))?", re.A)
_TILES = re.compile(r"(?P<origin>https?://(?:\{s\}\.)?[\w.-]+(?::\d+)?)/\S+", re.A)
_SIGN_IN = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>rsretrieval</title>
<form action="./">
<p>{message}</p>
<label>Token
<input name="token" type="password" autocomplete="current-password" required autofocus></label>
<button>Open</button>
</form>
</html>
"""


@dataclass(frozen=True)
class Access:
    """`names` may stand in the Host header, as may loopback and, if `exposed`, any address."""

    names: frozenset[str] = frozenset({"localhost"})
    exposed: bool = False
    token: str | None = None

    @classmethod
    def of(cls, address: str, names: Iterable[str], token: str | None) -> "Access":
        """The rules for a server on this IP address, which need not be bound yet."""
        exposed = not ipaddress.ip_address(address).is_loopback
        if exposed and not token:
            raise UsageError(
                f"Other machines can reach {address}, so serving there needs a token. Set "
                "RSR_TOKEN or --token to a long secret, such as `openssl rand -hex 16` prints."
            )
        if token and not re.fullmatch(r"[!-~]+", token):
            raise UsageError("A token is made of ASCII letters, digits and signs, without spaces.")
        machine = [socket.gethostname(), f"{socket.gethostname()}.local"] if exposed else []
        known = (_host_name(name) or name for name in ("localhost", *names, *machine))
        return cls(frozenset(known), exposed, token or None)

    def knows(self, host: str) -> bool:
        """A page elsewhere can point a name of its own at this server, but not an address."""
        name = _host_name(host)
        if name in self.names:
            return True
        try:
            return ipaddress.ip_address(name).is_loopback or self.exposed
        except ValueError:
            return False


def _host_name(host: str) -> str:
    match = _HOST.fullmatch(host.lower())
    return (match["v6"] or match["name"]) if match else ""


def tile_origin(template: str) -> str:
    """The one other site from which the page may load pictures: that of an XYZ base map."""
    match = _TILES.fullmatch(template)
    names = set(re.findall(r"\{(.*?)\}", template)) - {"s", "r"}
    if not match or names not in ({"z", "x", "y"}, {"z", "x", "-y"}):
        raise UsageError(
            "--basemap takes the address of XYZ tiles, as in https://HOST/{z}/{x}/{y}.png."
        )
    return match["origin"].replace("{s}", "*")


class Guard:
    """Stands outside the whole application, so that no route or error escapes its rules."""

    def __init__(self, app: ASGIApp, access: Access, basemap: str | None) -> None:
        self._app, self._access = app, access
        policy = _POLICY.format(tiles="" if basemap is None else f" {tile_origin(basemap)}")
        self._headers = [(b"content-security-policy", policy.encode()), *_HEADERS]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)

        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                message = {**message, "headers": [*message["headers"], *self._headers]}
            await send(message)

        answer = self._intercept(Request(scope)) or self._app
        await answer(scope, receive, send_guarded)

    def _intercept(self, request: Request) -> Response | None:
        host = request.headers.get("host", "")
        if not self._access.knows(host):
            remedy = "Use the address that it printed, or start it with --allow-host NAME."
            return problem(400, f"This server does not answer to the host {host!r}. {remedy}")
        if _is_from_elsewhere(request):
            return problem(403, "Pages of other sites may not use this server.")
        token = self._access.token
        return None if token is None else _ask_for(token, request)


def problem(status: int, detail: str, headers: dict[str, str] | None = None) -> Response:
    return JSONResponse({"detail": detail}, status, headers)


def _is_from_elsewhere(request: Request) -> bool:
    """Following a link to the server is fine; nothing else that another site starts is."""
    headers = request.headers
    if (site := headers.get("sec-fetch-site")) is not None:
        is_link = request.method == "GET" and headers.get("sec-fetch-dest") == "document"
        return site not in ("same-origin", "none") and not is_link
    origin = headers.get("origin")
    return origin is not None and origin.partition("://")[2] != headers["host"].lower()


def _ask_for(token: str, request: Request) -> Response | None:
    """Programs send the token. A browser trades it for a cookie, which pictures carry too."""
    # Browsers share a host's cookies among its ports, so each server names its own.
    cookie = f"rsretrieval-{(request.scope.get('server') or ('', 0))[1]}"
    session = hashlib.sha256(f"rsretrieval session {token}".encode()).hexdigest()
    is_page = request.scope["path"] == "/"
    typed = request.query_params.get("token") if is_page else None
    if typed is not None and _same(typed, token):
        response = RedirectResponse("./", 303)
        response.set_cookie(cookie, session, httponly=True, samesite="lax")
        return response
    scheme, _, sent = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer" and _same(sent, token):
        return None
    if _same(request.cookies.get(cookie, ""), session):
        return None
    challenge = {"WWW-Authenticate": "Bearer"}
    if is_page:
        message = "This server needs its token." if typed is None else "That is not the token."
        return HTMLResponse(_SIGN_IN.format(message=message), 401, challenge)
    remedy = "Send `Authorization: Bearer TOKEN`, or reload the page and enter it."
    return problem(401, f"This server needs its token. {remedy}", challenge)


def _same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())
