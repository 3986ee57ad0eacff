"""Kills `embed`, `add` and `compact` at random moments, and checks that nothing is lost.

    PYTHONPATH=tests python -m support.kills [--kills N] [--seed S] [embed] [add] [compact]

Each victim is a fork of this process, which has done its imports, so a kill takes a fraction of a
second. Half die after a random share of their CPU time. The others die right after a random one of
their calls that change a file, since those instants are too short for a timer to find.
"""

import argparse
import json
import logging
import os
import random
import shutil
import signal
import sys
import tempfile
import threading
import time
import traceback
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rsretrieval import Catalog, InputError
from rsretrieval.features._folder import _folder_writer
from rsretrieval.features.embeddings import open_features
from rsretrieval.index import store
from support.jobs import collection, die, paint, read_all, run, stored

USUAL_WASTE = store._LEAST_WASTE, store._WASTED_SHARE
WRITES = {"write", "pwrite", "flush", "fsync", "fdatasync", "truncate", "ftruncate", "tofile"}
WRITES |= {"replace", "rename", "unlink", "remove", "mkdir", "link", "fchmod"}


class Embedding:
    """A first run, or a run after files were changed, copied, deleted and added."""

    def __init__(self, home, variant):
        self.source, self.start, self.work = home / "images", home / "start", home / "work"
        self.shards = 1 + variant // 2 % 2
        self.before, self.after = {}, collection(self.source, 16)
        self.start.mkdir()
        if variant % 2:
            run(self.source, self.start / "features")
            self.before = dict(self.after)
            names = list(self.after)
            for name in names[:2]:
                (self.source / name).unlink()
                del self.after[name]
            for name in names[2::3]:
                os.utime(self.source / name, (1, 1))
            for number, name in enumerate([*names[3::4], "d/0.png", "d/1.png"]):
                self.after[name] = [200, number, 200]
                paint(self.source / name, self.after[name])

    def act(self, acknowledge):
        shards = [(number, self.shards) for number in range(self.shards)]
        return sum(run(self.source, self.work / "features", shard=s).embedded for s in shards)

    def check(self, acknowledged):
        output = self.work / "features"
        rows = {}
        for part in output.glob("[!.]*.parquet"):
            in_part = stored(part)
            assert not in_part.keys() & rows.keys(), "a scene is stored twice"
            rows |= in_part
        assert all(v in (self.before.get(name), self.after.get(name)) for name, v in rows.items())
        done = [name for name in self.after if rows.get(name) == self.after[name]]
        unchanged = {name for name in self.after if self.before.get(name) == self.after[name]}
        assert unchanged <= set(done), "a row was lost"
        try:
            open_features(output)
        except (InputError, FileNotFoundError):
            state = "unfinished"
        else:
            assert rows in (self.before, self.after), "a mixed folder passes for finished"
            state = "new" if rows == self.after else "old"
        assert self.act(None) == len(self.after) - len(done), "work was done twice"
        records, vectors = read_all(output)
        assert dict(zip(records["id"].to_pylist(), vectors.tolist(), strict=True)) == self.after
        return state


class Adding:
    """Three additions, of which the second replaces a scene, to an index that has had others."""

    def __init__(self, home, variant):
        self.home, self.start, self.work = home, home / "start", home / "work"
        # From variant 8 on, each addition rewrites the file to win back its unused space.
        store._LEAST_WASTE, store._WASTED_SHARE = USUAL_WASTE if variant < 8 else (0, 0)
        self.vectors = np.random.default_rng(variant).normal(size=(200, 24)).astype("float32")
        state, layout = {f"s{n}": n for n in range(60)}, ("packed", "forest")[variant % 2]
        with Catalog.build(self.table(state), self.start / "x.rsr", layout=layout) as catalog:
            for number in range(60, 61 + (0, 2, 6, 14)[variant // 2 % 4]):
                catalog.add(self.table({f"s{number}": number}))
                state[f"s{number}"] = number
            catalog.remove(["s3"])
            del state["s3"]
        changes = [{"a": 100}, {"s5": 101, "b": 102}, {f"c{n}": n for n in range(110, 130)}]
        self.tables, self.states = list(map(self.table, changes)), [state]
        for change in changes:
            self.states.append(self.states[-1] | change)

    def table(self, numbers):
        rows = list(numbers.values())
        columns = {"id": list(numbers), "n": rows, "lon": rows, "lat": [0] * len(rows)}
        path = self.home / f"{rows[0]}.parquet"
        pq.write_table(pa.table(columns | {"embedding": list(self.vectors[rows])}), path)
        return path

    def act(self, acknowledge, done=0):
        with Catalog.open(self.work / "x.rsr") as catalog:
            for table in self.tables[done:]:
                catalog.add(table, replace=True)
                acknowledge()

    def state(self):
        with Catalog.open(self.work / "x.rsr") as catalog:
            catalog.verify()
            numbers = {scene.id: scene.attributes["n"] for scene in catalog.scenes()}
            assert len(numbers) == len(catalog)
            found = catalog.vectors(list(numbers))
            nearest = np.linalg.norm(found[:, None] - self.vectors, axis=2).argmin(axis=1)
            assert nearest.tolist() == list(numbers.values()), "a record has another's vector"
            last = list(numbers)[-1]
            assert catalog.search(self.vectors[numbers[last]], 1)[0].id == last
        return numbers

    def check(self, acknowledged):
        done = self.states.index(self.state())
        assert done - acknowledged in (0, 1), "an addition that had returned was lost"
        self.act(lambda: None, min(done, 2))  # The next writer clears away a temporary file.
        assert self.state() == self.states[-1]
        return f"after {done} of 3"


class Compacting(Adding):
    def act(self, acknowledge):
        with Catalog.open(self.work / "x.rsr") as catalog:
            catalog.compact()

    def check(self, acknowledged):
        untouched = (self.work / "x.rsr").read_bytes() == (self.start / "x.rsr").read_bytes()
        assert self.state() == self.states[0]
        with Catalog.open(self.work / "x.rsr") as catalog:
            catalog.add(self.tables[0])
        self.act(None)
        assert self.state() == self.states[1]
        return "old" if untouched else "new"


SCENARIOS = {"embed": (Embedding, 4), "add": (Adding, 16), "compact": (Compacting, 8)}


def in_child(scenario, *, seconds=None, write=None):
    """Act on a fresh copy. Gives whether the child was killed, and the lines that it reported."""
    shutil.rmtree(scenario.work, ignore_errors=True)
    shutil.copytree(scenario.start, scenario.work)
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            writes, started = Counter(), time.process_time()

            def count(frame, event, function):
                is_method = event == "c_return" and function.__name__ in WRITES
                if is_method and not isinstance(function.__self__, str | bytes | list | set):
                    writes["all"] += 1
                    if writes["all"] == write:
                        die()

            if seconds:  # Nothing handles this signal, so it ends the process as SIGKILL does.
                signal.setitimer(signal.ITIMER_PROF, seconds)
            if write:
                threading.setprofile(count)
                sys.setprofile(count)
            scenario.act(lambda: os.writev(writing, [b"done\n"]))
            os.writev(writing, [f"{time.process_time() - started} {writes['all']}\n".encode()])
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    os.close(writing)
    with os.fdopen(reading) as pipe:
        lines = pipe.read().splitlines()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL, -signal.SIGPROF), f"the child ended with {status}"
    return status != 0, lines


def kill_often(name, kills, seed):
    """Counts the states in which the kills left the data."""
    kind, variants = SCENARIOS[name]
    chance, states = random.Random(seed), Counter()
    chosen = chance.sample(range(variants), max(min(variants, kills // 3), 1))
    for number, variant in enumerate(chosen):
        with tempfile.TemporaryDirectory() as home:
            scenario = kind(Path(home), variant)
            writes = int(in_child(scenario, write=-1)[1][-1].split()[1])
            assert scenario.check(0 if name != "add" else 3)  # It also warms this process up.
            seconds = float(in_child(scenario)[1][-1].split()[0])
            while states.total() < kills * (number + 1) // len(chosen):
                moment = {"write": chance.randint(1, writes)}
                if states.total() % 2:
                    moment = {"seconds": chance.uniform(1e-6, seconds)}
                killed, lines = in_child(scenario, **moment)
                try:
                    state = scenario.check(lines.count("done"))
                    assert not list(scenario.work.rglob(".*")), "a temporary file was left"
                except BaseException as error:
                    error.add_note(f"{name}, variant {variant}, seed {seed}, killed at {moment}")
                    raise
                states[state] += killed
    return dict(+states)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commands", nargs="*", default=list(SCENARIOS))
    parser.add_argument("--kills", type=int, default=334, help="of each command")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    os.environ["RSR_ISOLATE"] = "0"  # A helper for each victim would cost more than all the rest.
    logging.disable(logging.WARNING)
    _folder_writer.PART_ROWS = 4
    counts = {
        name: kill_often(name, arguments.kills, arguments.seed) for name in arguments.commands
    }
    print(json.dumps(counts))


if __name__ == "__main__":
    main()
