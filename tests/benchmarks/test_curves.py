import pytest

from benchmarks.ann.curves import Point, contenders, frontier, performance_lost, time_at
from benchmarks.ann.methods import Ladder
from benchmarks.ann.warm import middle_rung, next_rung
from benchmarks.common.report import Target, markdown_table
from benchmarks.paper.scarcity import zone


def point(recall, ms, knob=1, ladder=0):
    setting = {"knob": knob, "ladder": ladder}
    return Point(
        setting=setting, ladder=ladder, recall=recall, ms=ms, recall_queries=1, timed_queries=1
    )


def test_the_frontier_drops_points_that_are_slower_and_no_better():
    fast, beaten, tied, best = point(0.8, 1), point(0.7, 2), point(0.8, 3), point(0.9, 4)
    assert frontier([best, tied, beaten, fast]) == [fast, best]


def test_time_is_interpolated_in_log_time_against_log_misses():
    assert time_at([point(0.9, 1), point(0.975, 4)]) == pytest.approx(2)


def test_time_is_never_extrapolated():
    assert time_at([point(0.9, 1), point(0.949, 2)]) is None
    assert time_at([point(0.99, 3), point(1.0, 9)]) == pytest.approx(3)


def test_a_ladder_that_is_nearly_the_fastest_is_timed_again():
    ladders = [
        [point(0.9, scale, 1, number), point(0.975, 4 * scale, 2, number)]
        for number, scale in enumerate([1, 1.1, 2])
    ]
    assert contenders([p for ladder in ladders for p in ladder]) == ladders[0] + ladders[1]


def test_performance_lost_is_the_share_of_the_area_over_common_times():
    baseline = [point(0.5, 1), point(1.0, 100)]
    assert performance_lost([point(0.45, 1), point(0.9, 100)], baseline) == pytest.approx(0.1)
    assert performance_lost([point(0.9, 0.1), point(0.95, 0.5)], baseline) is None


@pytest.mark.parametrize(
    ("rungs", "expected"),
    [
        ([], 4),
        ([point(0.5, 0.1, 4)], 8),
        ([point(0.9, 0.1, 8)], 12),
        ([point(0.9, 5.0, 80)], 100),
        ([point(0.9, 5.0, 100)], None),
        ([point(0.99, 0.1, 8)], None),
        ([point(0.5, 0.1, 4), point(0.9, 1, 8), point(0.9, 2, 16), point(0.901, 4, 32)], None),
        ([point(0.3, 0.1, 4), point(0.3, 0.2, 8), point(0.3, 0.2, 16)], 32),
    ],
)
def test_a_sweep_climbs_until_it_is_done_or_level(rungs, expected):
    assert next_rung(Ladder("knob", 4, 100, {}), rungs, 0.99) == expected


def test_a_sweep_adds_a_point_next_to_the_goal():
    rungs = [point(0.8, 0.1, 4), point(0.94, 0.2, 8), point(0.96, 0.3, 12)]
    assert middle_rung(Ladder("knob", 4, 100, {}), rungs) == 10


@pytest.mark.parametrize(
    ("target", "verdict"),
    [
        (Target("t", 400, at_most=400, aim=300), "met"),
        (Target("t", 299, at_most=400, aim=300), "met, aim too"),
        (Target("t", 401, at_most=400), "missed"),
        (Target("t", 1.6, at_least=1.7), "missed"),
        (Target("t", float("nan"), at_least=1.7), "missed"),
        (Target("t", None, at_most=1), "not measured"),
    ],
)
def test_verdicts(target, verdict):
    assert target.verdict == verdict
    assert target.met == verdict.startswith("met")


def test_a_table_keeps_its_shape_whatever_its_cells_hold():
    table = markdown_table(["a", "b", "c"], [("x|y\nz", 163200, 0.12345)])
    assert table.splitlines()[2] == r"| x\|y z | 163,200 | 0.123 |"


def test_phase_zones():
    slow, fast, out = {"fits": True, "ms": 2}, {"fits": True, "ms": 1}, {"fits": False}
    pairs = [(slow, out), (fast, slow), (slow, fast), (out, out), (fast, {"failure": "crashed"})]
    assert [zone(*pair) for pair in pairs] == [0, 1, 2, 3, 3]
