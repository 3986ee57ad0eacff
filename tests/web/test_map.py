import io

import numpy as np
import pytest
from PIL import Image

from rsretrieval import Catalog
from rsretrieval.web import _atlas, _map
from support.catalogs import of_table
from support.encoders import landscape
from support.serving import COLUMNS, serving

WHOLE = {"view": "10,40,16,44", "width": 384, "height": 256}  # one pixel of a scene to a pixel


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    monkeypatch.setattr(_map, "_SECONDS", np.inf)


def pixels(response):
    assert response.status_code == 200, response.text
    return np.asarray(Image.open(io.BytesIO(response.content)))


def drawn(client, **asked):
    return pixels(client.get("/api/map", params=asked))


def mosaic():
    rows = np.arange(24).reshape(-1, COLUMNS)
    return np.block([[landscape(number) for number in row] for row in rows]).transpose(1, 2, 0)


def test_imagery_lies_in_its_place(client):
    np.testing.assert_array_equal(drawn(client, layer="imagery", **WHOLE)[..., :3], mosaic())
    part = drawn(client, layer="imagery", view="10.5,42.5,11.5,43.5", width=64, height=64)
    np.testing.assert_array_equal(part[..., :3], mosaic()[32:96, 32:96])


def test_a_view_deep_inside_a_scene_shows_that_spot(client):
    spot = drawn(client, layer="imagery", view="10.0078,43.9921,10.0079,43.9922")
    assert np.abs(spot[..., :3] - mosaic()[0, 0]).max() <= 2


def test_slow_imagery_comes_in_parts_that_make_the_whole(client, monkeypatch):
    monkeypatch.setattr(_map, "_SECONDS", -1)
    response = client.get("/api/map", params=WHOLE | {"layer": "imagery", "where": "cloud<3"})
    parts = [pixels(response)]
    while link := response.links.get("next"):
        response = client.get(f"/api/map{link['url']}")
        parts.append(pixels(response))
    assert len(parts) == 3
    np.testing.assert_array_equal(sum(parts)[:64, :192, :3], mosaic()[:64, :192])


@pytest.mark.parametrize("layer", ["footprints", "imagery"])
def test_only_scenes_that_pass_are_drawn(client, layer):
    covered = drawn(client, layer=layer, label="river", **WHOLE)[..., 3] > 0
    rivers = np.arange(24).reshape(-1, COLUMNS) % 3 == 1
    np.testing.assert_array_equal(covered, rivers.repeat(64, 0).repeat(64, 1))


def test_small_scenes_are_enlarged_only_where_they_have_room(client):
    far = {"layer": "imagery", "view": "-51,-22,77,90", "width": 256, "height": 224}
    assert not drawn(client, **far).any()
    rows, columns = drawn(client, where="cloud=0", **far)[..., 3].nonzero()
    assert (len(rows), columns.min(), rows.min()) == (32 * 32, 123 - 16, 93 - 16)


def test_missing_imagery_leaves_outlined_footprints(catalog, tmp_path):
    with serving(Catalog.open(catalog.info()["path"], root=tmp_path)) as client:
        assert not drawn(client, layer="imagery", **WHOLE).any()
        opacity = drawn(client, **WHOLE)[..., 3]
        assert opacity[32, 64] > opacity[32, 32] > 0


def test_points_match_a_plain_count_across_the_antimeridian(tmp_path, monkeypatch):
    monkeypatch.setattr(_atlas, "_CHUNK", 37)
    random = np.random.default_rng(0)
    x, y = random.integers(0, 129, (2, 500))
    longitudes, latitudes = (172 + x / 8 + 180) % 360 - 180, 8 - y / 8
    catalog = of_table(tmp_path, lon=[*longitudes, None], lat=[*latitudes, None])
    catalog.remove([f"s{row}" for row in range(100)])
    expected = np.zeros((130, 130), bool)
    for column, row in zip(x[100:], y[100:], strict=True):
        expected[row : row + 2, column : column + 2] = True
    with serving(catalog) as client:
        assert client.get("/api/index").json()["bbox"] == [172, -8, -172, 8]
        covered = drawn(client, view="172,-8,-172,8", width=128, height=128)[..., 3] > 0
    np.testing.assert_array_equal(covered, expected[1:-1, 1:-1])


def test_mercator_puts_a_latitude_where_web_maps_do(tmp_path):
    square = {"view": "0,0,180,85.0511287798", "width": 256, "height": 256}
    with serving(of_table(tmp_path, lon=[90.0], lat=[66.51326044])) as client:
        rows, _ = drawn(client, projection="mercator", **square)[..., 3].nonzero()
    assert set(rows) == {127, 128}  # the edge between two tiles of zoom 2


def test_enlarged_scenes_do_not_overlap(client):
    far = {"layer": "imagery", "view": "-51,-22,77,90", "width": 256, "height": 224}
    assert np.count_nonzero(drawn(client, where="cloud<4", **far)[..., 3]) == 32 * 32
