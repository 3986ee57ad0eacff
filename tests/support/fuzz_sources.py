"""Damages manifests, archives and STAC items at random. Each must list, or give one of our errors.

For a long run: cd tests && python -m support.fuzz_sources 20000
"""

import io
import json
import logging
import random
import sys
import tempfile
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from rsretrieval import RSRetrievalError
from rsretrieval.datasets import files, open_dataset
from support.stac_server import write_item
from support.trees import archive, picture

MANIFEST = (
    "path,window,label,lat,lon,date,cloud,note\n"
    'a.png,"0,0,8,8",forest,48.5,-2.25,2024-01-31,0.5,"x, ""y"""\n'
    "a.png,,sea,12.5 S,170,31/01/2023 10:00,1e3,007\n"
)
TOKENS = [
    *(b'"', b",", b";", b"\t", b"\n", b"\r", b"\0", b"\xff\xfe", b"\xef\xbb\xbf", b"../", b"-"),
    *(b"9" * 25, b"1e999", b"nan", b"\xff" * 4, bytes(4), b"path,", "٣é".encode(), b"0000-00-00"),
]
VALUES = [None, True, -1, 1e308, "", "x", "\ud800", "\0", [], [None], [[]], {}, {"href": 1}]
KINDS = ("m.csv", "m.parquet", "a.zip", "a.tar", "a.tar.gz", "a.tar.bz2", "i.parquet", "item.json")


def originals(folder):
    png = picture(folder / "a.png").read_bytes()
    members = {"é/0.png": png, "é/0.cls": b"1", "é/0.json": b'{"lat": 1, "lon": 2, "n": 3}'}
    members["in.zip"] = archive(folder / "in.zip", {"1.png": png}).read_bytes()
    members["long/" * 30 + "2.png"] = png
    made = {name: archive(folder / name, members).read_bytes() for name in KINDS[2:6]}
    for name, column in ("m.parquet", "a.png"), ("i.parquet", {"bytes": png, "path": "a.png"}):
        buffer = io.BytesIO()
        table = pa.table({"image": [column], "label": [1], "date": ["2024-01-31"]})
        pq.write_table(table, buffer, compression="none", store_schema=False)
        made[name] = buffer.getvalue()
    return made | {"m.csv": MANIFEST.encode(), "item.json": json.dumps(write_item(folder)).encode()}


def damaged(name, content, chance):
    if name == "item.json":
        item = json.loads(content)
        for _ in range(chance.randint(1, 3)):
            holder = item
            while True:
                key = chance.choice(
                    list(holder) if isinstance(holder, dict) else range(len(holder))
                )
                inner = holder[key]
                if not (isinstance(inner, dict | list) and inner and chance.random() < 0.8):
                    break
                holder = inner
            holder[key] = json.loads(json.dumps(chance.choice(VALUES)))
        return json.dumps(item).encode()
    data = bytearray(content)
    for _ in range(chance.randint(1, 4)):
        at, token = chance.randrange(len(data) + 1), chance.choice([*TOKENS, chance.randbytes(1)])
        replaced = chance.choice([0, 1, 5] if name == "m.csv" else [len(token)] * 9 + [len(data)])
        data[at : at + replaced] = token
    if name == "a.tar" and chance.random() < 0.7:  # Else the checksums would stop most of it.
        for start in range(0, len(data) - 512, 512):
            if data[start + 257 : start + 262] == b"ustar":
                data[start + 148 : start + 156] = b" " * 8
                data[start + 148 : start + 155] = b"%06o\0" % sum(data[start : start + 512])
    return bytes(data)


def fuzz(folder, kinds, seeds):
    """How many of the damaged files were listed, and how many refused."""
    made, outcomes = originals(folder), Counter()
    for seed in seeds:
        for name in kinds:
            path = folder / f"{seed}-{name}"
            path.write_bytes(damaged(name, made[name], random.Random(f"{seed}{name}")))
            try:
                outcomes[name, _outcome(path)] += 1
            except Exception as error:
                error.add_note(f"The file is {path}.")
                raise
            path.unlink()
    return outcomes


def _outcome(path):
    try:
        scenes = list(open_dataset(path))
    except RSRetrievalError:
        return "refused"
    for scene in scenes:
        assert scene.path.startswith(f"{path}/") or "-a." not in path.name
        try:
            files.read_bytes(scene.path)
        except (RSRetrievalError, OSError):
            return "unreadable"
    return "listed"


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        for key, count in sorted(fuzz(Path(scratch), KINDS, range(int(sys.argv[1]))).items()):
            print(*key, count)
