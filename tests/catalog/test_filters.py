import datetime as dt
import json
import warnings

import numpy as np
import pytest
import shapely

from rsretrieval import InputError, UsageError
from rsretrieval.datasets.geometry import Footprint
from support.catalogs import both_layouts, ids, of_table, passing, vectors, write_table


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


def selected(catalog, **filters):
    return [int(scene.id[1:]) for scene in catalog.scenes(**filters)]


def scattered(rng, kind, count):
    """Footprints of each form that is stored in its own way. Every tenth is missing."""
    centres = rng.normal(rng.choice([-60, 0, 40], (count, 2)), 4)
    if kind == "grid":
        centres = np.stack(np.divmod(np.arange(count), 70), axis=1) * 0.5
    if kind in ("points", "short points"):
        shapes = shapely.points(centres.round(4 if kind == "short points" else 15))
    else:
        diamond = np.array([(0, -1), (1.5, 0), (0, 1), (-0.5, 0.25)])
        shapes = shapely.polygons((centres[:, None] + diamond).round(6))
    if kind == "mixed":
        shapes[::3] = shapely.points(centres[::3])
    shapes[::10] = None
    return shapes


@pytest.mark.parametrize("kind", ["points", "short points", "outlines", "mixed", "grid"])
def test_boxes_areas_and_places_agree_with_testing_every_scene(tmp_path, kind):
    rng = np.random.default_rng(0)
    shapes = scattered(rng, kind, 5200)
    wkb, boxes = shapely.to_wkb(shapes).tolist(), shapely.envelope(shapes)
    catalog = of_table(tmp_path, vectors(5000, 2), geometry=wkb[:5000])
    later = {"id": [f"s{row}" for row in range(5000, 5200)], "geometry": wkb[5000:]}
    catalog.add(write_table(tmp_path / "more.parquet", vectors(200, 2), **later))
    assert [scene.footprint and scene.footprint.wkb for scene in catalog.scenes()] == wkb
    catalog.remove(f"s{row}" for row in range(1, 5200, 7))
    shapes[1::7] = boxes[1::7] = None
    known = shapes[~shapely.is_missing(shapes)]
    for shape, reach in zip(rng.choice(known, 5), (0.01, 1, 3, 10, 200), strict=True):
        box = np.clip(np.add(shape.bounds, [-reach, -reach, reach, reach]), -90, 90)
        touching = shapely.intersects(shapely.box(*box), boxes)
        assert selected(catalog, bbox=box) == np.flatnonzero(touching).tolist()
        ring = shape.centroid.buffer(min(reach, 10), 2) - shape.centroid.buffer(reach / 30, 1)
        assert selected(catalog, area=ring) == np.flatnonzero(ring.intersects(shapes)).tolist()
        place = shape.centroid
        if kind.endswith("points"):
            place = shapely.Point(place.x + 0.001, place.y)
        found = shapes[int(catalog.search(at=(place.x, place.y)).query[1:])]
        assert found.intersects(place) or found == shape


def test_no_block_that_holds_a_passing_scene_is_passed_over(tmp_path):
    row = np.arange(4000)
    gaps = (row < 1100) | (row % 9 == 0)
    columns = {
        "label": [f"c{n // 500}" for n in row],
        "date": np.datetime64("2019-01-01") + row.astype("m8[D]"),
        "cloud_cover": np.where(gaps, np.nan, row / 10).astype(np.float32),
        "orbit": [None if gap else -n for gap, n in zip(gaps, row.tolist(), strict=True)],
        "site": [f"é{n // 3}" for n in row],
        "lon": row / 100,
        "lat": row * 0.0,
    }
    catalog = of_table(tmp_path, vectors(4000, 2), **columns)
    for filters, expected in [
        ({"label": ["c2", "c7"]}, np.isin(row // 500, [2, 7])),
        ({"since": "2021-10-20", "until": "2021-10-21"}, (row == 1023) | (row == 1024)),
        ({"where": "date=2024"}, (row >= 1826) & (row < 2192)),
        ({"where": "cloud_cover<=204.8"}, (row <= 2048) & ~gaps),
        ({"where": "cloud_cover>307"}, (row > 3070) & ~gaps),
        ({"where": {"cloud_cover": [204.7, 399.9]}}, np.isin(row, [2047, 3999])),
        ({"where": "orbit>=-2048"}, (row <= 2048) & ~gaps),
        ({"where": "orbit="}, gaps),
        ({"where": "site=é341"}, row // 3 == 341),
        (
            {"where": "site!=é341", "bbox": (10, -1, 10.5, 1)},
            (abs(row - 1025) <= 25) & (row // 3 != 341),
        ),
    ]:
        assert selected(catalog, **filters) == row[expected].tolist(), filters


def test_scenes_that_are_dated_in_different_columns_share_a_date_range(tmp_path):
    catalog = of_table(tmp_path, year=[2018, 2021])
    dates = [dt.date(2021, 6, 1), dt.date(2017, 1, 1)]
    more = {"id": ["s2", "s3"], "date": dates, "year": [None, 2021]}
    catalog.add(write_table(tmp_path / "more.parquet", vectors(2, seed=1), **more))
    assert selected(catalog, since="2021") == [1, 2] and selected(catalog, until="2018") == [0, 3]


def test_the_ends_of_months_and_years_are_found_without_a_warning(tmp_path):
    days = [(2019, 12, 31), (2020, 2, 29), (2020, 3, 1), (9999, 12, 31)]
    catalog = of_table(tmp_path, date=[dt.datetime(*day, 23, 59) for day in days])
    with warnings.catch_warnings(action="error"):
        for period, row in [
            ("2019", 0),
            ("2019-12", 0),
            ("2020-02", 1),
            ("2020-03-01", 2),
            (9999, 3),
        ]:
            assert selected(catalog, since=period, until=period) == [row]


def touched(catalog, **filters):
    return {scene.id for scene in catalog.scenes(**filters)}


def feature(*ring, **members):
    outline = {"type": "Polygon", "coordinates": [[*ring, ring[0]]]}
    return {"type": "Feature", "geometry": outline, "properties": None, **members}


def collection(*features, **members):
    return {"type": "FeatureCollection", "features": list(features), **members}


MERCATOR = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}
NOWHERE = {"type": "Feature", "geometry": None, "properties": {}}


@pytest.mark.parametrize(
    ("area", "expected"),
    [
        (feature((0, 40), (9, 40), (0, 50))["geometry"], ""),
        ({"type": "Polygon", "coordinates": [[(0, 40, 7), (9, 40, 7), (9, 55, 7)]]}, "lyon"),
        (feature((178, -20), (190, -20), (190, -10), (178, -10)), "fiji samoa"),
        (feature((-179.9, -17), (-179.5, -17), (-179.5, -16)), "fiji"),
        (feature((1, 47), (4, 50), (4, 47), (1, 50)), "paris"),  # it crosses itself
        (
            collection(
                NOWHERE, feature((2, 48), (2, 47), (1, 47)), feature((4, 45), (6, 45), (5, 47))
            ),
            "paris lyon",
        ),
        (collection(feature((2e5, 6.1e6), (4e5, 6.1e6), (3e5, 6.3e6)), crs=MERCATOR), "paris"),
    ],
)
def test_an_area_passes_the_scenes_that_touch_it(world, tmp_path, area, expected):
    assert touched(world, area=area) == set(expected.split())
    for encoding in ("utf-8-sig", "utf-16"):
        (tmp_path / "area.geojson").write_text(json.dumps(area), encoding)
        assert touched(world, area=tmp_path / "area.geojson") == set(expected.split())
    assert touched(world, area=area, label="Sea") == set(expected.split()) - {"paris", "lyon"}


@pytest.mark.parametrize(
    ("area", "message"),
    [
        ({"type": "Point", "coordinates": [2, 48]}, "no polygon"),
        (collection(), "no polygon"),
        (feature((2e5, 6.1e6), (4e5, 6.1e6), (3e5, 6.3e6)), "not longitude and latitude"),
        (feature((0, 0), (1, float("nan")), (1, 1)), "not longitude and latitude"),
        (collection(crs={"type": "link"}), "coordinate system"),
        ({"type": "Polygon", "coordinates": 5}, "not valid GeoJSON"),
        ([1, 2, 3, 4], "not a GeoJSON"),
        (__file__, "not GeoJSON"),
    ],
)
def test_a_wrong_area_says_what_is_wrong(world, area, message):
    with pytest.raises(InputError, match=message):
        touched(world, area=area)
