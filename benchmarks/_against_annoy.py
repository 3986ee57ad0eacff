"""The forest beside Annoy at one tree count, as both index benchmarks report it."""

from collections.abc import Mapping

from benchmarks._curves import ratio
from benchmarks._lab import Record
from benchmarks._report import Target
from benchmarks._suite import sound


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
