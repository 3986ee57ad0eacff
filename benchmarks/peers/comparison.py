"""The parts of the benchmark against the peers that set `packed` beside them."""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path

from benchmarks.ann import plots, rivals, sets, warm
from benchmarks.ann.curves import GOAL, Point, ratio
from benchmarks.ann.lab import Lab, Record, recording_failure, working_setting
from benchmarks.ann.methods import FOREST, PACKED, Method
from benchmarks.ann.sets import VectorSet, is_set
from benchmarks.ann.suite import Summary, sound
from benchmarks.ann.worker import call
from benchmarks.common.report import Target, figure, markdown_table

OURS = (PACKED, FOREST)
PEERS = (
    rivals.ANNOY,
    rivals.HNSWLIB,
    rivals.FAISS_REFINED,
    rivals.FAISS_REFINED_MAPPED,
    rivals.FAISS_RABITQ,
    rivals.FAISS_SQ8,
    rivals.FAISS_SQ8_MAPPED,
    rivals.USEARCH,
    rivals.LORANN,
    rivals.LORANN_SMALL,
    rivals.SYMPHONY,
    rivals.SYMPHONY_FLOAT,
    rivals.RABITQ_IVF,
)
FASTEST_PEERS = (rivals.LORANN, rivals.SYMPHONY, rivals.SYMPHONY_FLOAT)


def _methods(options: Namespace, peers: Sequence[Method]) -> list[Method]:
    return [peer for peer in PEERS if peer.name in options.peers] if options.peers else list(peers)


def measure_speed(lab: Lab, options: Namespace) -> Record:
    methods = [*OURS, *_methods(options, PEERS)]
    records = lab.raced(methods, lower=methods)
    for method in methods:
        lab.with_footprint(method, records[method.name])
    batch: Record = {}
    if "failure" not in records["packed"]:
        with recording_failure(batch, "batch"):
            setting = working_setting(records["packed"]["points"])
            batch |= call(warm.batch, lab.path(PACKED), lab.data.queries, setting)[0]
    return {"data": lab.data.describe(), "methods": records, "batch": batch}


def present_speed(figures: Record, folder: Path) -> Summary:
    data, records, batch = figures["data"], sound(figures["methods"]), figures["batch"]
    curves = {name: record["points"] for name, record in records.items()}
    plots.recall_time({f"{data['rows']:,} rows, warm": curves}, folder / "recall-time.png")
    sizes = {name: record["bytes"] / data["rows"] for name, record in records.items()}
    files = {name: size for name, size in sizes.items() if not name.endswith("-mapped")}
    plots.bars(files, "bytes a vector, whole file", folder / "size.png")
    packed = records.get("packed", {})
    rival = records.get(rivals.FAISS_REFINED.name, {})
    gain = ratio(batch.get("two_threads"), batch.get("one_thread"))
    build = ratio(packed.get("build_seconds"), rival.get("build_seconds"))
    targets = [
        Target("Recall@10 at the default", default_recall(packed), at_least=GOAL),
        Target("Whole file", sizes.get("packed"), at_most=350, aim=300, unit="bytes a vector"),
        _time_target(records, "real"),
        _time_target(records, "real", 0.9),
        Target("Batch on 2 cores", gain, at_least=1.7, aim=1.9, unit="times one thread"),
        Target("Memory of a busy index", packed.get("index_mb"), at_most=1, unit="MB"),
        Target("Build time", build, at_most=1, unit="share of refined faiss's"),
        *forest_targets(records, data, FOREST.trees),
    ]
    rates = [(batch.get("one_thread"), batch.get("two_threads"), batch.get("hashing_gain"))]
    header = ["`packed` in one batch: queries a second, one thread", "Two threads"]
    header.append("Gain of plain hashing from two")
    return Summary([_table(figures["methods"], data), markdown_table(header, rates)], targets)


def default_point(record: Record) -> Point | None:
    return next((point for point in record.get("points", []) if not point["setting"]), None)


def default_recall(record: Record) -> float | None:
    point = default_point(record)
    return point["recall"] if point else None


def _time_target(records: Mapping[str, Record], kind: str, level: float = GOAL) -> Target:
    times = {name: record["ms_at"][str(level)] for name, record in records.items()}
    peers = {peer.name: times[peer.name] for peer in PEERS if times.get(peer.name)}
    best = min(peers, key=peers.__getitem__, default="none")
    share = ratio(times.get("packed"), peers.get(best))
    unit = f"share of the fastest peer's, {best}"
    return Target(f"Warm time at recall {level}, {kind}", share, at_most=1, aim=0.7, unit=unit)


def _table(records: Mapping[str, Record], data: Record) -> str:
    header = [
        "Index",
        "Bytes a vector",
        f"ms at recall {GOAL}",
        "Memory, MB",
        "Build, s",
        "Setting",
    ]
    lines: list[Sequence[object]] = []
    for name, record in records.items():
        if "failure" in record:
            lines.append((name, None, None, None, None, record["failure"]))
            continue
        size, points = record["bytes"] / data["rows"], record["points"]
        costs = (record.get("index_mb"), record["build_seconds"])
        ms = record["ms_at"][str(GOAL)] or f"stops at {max(p['recall'] for p in points):.3f}"
        setting = ", ".join(f"{knob}={value}" for knob, value in working_setting(points).items())
        lines.append((name, size, ms, *costs, setting or "default"))
        if name == "packed" and (default := default_point(record)):
            reached = f"{figure(default['ms'])} at {default['recall']:.3f}"
            lines.append(("packed, as calibrated", size, reached, *costs, "default"))
    return markdown_table(header, lines)


def measure_cold(lab: Lab, options: Namespace) -> Record:
    methods = [*OURS, *_methods(options, PEERS)]
    return {method.name: lab.cold(method) for method in methods if method.mapped}


def present_cold(figures: Record, folder: Path) -> Summary:
    records = sound(figures)
    packed = records.get("packed", {})
    peers = {peer.name: records[peer.name]["ms"] for peer in PEERS if peer.name in records}
    best = min(peers, key=peers.__getitem__, default="none")
    share, unit = (
        ratio(packed.get("ms"), peers.get(best)),
        f"share of the best mapped peer's, {best}",
    )
    lines = [(name, record.get("ms"), record.get("read_mb")) for name, record in figures.items()]
    return Summary(
        [markdown_table(["Index", "Open and first query, ms", "MB read"], lines)],
        [
            Target("Cold start, read", packed.get("read_mb"), at_most=1.5, unit="MB"),
            Target("Cold start, time", share, at_most=0.2, unit=unit),
        ],
    )


def measure_encoder(name: str, lab: Lab, options: Namespace) -> Record:
    if not is_set(options.work / name):
        raise FileNotFoundError(f"the {name} set is not made yet: give --eurosat and --ucmerced")
    return _measure_other(VectorSet.open(options.work / name).head(options.rows), options)


def measure_skewed(lab: Lab, options: Namespace) -> Record:
    return _measure_other(sets.skewed(lab.data, options.work), options)


def measure_million(lab: Lab, options: Namespace) -> Record:
    return _measure_other(sets.synthetic(lab.data, options.synthetic_rows, options.work), options)


def _measure_other(data: VectorSet, options: Namespace) -> Record:
    methods = [PACKED, *_methods(options, FASTEST_PEERS)]
    return {"data": data.describe(), "methods": Lab(data).raced(methods)}


def present_other(figures: Record, folder: Path) -> Summary:
    data, records = figures["data"], sound(figures["methods"])
    kind = data["name"].rpartition("-")[2]
    curves = {name: record["points"] for name, record in records.items()}
    title = f"{kind}: {data['rows']:,} rows, warm"
    plots.recall_time({title: curves}, folder / f"recall-time-{kind}.png")
    reached = default_recall(records.get("packed", {}))
    target = Target(f"Recall@10 at the default, {kind}", reached, at_least=GOAL)
    return Summary([_table(figures["methods"], data)], [target, _time_target(records, kind)])


def beyond_vectors(record: Record, data: Record) -> int:
    return int(record["bytes"] - 4 * data["rows"] * data["dimension"])


def forest_targets(records: Mapping[str, Record], data: Record, trees: int) -> list[Target]:
    forest, annoy = (sound(records).get(f"{name}-{trees}") for name in ("forest", "annoy"))
    size = (
        ratio(beyond_vectors(forest, data), beyond_vectors(annoy, data))
        if forest and annoy
        else None
    )
    times = {
        level: ratio(forest["ms_at"][level], annoy["ms_at"][level]) if forest and annoy else None
        for level in ("0.9", "0.95")
    }
    name = f"Forest of {trees} trees"
    return [
        Target(f"{name}: bytes beyond the vectors", size, at_most=0.4, unit="share of Annoy's"),
        *(
            Target(f"{name}: time at recall {level}", time, at_most=1, unit="share of Annoy's")
            for level, time in times.items()
        ),
    ]
