"""Runs decoders in a helper process, so that a file which crashes one cannot end a job.

There is one helper, started on first use and kept until this process ends. Each calling thread
has a socket to a thread of its own in the helper, so open files and caches are shared as they
would be here. The helper is spawned, because forking after GDAL has started can deadlock.
"""

import atexit
import logging
import os
import pickle
import signal
import socket
import struct
import subprocess
import sys
import threading
import traceback
import warnings
from collections.abc import Callable
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, TypeVarTuple

import numpy as np

from rsretrieval._errors import InputError, RSRetrievalError

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")

logger = logging.getLogger(__name__)

_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[2:]\n"
    "from rsretrieval._isolation import serve; serve(int(sys.argv[1]))"
)
_HEADER = struct.Struct("<QQ")  # the bytes of a message, and the number of its pieces
_ALIGNMENT = 16
_PADDING = memoryview(bytes(_ALIGNMENT))
_SECONDS_TO_DIE = 5
_SOCKET_BYTES = 4 << 20  # A scene that fits is sent without waiting for its reader.


class CrashError(InputError):
    """A call ended the process that ran it, also when nothing else ran there."""


def isolated(function: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
    """Call a module-level function in the helper, from any thread.

    Its result, exception, log records and warnings come back. If the helper dies, each call that
    was running is repeated alone in a new process, and one that ends that too raises CrashError.
    """
    helper = _shared.helper()
    if helper is None:
        return function(*arguments)
    try:
        reply = helper.call(function, arguments)
    except (EOFError, ConnectionError):
        _shared.discard(helper)
        reply = _call_alone(function, arguments)
    result: Result
    result, error, notices = reply
    for notice in notices:
        if isinstance(notice, Warning):
            warnings.warn(notice, stacklevel=2)
        else:
            logging.getLogger(notice[0]).log(notice[1], "%s", notice[2])
    if error is not None:
        raise error
    return result


def start_helper() -> None:
    """Start the helper ahead of its use, or replace one that was started with other settings."""
    _shared.start()


class _Helper:
    def __init__(self, environment: dict[str, str]) -> None:
        self.environment = environment
        self._idle: list[socket.socket] = []
        self._ready: bool | None = None
        self._lock = threading.Lock()
        self._control, theirs = socket.socketpair()
        self._control.settimeout(None)  # A program may have set a default.
        paths = [str(Path(path).absolute()) for path in sys.path]
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, str(theirs.fileno()), *paths],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env={"OPENBLAS_NUM_THREADS": "1"} | environment,
                process_group=0,  # Ctrl-C is for the job, which then stops calling.
            )

    def is_ready(self) -> bool:
        """Wait until it has started. False if it could not."""
        with self._lock:
            if self._ready is None:
                self._ready = self._control.fileno() >= 0 and bool(self._control.recv(1))
            return self._ready

    def call(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        try:
            channel = self._idle.pop()
        except IndexError:
            channel = self._connect()
        try:
            _send(channel, _pieces((function, arguments)))
            reply = _receive(channel)
        except BaseException:
            channel.close()
            raise
        self._idle.append(channel)
        return reply

    def _connect(self) -> socket.socket:
        with self._lock:
            if self._control.fileno() < 0:
                raise EOFError
            ours, theirs = socket.socketpair()
            with theirs:
                ours.settimeout(None)
                socket.send_fds(self._control, [b"."], [theirs.fileno()])
        return ours

    def forget(self) -> None:
        """Close the sockets. The helper ends once no process holds them."""
        self._control.close()
        while self._idle:
            self._idle.pop().close()

    def close(self) -> None:
        with self._lock:
            self._process.kill()
            self._process.wait()
            self.forget()

    def cause_of_death(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_SECONDS_TO_DIE)
        self.close()
        status = self._process.returncode
        return (signal.strsignal(-status) or "killed") if status < 0 else f"exit status {status}"


class _Shared:
    """Holds the helper that all threads use."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._helper: _Helper | None = None
        self._inherited: list[_Helper] = []
        self._works = True
        self.alone = threading.Lock()
        self.environment: dict[str, str] | None = None

    def start(self) -> None:
        with self._lock:
            self.environment = _environment()
            if self._helper is not None and self._helper.environment != self.environment:
                self.close()
            self._spawn()

    def helper(self) -> _Helper | None:
        """None where calls must run in this process."""
        with self._lock:
            helper = self._spawn()
            if helper is not None and not helper.is_ready():
                self._give_up(helper.cause_of_death())
            return self._helper

    def _spawn(self) -> _Helper | None:
        if self._helper is None and self._works and _is_wanted():
            self.environment = self.environment or _environment()
            try:
                self._helper = _Helper(self.environment)
            except OSError as error:
                self._give_up(str(error))
        return self._helper

    def _give_up(self, cause: str) -> None:
        logger.warning("Images are decoded in this process, as no other would start (%s).", cause)
        self._works = False
        self.close()

    def discard(self, helper: _Helper) -> None:
        with self._lock:
            helper.close()
            if self._helper is helper:
                self._helper = None

    def close(self) -> None:
        if self._helper is not None:
            self.discard(self._helper)

    def after_fork(self) -> None:
        """The helper is the parent's. It is kept from the collector, which would wait for it."""
        if self._helper is not None:
            self._helper.forget()
            self._inherited.append(self._helper)
        self._helper, self._lock, self.alone = None, threading.RLock(), threading.Lock()


def _call_alone(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    with _shared.alone, closing(_Helper(_shared.environment or _environment())) as helper:
        if not helper.is_ready():
            raise RSRetrievalError(
                f"No process would start to decode images ({helper.cause_of_death()}). "
                "Free some memory and run the same command again."
            )
        try:
            return helper.call(function, arguments)
        except (EOFError, ConnectionError):
            raise CrashError(
                f"It crashed its decoder ({helper.cause_of_death()}). It is probably damaged, or "
                "too large for the memory: copy it again, or convert it to GeoTIFF."
            ) from None


def _is_wanted() -> bool:
    return os.environ.get("RSR_ISOLATE") != "0" and _can_spawn()


@cache
def _can_spawn() -> bool:
    """Inside QGIS or a frozen program, `sys.executable` is that program."""
    name = Path(sys.executable or "").name.lower()
    return name.startswith("python") and not getattr(sys, "frozen", False)


def _environment() -> dict[str, str]:
    """This process's variables, with the options of the caller's `rasterio.Env` as further ones."""
    variables = dict(os.environ)
    variables.pop("PYTEST_CURRENT_TEST", None)  # It would start a new helper for each test.
    if (gdal := sys.modules.get("rasterio.env")) and gdal.hasenv():
        for name, value in gdal.getenv().items():
            variables[name] = ("OFF", "ON")[value] if isinstance(value, bool) else str(value)
    return variables


def _pieces(message: object) -> list[memoryview]:
    """A pickle and then its arrays, which are sent as they lie in memory."""
    arrays: list[pickle.PickleBuffer] = []
    pickled = pickle.dumps(message, protocol=5, buffer_callback=arrays.append)
    return [memoryview(pickled), *(array.raw() for array in arrays)]


def _send(channel: socket.socket, pieces: list[memoryview]) -> None:
    sizes = struct.pack(f"<{len(pieces)}Q", *map(len, pieces))
    body = [
        part
        for piece in (memoryview(sizes), *pieces)
        for part in (piece, _PADDING[: -len(piece) % _ALIGNMENT])
    ]
    waiting = [memoryview(_HEADER.pack(sum(map(len, body)), len(pieces))), *body]
    while waiting:
        sent = channel.sendmsg(waiting[:512])
        while waiting and sent >= len(waiting[0]):
            sent -= len(waiting.pop(0))
        if sent:
            waiting[0] = waiting[0][sent:]


def _receive(channel: socket.socket) -> Any:
    length, count = _HEADER.unpack(_read(channel, _HEADER.size))
    body, start, pieces = _read(channel, length), 0, []
    for size in (8 * count, *struct.unpack_from(f"<{count}Q", body)):
        pieces.append(body[start : start + size])
        start += size + -size % _ALIGNMENT
    return pickle.loads(pieces[1], buffers=pieces[2:])


def _read(channel: socket.socket, length: int) -> memoryview:
    buffer, filled = np.empty(length, np.uint8).data, 0
    while filled < length:
        if not (count := channel.recv_into(buffer[filled:], 0, socket.MSG_WAITALL)):
            raise EOFError
        filled += count
    return buffer


class _Notices(logging.Handler):
    """In the helper, gathers what each thread logs and warns of."""

    def __init__(self) -> None:
        super().__init__()
        self._of_thread: dict[int, list[Any]] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.add((record.name, record.levelno, record.getMessage()))

    def add(self, notice: Any, *_: Any) -> None:
        self._of_thread.setdefault(threading.get_ident(), []).append(notice)

    def take(self) -> list[Any]:
        return self._of_thread.pop(threading.get_ident(), [])


def serve(descriptor: int) -> None:
    """The helper's main program. It ends when the process that started it does."""
    notices, log = _Notices(), logging.getLogger("rsretrieval")
    log.addHandler(notices)
    log.setLevel(logging.INFO)
    warnings.showwarning = notices.add  # type: ignore[assignment]
    control = socket.socket(fileno=descriptor)
    control.setblocking(True)
    with suppress(ConnectionError):
        control.send(b".")
        while descriptors := socket.recv_fds(control, 1, 1)[1]:
            channel = socket.socket(fileno=descriptors[0])
            threading.Thread(target=_answer, args=(channel, notices), daemon=True).start()
    os._exit(0)  # A decoder may still be running.


def _answer(channel: socket.socket, notices: _Notices) -> None:
    channel.setblocking(True)
    with suppress(OSError):
        channel.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BYTES)
    with channel, suppress(EOFError, ConnectionError):
        while True:
            function, arguments = _receive(channel)
            _send(channel, _reply(function, arguments, notices))


def _reply(
    function: Callable[..., Any], arguments: tuple[Any, ...], notices: _Notices
) -> list[memoryview]:
    try:
        return _pieces((function(*arguments), None, notices.take()))
    except (RSRetrievalError, MemoryError) as error:
        return _pieces((None, error, notices.take()))
    except Exception as error:
        where = traceback.format_exc()
        try:
            copy = pickle.loads(pickle.dumps(error))
        except Exception:  # Some libraries' exceptions cannot be rebuilt.
            copy = RuntimeError(f"{type(error).__name__}: {error}")
        copy.add_note(where)
        return _pieces((None, copy, notices.take()))


_shared = _Shared()
atexit.register(_shared.close)
os.register_at_fork(after_in_child=_shared.after_fork)
