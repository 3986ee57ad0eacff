import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rsretrieval._errors import FormatError
from rsretrieval.index import EdgeANN
from rsretrieval.index._container import IndexFile
from support.index_files import put_together, take_apart, with_header
from support.index_isolation import isolated
from support.vectors import clustered

VECTORS = clustered(3000, 8)


@pytest.fixture
def updated(build, path):
    """A small file that has padding, a superseded section and superseded tables."""
    index = build(VECTORS[:20])
    index.add(VECTORS[20])
    index.add(VECTORS[21])
    index.remove([3])
    return path


def flip(path, at, bits):
    with path.open("r+b") as file:
        byte = os.pread(file.fileno(), 1, at)[0]
        os.pwrite(file.fileno(), bytes([byte ^ bits]), at)


@isolated
def test_verify_finds_every_flipped_byte(updated):
    index = EdgeANN.open(updated)
    for at in range(updated.stat().st_size):
        flip(updated, at, 1 << at % 8)
        with pytest.raises(FormatError, match="damaged"):
            index.verify()
        flip(updated, at, 1 << at % 8)
    index.verify()


@isolated
def test_the_damaged_part_is_named(updated):
    file = IndexFile(updated)
    places = {0: "signature", 20: "header", file.size - 3: "section table"}
    places |= {part.offset: repr(name) for name, part in file.sections.items() if part.size}
    places[file.header.table_offset - 20] = "padding or a superseded section"
    for at, name in places.items():
        flip(updated, at, 0x10)
        with pytest.raises(FormatError, match=name):
            EdgeANN.open(updated).verify()
        flip(updated, at, 0x10)


@isolated
def test_every_truncation_is_named(updated):
    for size in reversed(range(updated.stat().st_size)):
        os.truncate(updated, size)
        with pytest.raises(FormatError, match="truncated"):
            EdgeANN.open(updated)


@isolated
def test_truncation_under_an_open_index_is_an_error_and_no_signal(build, path):
    index = build(VECTORS)
    os.truncate(path, 100)
    for call in (lambda: index.search(VECTORS[0]), lambda: index.vectors([2999]), index.verify):
        with pytest.raises(FormatError, match="truncated"):
            call()


def test_a_newer_format_is_refused_by_name(updated):
    updated.write_bytes(with_header(updated.read_bytes(), version=3))
    with pytest.raises(FormatError, match=r"format version 3, newer than the version 2.*Upgrade"):
        EdgeANN.open(updated)


def test_compaction_does_not_give_damage_new_checksums(build, path):
    index = build(clustered(3000, 64))
    largest = max(IndexFile(path).sections.values(), key=lambda section: section.size)
    flip(path, largest.offset + largest.size // 8 * 4, 1)
    content = path.read_bytes()
    with pytest.raises(FormatError, match="checksum"):
        index.compact()
    assert path.read_bytes() == content


@pytest.mark.parametrize("name", ["forest/nodes", "forest/leaves", "forest/vectors"])
@isolated
def test_a_forest_names_content_that_cannot_be(path, name):
    EdgeANN.build(VECTORS, path, layout="forest")
    sections, meta = take_apart(path)
    put_together(path, sections | {name: b"\xff" * len(sections[name])}, meta)
    with pytest.raises(FormatError, match="damaged"):
        EdgeANN.open(path).search(VECTORS[0])


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="needs /proc")
def test_opening_reads_little(build, path):
    def bytes_read():
        return int(Path("/proc/self/io").read_text().split()[1])

    build(np.random.default_rng(0).normal(size=(4000, 64)), exact=True)
    before = bytes_read()
    EdgeANN.open(path)
    assert 500 < bytes_read() - before < path.stat().st_size / 5


def test_a_short_seeded_fuzz(layout):
    fuzzer = [sys.executable, Path(__file__).with_name("fuzz.py")]
    done = subprocess.run(
        [*fuzzer, "--layout", layout, "--runs", "150"], capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "150 runs" in done.stdout
