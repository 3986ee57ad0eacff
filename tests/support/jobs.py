"""Small sources, a transparent encoder and readers for the tests of the extraction job."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image

from rsretrieval.features import embed
from rsretrieval.features.embeddings import open_features

TESTS = Path(__file__).parents[1]


class Colour:
    """Embeds a scene as its mean colour, so that a vector says which image it came from."""

    name = "colour"
    dimension = 3
    batch_size = 4

    def __init__(self, before_batch=None):
        self.before_batch = before_batch
        self.batches = self.scenes = 0

    def prepare(self, pixels):
        return pixels.data[:3].mean(axis=(1, 2))

    def encode(self, batch):
        if self.before_batch:
            self.before_batch(self.batches)
        self.batches += 1
        self.scenes += len(batch)
        return batch


def paint(path, colour):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.new("RGB", (8, 8), tuple(colour)).save(path)


def collection(root, count):
    """Images in three class folders. Gives each one's colour by its id."""
    colours = {f"{'abc'[n % 3]}/{n:04}.png": [n % 256, n // 256, 7] for n in range(count)}
    for name, colour in colours.items():
        paint(root / name, colour)
    return colours


def run(source, output, **options):
    return embed(source, output, **{"model": Colour(), "progress": False} | options)


def stop_at(number, error=KeyboardInterrupt):
    def before_batch(batch):
        if batch == number:
            raise error

    return Colour(before_batch)


def stored(folder):
    """Embeddings by id, as plain pyarrow reads them. No id may be there twice."""
    table = pq.read_table(folder)
    rows = dict(zip(table["id"].to_pylist(), table["embedding"].to_pylist(), strict=True))
    assert len(rows) == len(table)
    return rows


def read_all(path, **options):
    """Records and vectors, as the indexer gets them."""
    features = open_features(path, **options)
    records = pa.Table.from_batches(features.records(), features.schema)
    vectors = np.array(features.vectors())
    assert vectors.shape == (len(records), features.dimension)
    assert len(features) == len(records)
    return records, vectors


def part_bytes(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.parquet")}


def python(code, *arguments, prefix=(), **options):
    """Start Python on a program that can import this module."""
    path = os.pathsep.join(filter(None, [str(TESTS), os.environ.get("PYTHONPATH")]))
    return subprocess.Popen(
        [*prefix, sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": path},
        text=True,
        **options,
    )


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


def crashing_site(folder):
    """A PYTHONPATH under which Python has a segmentation fault on opening a file named `fatal*`."""
    folder.mkdir()
    (folder / "sitecustomize.py").write_text(f"""
import os, resource, signal, sys

def crash(event, arguments):
    if event == "open" and os.path.basename(str(arguments[0])).startswith("fatal"):
        with open({str(folder / "deaths")!r}, "a") as deaths:
            deaths.write("\\n")
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        signal.raise_signal(signal.SIGSEGV)

sys.addaudithook(crash)
""")
    return os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
