"""The gate to the network, addresses without their secrets, and requests with bounded retries.

A URL is known everywhere else by its public name, which has no query and no password. The whole
address is kept here, in memory, and is used only to make a request.
"""

import errno
import hashlib
import itertools
import logging
import os
import re
import time
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any
from urllib.parse import unquote, urlsplit

from rsretrieval._errors import InputError, UsageError

_URL = re.compile(r"(?:https?|s3|gs)://", re.IGNORECASE)
# Whatever GDAL would fetch: a URL anywhere in the name, a cloud's file system, or a web service.
_REMOTE = re.compile(
    r"(?:https?|ftps?|s3|gs|az)://|/vsi(?:curl|s3|gs|az|adls|oss|swift|hdfs|webhdfs)\w*[/?]"
    r"|^(?:WMS|WMTS|WCS|IIP|AGS|EEDAI?|DAAS|NGW|OGCAPI|PLMosaic|PLScenes|STAC\w+|PG|GEORASTER):"
    r"|<(?:GDAL_WMT?S|WCS_GDAL)",
    re.IGNORECASE,
)
_PASSWORD = re.compile(r"(?<=://)[^/\s?#]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*")
_FILE_SUFFIX = re.compile(r"\.\w{2,7}$")
_BUCKET_HOSTS = {"s3": "https://{}.s3.amazonaws.com/", "gs": "https://storage.googleapis.com/{}/"}
_PASSING_FAULTS = frozenset({408, 425, 429, 500, 502, 503, 504})
_FIRST_PAUSE_SECONDS = 0.5
_STATUS_SECONDS = 300  # for which a remote file's size and version are trusted
_SIGN_AGAIN = "it needs a signed address, or the signature has expired. Sign it again"

_addresses: dict[str, str] = {}  # by public name
_sources: set[str] = set()  # what the user named, and the documents that it links to
_assets: set[str] = set()  # what those documents list
# GDAL's messages also quote what follows an address's last slash, which is no URL by itself.
_last_levels: deque[str] = deque(maxlen=256)
_openings = itertools.count()
_allowed: ContextVar[bool | None] = ContextVar("network_allowed", default=None)


class NetworkError(InputError):
    """A file is on the network, and the user has not allowed reading it."""


def is_url(path: str) -> bool:
    return not path.startswith("/") and _URL.match(path) is not None


def redact(text: str) -> str:
    """A text without the queries and passwords of the URLs in it."""
    text = _QUERY.sub(r"\1", _PASSWORD.sub("", text))
    for secret in list(_last_levels):
        text = text.replace(secret, "")
    return text


def public_name(address: str) -> str:
    """The name under which a URL is shown and stored. The whole address is remembered."""
    scheme, _, rest = address.partition("://")
    if host := _BUCKET_HOSTS.get(scheme.lower()):
        bucket, _, key = rest.partition("/")
        address = host.format(bucket) + key
    address, _, mark = address.partition("#")
    name, _, query = _PASSWORD.sub("", address, 1).partition("?")
    # In `download?id=7` the query tells files apart, so a digest of it stands in for it.
    if query and not _FILE_SUFFIX.search(name):
        mark = hashlib.blake2b(query.encode(errors="replace"), digest_size=6).hexdigest()
    if name == address:
        return f"{name}#{mark}" if mark else name
    name = f"{name}#{mark}" if mark else name
    _addresses[name] = address
    return name


def address_of(name: str) -> str:
    return _addresses.get(name) or name.partition("#")[0]


def grant(path: str, *, asset: bool = False) -> None:
    """Let this process fetch a URL, or what a file or a folder's files refer to."""
    (_assets if asset else _sources).add(path)


def is_granted(path: str) -> bool:
    return path in _sources or path in _assets


def is_trusted(path: str) -> bool:
    """Whether a file may lead to any address, as a VRT that the user has named may."""
    allowed = _allowed.get()
    return bool(_granted_over(path)) if allowed is None else allowed


def is_distrusted() -> bool:
    """Whether this thread reads what an index names, with the gate shut."""
    return _allowed.get() is False


def _granted_over(path: str) -> set[str]:
    return _sources.intersection(itertools.accumulate(path.split("/"), "{}/{}".format))


def grants(path: str | None = None) -> dict[str, str]:
    """What another process needs to read our sources, or only the scene at `path`.

    It holds secrets, so it must not be stored.
    """
    names = list(_sources) if path is None else _granted_over(path)
    return {name: _addresses.get(name, "") for name in names}


def restore_grants(granted: Mapping[str, str]) -> None:
    _sources.update(granted)
    _addresses.update((name, address) for name, address in granted.items() if address)


@contextmanager
def network_allowed(allowed: bool = True) -> Iterator[None]:
    """For this thread, open the gate to every address, or shut it even to those granted."""
    token = _allowed.set(allowed)
    try:
        yield
    finally:
        _allowed.reset(token)


def check_access(name: str) -> None:
    """Refuse a path, or a name for GDAL, that is on the network and has not been allowed."""
    allowed = _allowed.get()
    if _REMOTE.search(name) and not (is_granted(name) if allowed is None else allowed):
        raise NetworkError(
            f"{redact(name)} is on the network, which is read only for a source that you name. "
            "Give --allow-network if you trust the file that refers to it."
        )


def _setting(name: str, default: int, least: int) -> int:
    text = os.environ.get(name) or str(default)
    if not text.isdecimal() or int(text) < least:
        raise UsageError(f"{name} must be a whole number from {least}, not {text!r}.")
    return int(text)


def _limits() -> tuple[int, int]:
    """The seconds that a request may take, and how often it is repeated."""
    return _setting("RSR_HTTP_TIMEOUT", 60, 1), _setting("RSR_HTTP_RETRIES", 3, 0)


def gdal_name(name: str) -> str:
    check_access(name)
    address = quoted(address_of(name))
    _, mark, query = address.partition("?")
    if len(secret := (mark + query).rpartition("/")[2]) > 3 and secret not in _last_levels:
        _last_levels.append(secret)
    # GDAL remembers a passing fault for as long as it runs. A fragment, which is never sent,
    # makes each opening a new file to it.
    return f"/vsicurl/{address}#{next(_openings)}"


def gdal_settings() -> dict[str, Any]:
    no_sidecars = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO"}
    return no_sidecars | request_settings()


def request_settings() -> dict[str, Any]:
    """What bounds GDAL's requests, and keeps their addresses' secrets out of its log."""
    _redact_gdal_log()
    seconds, retries = _limits()
    return {
        "CPL_VSIL_CURL_USE_HEAD": "NO",  # a signature is often good for GET alone
        "GDAL_HTTP_CONNECTTIMEOUT": seconds,
        "GDAL_HTTP_TIMEOUT": seconds,
        "GDAL_HTTP_MAX_RETRY": retries,
        "GDAL_HTTP_RETRY_DELAY": _FIRST_PAUSE_SECONDS,
        # The first three are a failed connection and replies that were cut off.
        "GDAL_HTTP_RETRY_CODES": ",".join(map(str, (0, 200, 206, *sorted(_PASSING_FAULTS)))),
        "GDAL_HTTP_MULTIRANGE": "SERIAL",  # parallel ranges are not retried
    }


@cache
def _redact_gdal_log() -> None:
    def clean(record: logging.LogRecord) -> bool:
        record.msg, record.args = redact(record.getMessage()), None
        return True

    for module in ("_env", "_err", "_base", "_io"):
        logging.getLogger(f"rasterio.{module}").addFilter(clean)


def fetch(name: str, limit: int, first: int | None = None) -> tuple[bytes, Mapping[str, str]]:
    """A reply's body and headers: all of it, or `limit` bytes from the offset `first`."""
    from http.client import HTTPException, InvalidURL
    from urllib.error import HTTPError

    check_access(name)
    seconds, retries = _limits()
    for attempt in range(retries + 1):
        time.sleep(_FIRST_PAUSE_SECONDS * 2 ** (attempt - 1) if attempt else 0)
        try:
            return _request(name, limit, first, seconds)
        except HTTPError as error:
            error.close()
            cause = f"HTTP {error.code}"
            if error.code in (404, 410):
                raise FileNotFoundError(errno.ENOENT, f"the server answers {cause}", name) from None
            if error.code not in _PASSING_FAULTS:
                remedy = _SIGN_AGAIN if error.code in (401, 403) else "check the address"
                raise OSError(errno.EIO, f"the server answers {cause}; {remedy}", name) from None
        except InputError:
            raise
        except (InvalidURL, ValueError):  # Their messages quote the query.
            raise InputError(f"{name} is not a valid address.") from None
        except (OSError, HTTPException) as error:
            cause = redact(str(getattr(error, "reason", None) or error))
    remedy = "try again, or raise RSR_HTTP_TIMEOUT or RSR_HTTP_RETRIES"
    raise OSError(errno.EIO, f"it failed {retries + 1} times ({cause}); {remedy}", name)


def _request(name: str, limit: int, first: int | None, seconds: int) -> tuple[bytes, Any]:
    import base64
    import urllib.request

    address = quoted(address_of(name))
    request = urllib.request.Request(_PASSWORD.sub("", address, 1))
    request.add_header("User-Agent", "rsretrieval")
    if (user := urlsplit(address)).username:
        login = unquote(f"{user.username}:{user.password or ''}").encode()
        request.add_unredirected_header(
            "Authorization", f"Basic {base64.b64encode(login).decode()}"
        )
    if first is not None:
        request.add_header("Range", f"bytes={first}-{first + limit - 1}")
    deadline, body = time.monotonic() + seconds, bytearray()
    with urllib.request.urlopen(request, timeout=seconds) as reply:
        if first is not None and reply.status != 206:
            raise InputError(f"The server of {name} does not serve byte ranges. Download the file.")
        while piece := reply.read1(2**16):
            body += piece
            if len(body) > limit:
                raise InputError(f"{name} is longer than the limit of {limit:,} bytes.")
            if time.monotonic() > deadline:  # A trickle never trips the socket's own time-out.
                raise TimeoutError("timed out")
        if reply.length:
            raise ConnectionError("the reply was cut off")
        return bytes(body), reply.headers


def quoted(address: str) -> str:
    """An address with its spaces and accents escaped, and the escapes that it has left alone."""
    from urllib.parse import quote

    return quote(address, safe="!#$%&'()*+,/:;=?@[]~")


@dataclass(frozen=True)
class RemoteFile:
    name: str
    size: int
    version: str
    start: bytes  # which tells the format, and so is always asked for

    def read(self, offset: int, count: int) -> bytes:
        count = min(count, self.size - offset)
        if offset + count <= len(self.start) or count <= 0:
            return self.start[offset : offset + count] if count > 0 else b""
        return fetch(self.name, count, offset)[0]


def remote_file(name: str) -> RemoteFile:
    check_access(name)
    return _remote_file(name, address_of(name), int(time.monotonic() // _STATUS_SECONDS))


@lru_cache(maxsize=128)
def _remote_file(name: str, *_: object) -> RemoteFile:
    start, headers = fetch(name, 2**16, 0)
    size = headers.get("Content-Range", "").rpartition("/")[2]
    if not size.isdecimal():
        raise InputError(f"The server of {name} does not give the file's size. Download the file.")
    version = headers.get("ETag") or headers.get("Last-Modified") or ""
    return RemoteFile(name, int(size), version, start)
