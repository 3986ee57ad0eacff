import datetime as dt

import numpy as np
import pytest

from rsretrieval import InputError, UsageError
from rsretrieval.datasets.geometry import Footprint
from support.catalogs import both_layouts, ids, of_table, passing, vectors


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    boxes = {
        "fiji": (179, -17, -179, -16),
        "samoa": (-173, -14, -171, -13),
        "tuvalu": (176, -9, 179.5, -6),
        "paris": (2, 48, 3, 49),
        "lyon": (4.83565912345, 45.764043, 4.83565912345, 45.764043),
    }
    return of_table(
        tmp_path_factory.mktemp("world"),
        id=[*boxes, "nowhere"],
        geometry=[*(Footprint.from_bbox(*box).wkb for box in boxes.values()), None],
        label=["Sea", "Sea", "Sea", "City", "City", None],
        date=[*(dt.date(2020, m, d) for m, d in [(1, 1), (6, 1), (6, 30), (7, 1), (12, 31)]), None],
        cloud=[0.0, 9.5, 10.0, 100.0, float("nan"), None],
        orbit=["9", "10", "n/a", "108", "9", None],
    )


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        ({"bbox": (170, -20, -170, 0)}, "fiji samoa tuvalu"),
        ({"bbox": (170, -20, 190, 0)}, "fiji samoa tuvalu"),
        ({"bbox": (-179.5, -20, -179.2, 0)}, "fiji"),
        ({"bbox": (179.7, -20, 180, 0)}, "fiji"),
        ({"bbox": (-170, -20, 170, 0)}, ""),
        ({"bbox": (-180, -90, 180, 90)}, "fiji samoa tuvalu paris lyon"),
        ({"bbox": (3, 45.764043, 4.83565912345, 48)}, "paris lyon"),
        ({"label": "City"}, "paris lyon"),
        ({"label": ["City", "Sea"], "where": "cloud>=10"}, "tuvalu paris"),
        ({"label": []}, ""),
        ({"since": "2020-06", "until": "2020-06"}, "samoa tuvalu"),
        ({"since": dt.date(2020, 6, 30), "until": 2020}, "tuvalu paris lyon"),
        ({"until": "2020-06-01T00:00:00Z"}, "fiji samoa"),
        ({"where": "date>2020-06"}, "paris lyon"),
        ({"where": ["cloud > 0", "cloud<10"]}, "samoa"),
        ({"where": ["cloud=0", "cloud==100"]}, "fiji paris"),
        ({"where": "cloud!=0"}, "samoa tuvalu paris"),
        ({"where": "cloud="}, "lyon nowhere"),
        ({"where": "label!=Sea"}, "paris lyon"),
        ({"where": "orbit<100"}, "fiji samoa lyon"),
        ({"where": {"orbit": [9, "n/a"], "label": "Sea"}}, "fiji tuvalu"),
    ],
)
def test_filters_pass_exactly_these_scenes(world, filters, expected):
    assert passing(world, **filters) == set(expected.split())


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        ({"label": "city"}, "Did you mean 'City'.*Known labels: City, Sea"),
        ({"where": "clouds<1"}, "Known columns: label, path, date, cloud, orbit"),
        ({"where": "cloud<low"}, "holds numbers"),
        ({"where": "cloud"}, "not a condition"),
        ({"where": "cloud<"}, "needs a value"),
        ({"since": "06/01/2020"}, "not a date"),
        ({"since": "2020-02-30"}, "not a date"),
        ({"since": "2021", "until": "2020"}, "starts .* after it ends"),
        ({"bbox": (0, 50, 1, 40)}, "south first"),
        ({"bbox": (0, 1, 2)}, "A box is"),
        ({"bbox": (float("nan"), 0, 1, 1)}, "not a box"),
    ],
)
def test_a_wrong_filter_says_what_is_known(world, filters, message):
    with pytest.raises(UsageError, match=message):
        passing(world, **filters)


def test_a_text_value_that_no_scene_has_gets_a_hint(world, caplog):
    assert passing(world, where="orbit=N/A") == set()
    assert "Did you mean 'n/a'" in caplog.text


def test_filters_on_what_an_index_lacks_are_refused(tmp_path):
    catalog = of_table(tmp_path, vectors(3))
    for filters, message in [
        ({"bbox": (0, 0, 1, 1)}, "has a place"),
        ({"since": "2020"}, "no date column"),
        ({"label": "a"}, "no labels"),
    ]:
        with pytest.raises(UsageError, match=message):
            passing(catalog, **filters)


@pytest.mark.parametrize(
    "column",
    [
        {"year": [2018, 2019, 2020]},
        {"timestamp": ["20181231T235959", "20191231T235959", "20200101T000000"]},
        {"taken": [dt.datetime(year, 12, 31, 23) for year in (2018, 2019, 2020)]},
    ],
)
def test_a_date_range_uses_the_column_that_dates_the_scenes(tmp_path, column):
    assert passing(of_table(tmp_path, **column), since="2019-03", until="2019-12-31") == {"s1"}


def test_a_place_gives_the_scene_that_covers_it(world):
    for place, name in [((-179.5, -16.5), "fiji"), ((180, -16.5), "fiji"), ((2, 48), "paris")]:
        assert world.search(at=place).query == name
    assert world.search(at=(4.9, 45.8))[0].id == "lyon"  # known only by its centre
    with pytest.raises(InputError, match=r"No scene covers.*nearest is paris"):
        world.search(at=(3.01, 48.5))
    with pytest.raises(InputError, match=r"No scene covers.*km away"):
        world.search(at=(45.8, 4.9))


def test_a_place_is_matched_by_outline_and_then_by_centre(tmp_path):
    outlines = [
        Footprint.from_ring([(0, 0), (4, 0), (0, 4)]),
        Footprint.from_bbox(0, 0, 10, 10),
        Footprint.from_bbox(6, 6, 10, 10),
    ]
    catalog = of_table(tmp_path, geometry=[outline.wkb for outline in outlines])
    assert [catalog.search(at=(x, x)).query for x in (1, 2.5, 8)] == ["s0", "s1", "s2"]
    catalog.remove("s2")
    assert catalog.search(at=(8, 8)).query == "s1"


@both_layouts
def test_selective_filters_give_k_hits_that_are_the_nearest(tmp_path, layout):
    data = vectors(4000, 12)
    catalog = of_table(tmp_path, data, layout=layout, lot=np.arange(4000), side=data[:, 0])
    queries = vectors(30, 12, seed=1)
    queries[:, 0] = 2  # so that side<0 leaves out their neighbourhood
    for limit in (4000, 400, 40, 6):
        rows = np.flatnonzero(data[:limit, 0] < 0)
        results = catalog.search_many(queries, where=[f"lot<{limit}", "side<0"])
        recalls = []
        for query, hits in zip(queries, results, strict=True):
            truth = rows[np.argsort(np.linalg.norm(data[rows] - query, axis=1))[:10]]
            assert len(hits) == len(truth)
            recalls.append(len(set(ids(hits)) & {f"s{row}" for row in truth}) / len(truth))
        assert np.mean(recalls) >= 0.93
