"""Time one method with no emulation, to be run under `docker --memory` or `systemd-run`."""

import argparse
import itertools
import json
from collections.abc import Sequence
from pathlib import Path

from benchmarks.ann import methods, rivals
from benchmarks.ann.lab import Lab, working_setting
from benchmarks.ann.sets import hold_out
from benchmarks.ann.warm import timed
from benchmarks.common.pages import FilePages, bytes_read, read_ahead_kb
from benchmarks.common.process import private_bytes

METHODS = {
    method.name: method
    for method in (*vars(methods).values(), *vars(rivals).values())
    if isinstance(method, methods.Method)
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.capped", description=__doc__)
    parser.add_argument("features", type=Path, help="as for benchmarks.paper")
    parser.add_argument("method", choices=METHODS)
    parser.add_argument("--work", type=Path, required=True, help="as for benchmarks.paper")
    parser.add_argument("--seconds", type=float, default=10, help="to warm up, and then to time")
    options = parser.parse_args(arguments)
    lab, method = Lab(hold_out(options.features, options.work)), METHODS[options.method]
    record = lab.swept(method)
    if "failure" in record:
        parser.exit(1, f"{method.name}: {record['failure']}\n")
    setting, queries = working_setting(record["points"]), lab.data.queries
    interpreter = private_bytes()
    with FilePages(lab.path(method)) as pages:
        pages.evict_all()
    search, stream = method.open(lab.path(method))(setting), itertools.cycle(queries)
    timed(search, itertools.islice(stream, len(queries)), options.seconds)
    before = bytes_read()
    ms, found = timed(search, itertools.islice(stream, len(queries)), options.seconds)
    figures = {
        "method": method.name,
        "setting": setting,
        "recall": next(p["recall"] for p in record["points"] if p["setting"] == setting),
        "ms": ms,
        "timed_queries": len(found),
        "read_mb_a_query": (bytes_read() - before) / 1e6 / len(found),
        "interpreter_mb": interpreter / 1e6,
        "private_mb": (private_bytes() - interpreter) / 1e6,
        "read_ahead_kb": read_ahead_kb(lab.path(method)),
    }
    print(json.dumps(figures, indent=1))


if __name__ == "__main__":
    main()
