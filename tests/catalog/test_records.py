import copy
import ctypes
import dataclasses
import datetime as dt
import os
import pickle
import shutil
import struct
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rsretrieval import Catalog, FormatError, InputError
from rsretrieval.catalog import Hit
from rsretrieval.datasets.geometry import Footprint
from rsretrieval.index import EdgeANN
from rsretrieval.index.store import IndexState
from support.catalogs import (
    both_layouts,
    ids,
    of_table,
    passing,
    rewrite_records,
    vectors,
    write_table,
)

UTC = dt.UTC
ATTRIBUTES = {
    "flag": pa.array([True, False, None]),
    "tiny": pa.array([-128, 127, None], pa.int8()),
    "big": pa.array([2**63 - 1, -(2**63), None]),
    "unsigned": pa.array([2**64 - 1, 2**64 - 2, None], pa.uint64()),
    "single": pa.array([0.1, float("inf"), None], pa.float32()),
    "double": pa.array([1 / 3, -1e-300, None]),
    "text": pa.array(["", "é\0ÿ\n=1 ,", None], pa.large_string()),
    "category": pa.array(["a", "b", None]).dictionary_encode(),
    "day": pa.array([dt.date(1899, 12, 31), dt.date(2024, 2, 29), None]),
    "moment": pa.array([dt.datetime(2020, 1, 2, 3, 4, 5, 6), dt.datetime(1960, 1, 1), None]),
    "zoned": pa.array([10**18, 0, None], pa.timestamp("ns", "+02:00")),
    "clock": pa.array([dt.time(10, 30), dt.time(0), None]),
    "lasted": pa.array([dt.timedelta(seconds=90), dt.timedelta(0), None]),
    "price": pa.array([Decimal("1.10"), Decimal("-2.25"), None]),
    "tags": pa.array([["a", "b"], [], None]),
    "nested": pa.array([{"x": 1, "y": "z"}, {"x": None, "y": ""}, None]),
}


def test_attributes_of_every_type_come_back_and_can_be_filtered_on(tmp_path):
    catalog = of_table(tmp_path, **ATTRIBUTES)
    for _ in ("built", "compacted"):
        for row, expected in enumerate(pa.table(ATTRIBUTES).to_pylist()):
            assert catalog.scene(f"s{row}").attributes == expected
        catalog.compact()
    for name, column in ATTRIBUTES.items():
        assert passing(catalog, where={name: [column[0].as_py()]}) == {"s0"}, name
        assert passing(catalog, where={name: None}) == {"s2"}, name
    assert passing(catalog, where="single=0.1") == passing(catalog, where="tags=b") == {"s0"}
    assert passing(catalog, where="price<0") == passing(catalog, where="lasted<60") == {"s1"}
    assert catalog.search(id="s0").to_arrow().num_rows == 3


def polygon(*rings, order="<", kind=3):
    data = struct.pack(f"{order}BII", order == "<", kind, len(rings))
    for ring in rings:
        values = [value for point in (*ring, ring[0]) for value in point]
        data += struct.pack(f"{order}I{len(values)}d", len(ring) + 1, *values)
    return data


def test_footprints_keep_their_outline(tmp_path):
    diamond = [(10, 45), (11, 46), (10, 47), (9, 46.1234567)]
    hole = [(10, 45.9), (9.9, 46), (10.1, 46)]
    across = Footprint.from_bbox(179, -17, -178, -16)
    shapes = [
        polygon(diamond),
        polygon(diamond, hole),
        polygon(diamond, order=">"),
        polygon([(x, y, 99) for x, y in diamond], kind=1003),
        across.wkb,
        Footprint.from_point(-0.1275, 51.5072).wkb,
        None,
        polygon(),
    ]
    catalog = of_table(tmp_path, geometry=shapes)
    hits = {hit.id: hit for hit in catalog.search(id="s0")}
    outline = [list(point) for point in (*diamond, diamond[0])]
    for name in ("s0", "s2", "s3"):
        assert hits[name].geometry == {"type": "Polygon", "coordinates": [outline]}
        assert hits[name].bbox == (9, 45, 11, 47)
    assert catalog.scene("s1").footprint.wkb == shapes[1]
    assert catalog.scene("s4").footprint == across
    assert hits["s5"].geometry == {"type": "Point", "coordinates": [-0.1275, 51.5072]}
    assert hits["s6"].bbox is hits["s7"].geometry is None


def test_every_id_is_found_across_blocks(tmp_path):
    names = ["plumless", "buckeroo", *(f"é/{row * 7919 % 3000}" for row in range(3000))]  # one CRC
    catalog = of_table(tmp_path, id=names, number=range(len(names)))
    assert np.allclose(catalog.vectors(names), vectors(len(names))) and "é/3000" not in catalog
    for row in (0, 1, 1023, 1024, 3001):
        assert catalog.scene(names[row]).attributes == {"number": row}
    with pytest.raises(InputError, match=r"no scene 'absent'.*look like 'plumless'"):
        catalog.scene("absent")


def test_opening_and_searching_make_no_object_a_scene_and_load_no_arrow(tmp_path):
    of_table(tmp_path, vectors(30_000, 2), label=["a", "b"] * 15_000)
    program = f"""
import sys
from rsretrieval import Catalog
before = sys.getallocatedblocks()
catalog = Catalog.open({str(tmp_path / "table.rsr")!r})
hits = catalog.search(id="s20000", label="a")
assert hits[0].id == "s20000" and "pyarrow" not in sys.modules
print(sys.getallocatedblocks() - before)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert int(done.stdout) < 10_000


def test_eurosat_with_places_takes_at_most_40_bytes_a_scene(tmp_path, real_data):
    places = pq.read_table(real_data / "eurosat_places.parquet").to_pydict()
    paths = [f"{n.split('_')[0]}/{n[:-4]}.jpg" for n in places["image_id"]]
    points = [Footprint.from_point(*p).wkb for p in zip(places["lon"], places["lat"], strict=True)]
    columns = {"id": paths, "path": paths, "label": places["label_name"], "geometry": points}
    catalog = of_table(tmp_path, vectors(27_000, 2), **columns, country=places["country"])
    assert catalog.info()["sections"]["records"] <= 40 * 27_000
    assert len(passing(catalog, where="country=Estonia")) == places["country"].count("Estonia")


def test_damage_to_records_is_an_error_and_never_another_scene(tmp_path):
    measured = np.random.default_rng(0).random(12_000)  # too large to be checked when it is mapped
    catalog = of_table(tmp_path, vectors(12_000, 2), measured=measured)
    section = catalog._snapshot.index.file.sections["records/scenes.0"]
    whole = (tmp_path / "table.rsr").read_bytes()
    for at in (section.offset + 100, section.offset + section.size // 3):
        damaged = tmp_path / f"{at}.rsr"
        damaged.write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
        with pytest.raises(FormatError, match="damaged"):
            passing(Catalog.open(damaged), where="measured>=0")
        with pytest.raises(FormatError, match="damaged"):
            Catalog.open(damaged).verify()


def test_a_file_cut_short_while_open_is_an_error(tmp_path):
    catalog = of_table(tmp_path, vectors(3))
    os.truncate(tmp_path / "table.rsr", 0)
    with pytest.raises(FormatError, match="truncated"):
        catalog.scene("s1")


def test_newer_records_are_refused_by_name(tmp_path):
    of_table(tmp_path, vectors(3))
    rewrite_records(tmp_path / "table.rsr", lambda meta, _: meta.update(version=3))
    with pytest.raises(FormatError, match=r"version 3, newer.*Upgrade"):
        Catalog.open(tmp_path / "table.rsr")


@both_layouts
def test_a_bare_index_has_row_numbers_for_ids(tmp_path, layout):
    data = vectors(1100)
    EdgeANN.build(data, tmp_path / "bare.rsr", layout=layout)
    catalog = Catalog.open(tmp_path / "bare.rsr")
    assert catalog.search(id=1050)[0].id == catalog.search(data[1050])[0].id == "1050"
    assert "1100" not in catalog and "007" not in catalog
    with pytest.raises(InputError, match="made elsewhere"):
        catalog.search(np.zeros((16, 16, 3), np.uint8))
    catalog.remove("1050")
    catalog.compact()
    EdgeANN.open(tmp_path / "bare.rsr").add(data[1050])
    catalog.add(write_table(tmp_path / "more.parquet", data[1050:1051] + 0.01, id=["named"]))
    catalog.compact()
    assert set(ids(catalog.search(data[1050], 2))) == {"1100", "named"}


def test_ids_paths_and_windows_come_back_whichever_follows_from_which(tmp_path):
    rows = [
        ("a.tif", "a.tif", None),
        ("a@b.tif@0,8,8,8", "a@b.tif", [0, 8, 8, 8]),
        ("june/c.tif@0,0,8,8", "c.tif", [0, 0, 8, 8]),
        ("d.tif", "d.tif", [8, 0, 8, 8]),
        ("e.tif@0,0,8,8", "e.tif@0,0,8,8", None),
        ("f@1,2,3,4", None, [1, 2, 3, 4]),
        ("g", None, None),
    ]
    names, paths, windows = map(list, zip(*rows, strict=True))
    labels = ["", None, "é", "x", "x", None, "\n"]
    catalog = of_table(tmp_path, id=names, path=paths, window=windows, label=labels)
    for _ in ("built", "compacted"):
        hits = list(catalog.select())
        assert [(h.id, h.path, h.window and list(h.window)) for h in hits] == rows
        assert [hit.label or None for hit in hits] == [label or None for label in labels]
        assert passing(catalog, where="path=a@b.tif") == {names[1]}
        catalog.compact()


def test_a_hit_that_reads_its_fields_late_behaves_as_one_that_was_given_them(tmp_path):
    catalog = of_table(tmp_path, path=["a.png"], label=["x"], lon=[1.5], lat=[2.0], cloud=[7])
    point = {"type": "Point", "coordinates": [1.5, 2.0]}
    known = {"lon": 1.5, "lat": 2.0, "cloud": 7}
    given = Hit(1, "s0", 0.0, "a.png", None, "x", (1.5, 2.0, 1.5, 2.0), known, point)
    uses = [vars, repr, hash, copy.copy, copy.deepcopy, dataclasses.asdict, dataclasses.replace]
    uses += [lambda hit: pickle.loads(pickle.dumps(hit)), lambda hit: list(vars(hit))]
    found = [catalog.search(id="s0")[0] for _ in uses]
    catalog.close()
    (tmp_path / "table.rsr").unlink()
    for use, hit in zip(uses, found, strict=True):
        assert use(hit) == use(given)
    assert found[0].attributes is found[0].attributes and type(found[0]) is Hit
    with pytest.raises(dataclasses.FrozenInstanceError):
        found[0].path = "other"


def test_a_hit_that_outlives_its_file_is_an_error_and_no_crash(tmp_path):
    hit = of_table(tmp_path, cloud=[7]).search(id="s0")[0]
    os.truncate(tmp_path / "table.rsr", 0)
    assert hit.id == "s0"
    with pytest.raises(FormatError, match="truncated"):
        _ = hit.attributes


def test_the_documented_c_function_gives_each_row_its_id(tmp_path):
    page = (Path(__file__).parents[2] / "docs/records.md").read_text()
    (tmp_path / "ids.c").write_text(page.partition("```c\n")[2].partition("```")[0])
    if not (shutil.which("cc") and Path("/usr/include/zlib.h").exists()):
        pytest.skip("needs a C compiler and zlib's header")
    command = "cc -shared -fPIC -Wall -Wextra -Werror ids.c -o ids.so -lz"
    subprocess.run(command.split(), cwd=tmp_path, check=True)
    scene_id = ctypes.CDLL(tmp_path / "ids.so").scene_id
    scene_id.restype, text = ctypes.c_char_p, ctypes.create_string_buffer(4096)
    catalog = of_table(tmp_path, label=["é", None] * 35)
    catalog.add(write_table(tmp_path / "more.parquet", vectors(2), id=["s70", "s71"]))
    state, number = IndexState(tmp_path / "table.rsr"), ctypes.c_uint64
    segments = [state.attached(f"scenes.{n}", np.uint8).tobytes() for n in range(2)]
    for row in range(73):
        found = [scene_id(s, number(len(s)), number(row), text, number(4096)) for s in segments]
        assert list(filter(None, found)) == [f"s{row}".encode()] * (row < 72)
    catalog.remove(["s30"])
    catalog.compact()
    joined = IndexState(tmp_path / "table.rsr").attached("scenes.0", np.uint8).tobytes()
    found = [scene_id(joined, number(len(joined)), number(r), text, number(4096)) for r in (30, 31)]
    assert found == [None, b"s31"]
