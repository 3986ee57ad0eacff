"""Feeds damaged index files to our own reader. Each must work or give one of our errors.

    python tests/index/fuzz.py --sanitize --runs 100000 --seed 7

--sanitize (gcc on Linux) first gives ten times as many runs to the C library alone, under the
address and undefined-behaviour sanitizers; --library does only that. It then builds a copy of the
package under AddressSanitizer. Most damage gets right checksums, so that it reaches the code behind
them. Each run has its own seed, so `--first RUN` takes up a failure from there.
"""

import argparse
import collections
import copy
import faulthandler
import logging
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np

from rsretrieval import RSRetrievalError
from rsretrieval.index import EdgeANN, _core
from rsretrieval.index.store import BuildOptions, IndexState, build_index
from support.index_files import put_together, take_apart, with_header
from support.native import compile_c
from support.vectors import clustered, random_map

CHECKOUT = Path(__file__).resolve().parents[2]
ODD_WORDS = [0, 1, 0xFFFFFFFF, 0x7FFFFFFF, 0x80000000, 0x7F800000, 0x7FC00000, 0x7F7FFFFF, 0xFFFF]
ODD_VALUES = [0, -1, 1, 2**31, 2**32 + 1, 2**63, 10**30, 0.5, 1e308, None, True, "x", [], {}, [[]]]
MOST_MEMORY = 1 << 30


def originals(folder, layouts):
    """Small indexes that between them have every kind of section."""
    for layout in layouts:
        for count, dimension, metric in [
            (3, 2, "euclidean"),
            (700, 40, "cosine"),
            (4000, 9, "euclidean"),
        ]:
            vectors = clustered(count + 9, dimension)
            vectors[1] = 0
            options = {"trees": 2} if layout == "forest" else {"keep_vectors": count == 700}
            path = folder / f"{layout}-{count}.rsr"
            options = BuildOptions.checked(layout=layout, metric=metric, **options)
            build_index(
                vectors[:count], path, options, None, random_map(9) if count > 700 else None
            )
            index = EdgeANN.open(path)
            if count == 700:
                index.remove([5, 6, 80])
                index.compact()
                index.add(vectors[count:])
                index.remove([7, count + 1])
            yield path.read_bytes(), *take_apart(path), vectors[:3] + 0.1
    for path in sorted((CHECKOUT / "tests" / "released").glob("*/*.rsr")):
        info = EdgeANN.open(path).info()
        if info["layout"] == "packed" and "packed" in layouts and "records" not in info["sections"]:
            yield path.read_bytes(), *take_apart(path), clustered(3, info["dimension"])


def mutate_bytes(random, data):
    data = bytearray(data)
    for _ in range(random.choice([1, 1, 3, 30]) if len(data) >= 4 else 0):
        at = random.integers(len(data) // 4) * 4
        match random.integers(4):
            case 0:
                data[at + random.integers(4)] ^= 1 << random.integers(8)
            case 1:
                data[at : at + 4] = int(random.choice(ODD_WORDS)).to_bytes(4, "little")
            case 2:
                word = int.from_bytes(data[at : at + 4], "little") + int(random.integers(-40, 40))
                data[at : at + 4] = (word % 2**32).to_bytes(4, "little")
            case 3:
                size = len(data[at : at + random.integers(2000)])
                data[at : at + size] = random.bytes(size)
    return data


def mutate_json(random, value):
    if isinstance(value, dict | list) and value and random.random() < 0.95:
        keys = list(value) if isinstance(value, dict) else range(len(value))
        key = keys[random.integers(len(keys))]
        if random.random() < 0.1:
            del value[key]
        else:
            value[key] = mutate_json(random, value[key])
        return value
    if type(value) is int and random.random() < 0.6:
        return [value - 1, value + 1, value * 2, value // 2][random.integers(4)]
    return copy.deepcopy(ODD_VALUES[random.integers(len(ODD_VALUES))])


def write_damaged(random, path, data, sections, meta):
    sections, meta = dict(sections), copy.deepcopy(meta)
    name = random.choice(list(sections))
    kind = random.choice(["raw", "header", "table", "size", "meta", "layout", *["section"] * 6])
    if kind in ("raw", "header", "table"):
        table = int.from_bytes(data[16:24], "little")
        if kind == "raw":
            data = mutate_bytes(random, data)
        elif kind == "table":
            data = with_header(data[:table] + mutate_bytes(random, data[table:]))
        else:
            field = random.choice(["sections", "table_offset", "table_size"])
            data = with_header(data, **{field: int(random.choice([*ODD_WORDS, table - 1]))})
        path.unlink(missing_ok=True)
        path.write_bytes(data)
        return
    if kind == "section":
        sections[name] = mutate_bytes(random, sections[name])
    elif kind == "size":
        sections[name] = (sections[name] * 2)[: random.integers(len(sections[name]) // 8 + 2) * 16]
    elif kind == "meta":
        meta = mutate_json(random, meta)
    else:
        meta["layout"] = mutate_json(random, meta["layout"])
    put_together(path, sections, meta)


def exercise(random, path, queries):
    with EdgeANN.open(path) as index:
        info = index.info()
        mask = random.random(min(info["next_row"], 10_000)) < random.choice([0.01, 0.7])
        for how in ({}, {"effort": 20, "k": 3}, {"effort": 10**6, "k": 300}, {"mask": mask}):
            rows, distances = index.search(queries, threads=1, **how)
            assert ((rows >= 0) & (rows < info["next_row"])).all() and not np.isnan(distances).any()
            index.vectors(rows[:, :20])
        if random.random() < 0.2:
            assert all(np.isfinite(block).all() for _, block in IndexState(path).blocks())
        if random.random() < 0.1:
            index.add(queries)
            index.compact(threads=1)
            index.search(queries[0])


def fuzz(options):
    logging.disable()
    warnings.simplefilter("ignore", RuntimeWarning)  # numpy's, on numbers that we made absurd
    faulthandler.enable()
    outcomes = collections.Counter()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "damaged.rsr"
        sources = list(originals(Path(folder), options.layout or ["forest", "packed"]))
        for run in range(options.first, options.first + options.runs):
            random = np.random.default_rng([options.seed, run])
            *source, queries = sources[run % len(sources)]
            os.environ["RSR_KERNEL"] = random.choice(["", "scalar"])
            if run % 200 == 0:
                print(f"from run {run}", file=sys.stderr, flush=True)
            faulthandler.dump_traceback_later(120, exit=True)  # a hang
            write_damaged(random, path, *source)
            try:
                exercise(random, path, queries)
                outcomes["worked"] += 1
            except RSRetrievalError as error:
                outcomes[type(error).__name__] += 1
            except Exception as error:
                error.add_note(f"in run {run}")
                raise
    print(f"{options.runs} runs of {Path(_core.__file__).parent}: {dict(outcomes)}")
    assert (
        options.runs < 100 or min(outcomes["worked"], outcomes["FormatError"]) > options.runs / 20
    )


def fuzz_library(options, runs):
    with tempfile.TemporaryDirectory() as folder:
        files = []
        for data, *_ in originals(Path(folder), options.layout or ["forest", "packed"]):
            files.append(Path(folder) / f"{len(files)}.rsr")
            files[-1].write_bytes(data)
        program = compile_c(Path(__file__).with_name("fuzz_library.c"), "sanitized", folder)
        numbers = map(str, (options.seed, options.first, runs))
        return subprocess.run([program, *numbers, *files]).returncode


def fuzz_sanitized(arguments):
    with tempfile.TemporaryDirectory() as folder:
        skipped = shutil.ignore_patterns("*.so", "__pycache__")
        shutil.copytree(CHECKOUT / "rsretrieval", Path(folder) / "rsretrieval", ignore=skipped)
        shutil.copytree(
            CHECKOUT / "core", Path(folder) / "core", ignore=shutil.ignore_patterns("build")
        )
        shutil.copy(CHECKOUT / "setup.py", folder)
        build = [sys.executable, "setup.py", "-q", "build_ext", "--inplace", "-j", "2"]
        subprocess.run(build, cwd=folder, env=os.environ | {"RSR_SANITIZE": "1"}, check=True)
        runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True)
        environment = os.environ | {
            "PYTHONPATH": folder,
            "PYTHONMALLOC": "malloc",
            "LD_PRELOAD": runtime.strip(),
            "ASAN_OPTIONS": f"detect_leaks=0:max_allocation_size_mb={MOST_MEMORY >> 20}",
        }
        return subprocess.run([sys.executable, __file__, *arguments], env=environment).returncode


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--sanitize", action="store_true")
    parser.add_argument("--library", action="store_true")
    parser.add_argument("--layout", action="append", choices=["forest", "packed"])
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.library:
        sys.exit(fuzz_library(options, options.runs))
    if options.sanitize:
        others = [word for word in sys.argv[1:] if word != "--sanitize"]
        sys.exit(fuzz_library(options, 10 * options.runs) or fuzz_sanitized(others))
    if "ASAN_OPTIONS" in os.environ:
        assert b"__asan_" in Path(_core.__file__).read_bytes(), "this build is not sanitized"
    elif sys.platform == "linux":  # a huge allocation then fails, with a MemoryError
        used = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_DATA, (used + 2 * MOST_MEMORY,) * 2)
    fuzz(options)


if __name__ == "__main__":
    main()
