"""`rsretrieval serve` under eight clients for a minute, and its map of a million scenes.

python -m benchmarks.explorer scenes.rsr --output explorer.json

It starts its own servers on loopback, and stops them. Memory needs Linux's /proc.
"""

import argparse
import io
import random
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import httpx
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image

from benchmarks.common.process import private_bytes
from benchmarks.common.report import Target, markdown_table, report
from rsretrieval import Catalog

_CLIENTS = 8
_WARM_UP = 0.25  # of the measured time, before it: threads start and the fixed caches fill
_MOST_GROWTH_MB = 5  # about the allocator's own swing
_SQUARE = {"width": 256, "height": 256}

Part = tuple[dict[str, Any], list[Target]]


class Call(NamedTuple):
    kind: str
    route: str
    parameters: dict[str, Any]
    body: bytes | None = None

    def send(self, client: httpx.Client) -> httpx.Response:
        method = "GET" if self.body is None else "POST"
        response = client.request(method, self.route, params=self.parameters, content=self.body)
        return response.raise_for_status()


@contextmanager
def served(index: Path) -> Iterator[tuple[str, int]]:
    """The API's address and the server's process id."""
    command = [sys.executable, "-m", "rsretrieval", "serve", str(index), "--port=0", "--token="]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            if not (url := server.stdout and server.stdout.readline().strip()):
                sys.exit("The server did not start.")
            yield f"{url}api/", server.pid
        finally:
            server.send_signal(signal.SIGINT)
            try:
                server.wait(30)
            except subprocess.TimeoutExpired:
                server.kill()


def connect(url: str) -> httpx.Client:
    return httpx.Client(base_url=url, timeout=60, trust_env=False)


def uploads(client: httpx.Client, name: str) -> list[bytes]:
    """A scene as a PNG and as a TIFF, for both decoders; none if the index takes no picture."""
    picture = Image.open(io.BytesIO(client.get("thumbnail", params={"id": name}).content))
    files = {kind: io.BytesIO() for kind in ("png", "tiff")}
    for kind, file in files.items():
        picture.convert("RGB").save(file, kind)
    bodies = [file.getvalue() for file in files.values()]
    return [] if client.post("search", content=bodies[0]).status_code == 400 else bodies


def visit(client: httpx.Client, bodies: list[bytes], draw: random.Random) -> Iterator[Call]:
    """What the page asks for in a short visit. Scenes differ each time, so a leak would show."""
    yield (gallery := Call("gallery", "scenes", {"seed": draw.randrange(2**31)}))
    scenes = gallery.send(client).json()["scenes"]
    first, like, unlike = draw.choices(scenes, k=3)
    query = {"id": first["id"], "k": 20}
    yield Call("search", "search", query)
    yield from (Call("thumbnail", "thumbnail", {"id": scene["id"]}) for scene in scenes[:8])
    yield Call("refined search", "search", query | {"like": like["id"], "unlike": unlike["id"]})
    yield Call("download", "search", query | {"format": draw.choice(["csv", "geojson"])})
    if bodies:
        yield Call("upload", "search", {"k": 20}, draw.choice(bodies))
    if like["label"] is not None:
        yield Call("filtered search", "search", query | {"label": like["label"]})
    if like["bbox"]:
        west, south = like["bbox"][:2]
        box = f"{west},{min(south, 88)},{west + 2},{min(south, 88) + 2}"
        yield Call("filtered search", "search", query | {"bbox": box})
        for layer in ("footprints", "imagery"):
            yield Call(f"map of {layer}", "map", {"view": box, "layer": layer, **_SQUARE})


def browse(url: str, seed: int, start: float, end: float) -> list[tuple[str, float | None]]:
    """Each call's kind and its milliseconds, or an error's text and None."""
    calls: list[tuple[str, float | None]] = []
    draw = random.Random(seed)
    with connect(url) as client:
        bodies = uploads(client, client.get("scenes").json()["scenes"][0]["id"])
        while time.monotonic() < end:
            try:
                for call in visit(client, bodies, draw):
                    began = time.monotonic()
                    call.send(client)
                    if began >= start:
                        calls.append((call.kind, 1000 * (time.monotonic() - began)))
            except httpx.HTTPError as error:
                calls.append((repr(error), None))
                time.sleep(0.1)
    return calls


def load(index: Path, seconds: float) -> Part:
    with served(index) as (url, pid), ThreadPoolExecutor(_CLIENTS) as pool:
        start = time.monotonic() + _WARM_UP * seconds
        end = start + seconds
        clients = [pool.submit(browse, url, seed, start, end) for seed in range(_CLIENTS)]
        time.sleep(_WARM_UP * seconds)
        memory = []
        for _ in range(60):
            memory.append(private_bytes(pid) / 1e6)
            time.sleep(seconds / 60)
        calls = [call for client in clients for call in client.result()]
    errors, times = [text for text, ms in calls if ms is None], defaultdict(list)
    for kind, ms in calls:
        if ms is not None:
            times[kind].append(ms)
    rows = [[kind, len(ms), *np.percentile(ms, (50, 99)).tolist()] for kind, ms in times.items()]
    print(markdown_table(["Call", "Count", "Median ms", "99th percentile ms"], rows), end="\n\n")
    growth = statistics.median(memory[-10:]) - statistics.median(memory[:10])
    targets = [
        Target("failed calls", len(errors), at_most=0),
        Target("growth in private memory", growth, at_most=_MOST_GROWTH_MB, unit="MB"),
    ]
    results = {"seconds": seconds, "calls": rows, "errors": errors[:20], "private_mb": memory}
    return results, targets


def large_map(scenes: int, scratch: Path) -> dict[str, Any]:
    """On synthetic places with short vectors and no imagery: the map's own cost."""
    draw = np.random.default_rng(0)
    vectors = pa.FixedSizeListArray.from_arrays(draw.standard_normal(scenes * 2, np.float32), 2)
    places = {"lon": draw.uniform(-180, 180, scenes), "lat": draw.uniform(-60, 70, scenes)}
    table, index = scratch / "places.parquet", scratch / "places.rsr"
    pq.write_table(pa.table({"id": np.arange(scenes), "embedding": vectors, **places}), table)
    Catalog.build(table, index, layout="forest", trees=1).close()
    views = {"half the world": "0,-90,180,90", "ten degrees": "0,0,10,10", "one degree": "0,0,1,1"}
    rows = []
    with served(index) as (url, pid), connect(url) as client:
        for name, view in views.items():
            row: list[Any] = [name]
            for layer in ("footprints", "imagery"):
                call = Call(layer, "map", {"view": view, "layer": layer, **_SQUARE})
                taken = [call.send(client).elapsed.total_seconds() for _ in range(5)]
                row.append(1000 * statistics.median(taken))
            rows.append(row)
        private_mb = private_bytes(pid) / 1e6
    header = [f"Map square, {scenes:,} scenes", "Footprints ms", "Imagery ms"]
    print(markdown_table(header, rows), f"The server holds {private_mb:.0f} MB.\n", sep="\n\n")
    return {"scenes": scenes, "squares": rows, "private_mb": private_mb}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("index", type=Path, help="best with labels, places and RGB imagery")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--scenes", type=int, default=1_000_000, help="for the map; 0 skips it")
    parser.add_argument("--output", type=Path, default=Path("explorer.json"))
    arguments = parser.parse_args()
    results, targets = load(arguments.index, arguments.seconds)
    if arguments.scenes:
        with tempfile.TemporaryDirectory() as scratch:
            results["map"] = large_map(arguments.scenes, Path(scratch))
    sys.exit(0 if report(arguments.output, results, targets) else 1)


if __name__ == "__main__":
    main()
