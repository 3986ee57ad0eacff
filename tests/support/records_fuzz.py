"""Fuzzes scene records of both versions, under checksums that are made to match.

For a long run, from the tests folder: python -m support.records_fuzz FOLDER SEED ROUNDS
"""

import datetime as dt
import logging
import random
import shutil
import sys
import zlib
from collections import Counter
from contextlib import suppress
from decimal import Decimal
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import shapely

from rsretrieval import Catalog, InputError, RSRetrievalError
from support.catalogs import of_table, rewrite_records, vectors, write_table

RELEASED = Path(__file__).parents[1] / "released/1/packed.rsr"
JUNK = [None, -1, 0, 1, 2**40, 1.5, True, "", "x", "\0", "<4d", "date", [], [[]], {}, {"rows": 1}]


def fuzz(folder, seed, rounds):
    """Counts the outcomes. An error that is not one of ours is raised."""
    rng, outcomes = random.Random(seed), Counter()
    originals = [_varied_catalog(folder)] * 3 + [RELEASED]
    for _ in range(rounds):
        path = shutil.copyfile(rng.choice(originals), folder / "fuzzed.rsr")
        change = rng.choice([_change_bytes, _change_json, None])
        if change:
            rewrite_records(path, partial(change, rng))
        # Changing what was inflated is the same as forging a stream with a valid checksum.
        forger = partial(_Forger, rng.getrandbits(32), zlib.decompressobj)
        try:
            with mock.patch("zlib.decompressobj", zlib.decompressobj if change else forger):
                _use(path)
            outcomes["answered"] += 1
        except RSRetrievalError:
            outcomes["refused"] += 1
    return outcomes


def _varied_catalog(folder):
    rows = range(90)
    shapes = [shapely.Point(row * 37 % 90, row % 7) for row in rows]
    shapes[1::3] = [shape.buffer(0.5, 1) for shape in shapes[1::3]]
    shapes[2] = shapely.GeometryCollection([shapes[1], shapely.LineString([(0, 0), (190, 1)])])
    catalog = of_table(
        folder,
        id=[f"{row // 9}.tif@{row},0,8,8" for row in rows],
        path=[f"{row // 9}.tif" for row in rows],
        window=[[row, 0, 8, 8] for row in rows],
        label=[f"class {row % 3}" for row in rows],
        geometry=shapely.to_wkb(shapes).tolist(),
        date=[dt.date(2020, 1 + row % 12, 1) for row in rows],
        price=[Decimal(row) for row in rows],
        tags=[[str(row)] for row in rows],
    )
    catalog.add(write_table(folder / "more.parquet", vectors(2), price=[0.5, None]))
    return folder / "table.rsr"


def _use(path):
    catalog = Catalog.open(path)
    info = catalog.info()
    origin = np.zeros(info["dimension"])
    hits = catalog.search(origin, 100)
    hits.to_geojson(), list(catalog.scenes()), hits.thumbnail(hits[0], 8)
    filters = [{"bbox": (0, 0, 50, 50)}, {"area": shapely.Point(37, 1).buffer(0.7)}]
    filters += [{"since": 2020}, *({"where": f"{name}>=1"} for name in info["columns"])]
    for wanted in filters:
        with suppress(InputError):
            catalog.select(**wanted).boxes()
    for query in ({"id": hits[0].id}, {"id": "absent"}, {"at": (37, 1)}, {"at": (-90, 0)}):
        with suppress(InputError):
            catalog.search(**query, exclude_source=True)
    catalog.compact()


def _mutated(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 4]) if data else 0):
        at = rng.randrange(len(data))
        data[at] = rng.choice([0, 255, 254, ord("9"), ord("-"), data[at] ^ 1 << rng.randrange(8)])
    return bytes(data[: rng.randrange(len(data) + 1)] if rng.random() < 0.1 else data)


def _change_bytes(rng, _, sections):
    name = rng.choice(sorted(sections))
    sections[name] = _mutated(rng, sections[name].tobytes())


def _change_json(rng, meta, _):
    holder = meta
    while True:
        key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if not (holder[key] and isinstance(holder[key], dict | list)) or rng.random() < 0.2:
            break
        holder = holder[key]
    if rng.random() < 0.2:
        del holder[key]
    else:
        holder[key] = rng.choice(JUNK)


class _Forger:
    """Stands in for zlib's inflater, and changes about one stream in twenty."""

    unused_data, eof = b"", True

    def __init__(self, salt, inflater):
        self._salt, self._inflater = salt, inflater

    def decompress(self, data, limit=0):
        inflated = self._inflater().decompress(data, limit)
        own = random.Random(zlib.crc32(data, self._salt))  # the same change at each read
        return _mutated(own, inflated) if own.random() < 0.05 else inflated


if __name__ == "__main__":
    logging.disable()
    print(dict(fuzz(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))))
