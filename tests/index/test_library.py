"""The C library and its example, built by core/Makefile, here and on emulated 64-bit ARM."""

import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rsretrieval.index import EdgeANN
from rsretrieval.index.store import BuildOptions, build_index
from support.native import CORE, TARGETS, built_core, run_c, runner
from support.vectors import clustered, random_map

VECTORS, QUERIES = clustered(1010, 24), clustered(20, 24, seed=1)
RELEASED = sorted((Path(__file__).parents[1] / "released").rglob("*.rsr"))


def rsr_search(*arguments, target="host", **how):
    command = [*runner(target), built_core(target) / "rsr-search", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, timeout=120, **how)


def assert_same_as_python(path, queries, k, target):
    done = rsr_search(path, "-", k, target=target, input=queries.astype("<f4").tobytes())
    assert done.returncode == 0 and done.stdout.startswith(b"query,rank,row,distance\n")
    table = np.loadtxt(io.BytesIO(done.stdout), delimiter=",", skiprows=1)
    rows, distances = EdgeANN.open(path).search(queries, k)
    np.testing.assert_array_equal(table[:, :2], np.argwhere(rows >= 0) + np.array([0, 1]))
    if target == "host":
        np.testing.assert_array_equal(table[:, 2], rows.ravel())
        np.testing.assert_array_equal(table[:, 3].astype(np.float32), distances.ravel())
    else:  # other kernels round otherwise, which may swap rows that nearly tie
        assert np.mean(table[:, 2] == rows.ravel()) > 0.9
        assert np.median(np.abs(table[:, 3] / distances.ravel() - 1)) < 1e-4


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("kind", ["euclidean", "cosine", "learned", "tiny"])
def test_the_example_answers_as_python_does(layout, path, kind, target):
    scale = 1e-12 if kind == "tiny" else 1
    vectors, queries = VECTORS * scale, QUERIES * scale
    vectors[3] = 0
    options = BuildOptions.checked(layout=layout, metric="cosine" if kind == "cosine" else None)
    build_index(vectors[:900], path, options, None, random_map(24) if kind == "learned" else None)
    index = EdgeANN.open(path)
    assert_same_as_python(path, queries, 10, target)
    index.remove(range(5, 300, 3))
    index.compact()
    index.add(vectors[900:])
    index.remove([0, 901])
    assert_same_as_python(path, queries, 25, target)
    assert_same_as_python(path, queries[:1], 10**6, target)


@pytest.mark.parametrize("target", TARGETS)
def test_the_example_answers_from_released_files(target):
    assert len(RELEASED) > 4
    for path in RELEASED:
        index = EdgeANN.open(path)
        some = index.search(np.ones(index.info()["dimension"]), 8)[0]
        near = index.vectors(some) * np.random.default_rng(0).normal(1, 0.1, (len(some), 1))
        assert_same_as_python(path, (near + near[::-1] / 9).astype(np.float32), 3, target)


def test_the_example_names_bad_input(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    EdgeANN.build(VECTORS, path)
    QUERIES.tofile("good")
    QUERIES[:, :23].tofile("short")
    np.save("saved.npy", np.ones(16, np.float32))  # with its header, as long as two queries
    np.full(24, np.nan, np.float32).tofile("nan")
    Path("cut.rsr").write_bytes(path.read_bytes()[:-1])
    for arguments, status, cause in [
        ([path, "good"], 2, "Usage"),
        ([path, "good", "0"], 2, "at least 1"),
        ([path, "good", "3x"], 2, "whole number"),
        (["missing.rsr", "good", 3], 1, "missing.rsr: There is no index"),
        (["good", "good", 3], 1, "not an rsretrieval index"),
        (["cut.rsr", "good", 3], 1, "truncated"),
        ([path, "missing", 3], 1, "missing: No such file"),
        ([path, "short", 3], 1, "dimension 24"),
        ([path, "saved.npy", 3], 1, "tofile"),
        ([path, "nan", 3], 1, "query 0: The query holds NaN"),
    ]:
        done = rsr_search(*arguments)
        assert (done.returncode, cause in done.stderr.decode()) == (status, True), arguments
        assert done.stdout.count(b"\n") <= 1
    assert rsr_search(path, "good", 3).stdout.count(b"\n") == 1 + 3 * len(QUERIES)
    assert rsr_search(path, "-", 3, input=QUERIES.tobytes()[:-4]).returncode == 1


@pytest.mark.skipif(sys.platform != "linux", reason="needs GNU ld's --wrap")
@pytest.mark.parametrize("target", TARGETS)
def test_the_interface_and_that_a_search_allocates_nothing(build, layout, path, target):
    index = build(VECTORS[:1000], metric="cosine")
    index.add(VECTORS[1000:])
    index.remove([7])
    wrapped = "-Wl,--wrap=malloc,--wrap=calloc,--wrap=realloc"
    printed = run_c(Path(__file__).with_name("library.c"), target, path.parent, [path], [wrapped])
    assert printed == f"{layout} cosine\n"


@pytest.mark.skipif(sys.platform != "linux", reason="needs GNU binutils")
def test_the_library_has_no_global_state_and_needs_only_libc_and_libm(tmp_path):
    archive = built_core("host") / "librsr.a"
    sizes = subprocess.check_output(["size", "-A", archive], text=True)
    writable = re.findall(r"^\.t?(?:data|bss)(?!\.rel\.ro)\S*\s+(\d+)", sizes, re.MULTILINE)
    assert set(writable) == {"0"}
    names = subprocess.check_output(["nm", "-g", "--defined-only", "-j", archive], text=True)
    assert {name.partition("_")[0] for name in names.split() if ":" not in name} <= {"rsr", "pk"}
    example = CORE / "examples" / "rsr-search.c"
    strict = ["-std=c99", "-pedantic", "-Werror", "-nodefaultlibs", f"-I{CORE}"]
    subprocess.run(
        ["cc", *strict, example, archive, "-lm", "-lc", "-o", tmp_path / "a"], check=True
    )


def test_the_program_in_the_manual(path):
    manual = (CORE.parent / "docs" / "c-library.md").read_text()
    source = path.with_name("nearest.c")
    source.write_text(re.search(r"```c\n(.*?)```", manual, re.DOTALL)[1])
    rows, _ = EdgeANN.build(VECTORS, path).search(np.zeros(24))
    printed = run_c(source, "host", path.parent, [path])
    assert [int(line.split()[1]) for line in printed.splitlines()] == rows.tolist()
