import struct

import pytest
from rasterio import Affine
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.rpc import RPC

from rsretrieval._errors import InputError
from rsretrieval.datasets.geometry import Footprint
from rsretrieval.datasets.pixels import ReadOptions, probe, read_pixels
from support.pixel_files import UTM, assert_same, noise, write_picture, write_raster

WORLD_FILE = "0.1\n0\n0\n-0.1\n10.05\n49.95\n"  # it gives the centre of the first pixel


@pytest.fixture
def locate(tmp_path):
    def footprint(window=None, crs="EPSG:4326", **profile):
        path = write_raster(tmp_path / "a.tif", noise(1, 20, 40), crs=crs, **profile)
        found = read_pixels(path, window).footprint
        assert found == probe(path).footprint(window)
        if found:
            assert Footprint.from_wkb(found.wkb).bbox == pytest.approx(found.bbox)
        return found

    return footprint


@pytest.mark.parametrize(
    ("transform", "bbox", "kind"),
    [
        (Affine(0.1, 0, 10, 0, -0.1, 50), (10, 48, 14, 50), "Polygon"),
        (Affine(0.1, 0, 10, 0, 0.1, 48), (10, 48, 14, 50), "Polygon"),
        (Affine(0.1, 0.1, 10, 0.1, -0.1, 50), (10, 48, 16, 54), "Polygon"),
        (Affine(0.1, 0, 178, 0, -0.1, 0), (178, -2, -178, 0), "MultiPolygon"),
        (Affine(0.1, 0, -182, 0, -0.1, 0), (178, -2, -178, 0), "MultiPolygon"),
        (Affine(0.1, 0, 176, 0, -0.1, 0), (176, -2, 180, 0), "Polygon"),
        (Affine(0.1, 0, 180, 0, -0.1, 0), (-180, -2, -176, 0), "Polygon"),
        (Affine(0.1, 0, 300, 0, -0.1, 0), (-60, -2, -56, 0), "Polygon"),
        (Affine(9, 0, -180, 0, -9, 90), (-180, -90, 180, 90), "Polygon"),
        (Affine(9, 0, 0, 0, -9, 90), (-180, -90, 180, 90), "MultiPolygon"),
    ],
)
def test_geographic_grids(locate, transform, bbox, kind):
    footprint = locate(transform=transform)
    assert footprint.bbox == pytest.approx(bbox)
    assert footprint.wkb[1] == {"Polygon": 3, "MultiPolygon": 6}[kind]


def test_projected_window(locate):
    # UTM 33's central meridian is 15 E, and there 5,000 km north is 45.1535 N.
    assert locate(**UTM).bbox == pytest.approx((15, 45.15168, 15.00509, 45.15348), abs=1e-5)
    tile = locate((20, 10, 20, 10), **UTM)
    assert tile.bbox == pytest.approx((15.00254, 45.15168, 15.00509, 45.15258), abs=1e-5)
    assert len(tile.wkb) == 13 + 5 * 16  # just its corners


def test_projected_across_the_antimeridian(locate):
    west, _, east, _ = locate(crs="EPSG:32660", transform=Affine(1e3, 0, 82e4, 0, -1e3, 2e4)).bbox
    assert 179.8 < west < 180
    assert -180 < east < -179.7


@pytest.mark.parametrize(("crs", "side"), [("EPSG:3413", 3), ("EPSG:3031", 1)])
def test_around_a_pole(locate, crs, side):
    bbox = locate(crs=crs, transform=Affine(1e4, 0, -2e5, 0, -1e4, 1e5)).bbox
    assert (bbox[0], bbox[2], abs(bbox[side])) == (-180, 180, 90)
    assert abs(bbox[4 - side]) == pytest.approx(87.94, abs=0.01)


@pytest.mark.parametrize(("west", "east"), [(10, 14), (178, -178)])
def test_control_points(locate, west, east):
    corners = [(0, 0, west, 50), (0, 40, east, 50), (20, 0, west, 48), (20, 40, east, 48)]
    gcps = [GroundControlPoint(*corner) for corner in corners]
    assert locate(gcps=gcps).bbox == pytest.approx((west, 48, east, 50))
    assert locate((0, 0, 10, 10), gcps=gcps).bbox == pytest.approx((west, 49, west + 1, 50))


def test_rational_polynomials(locate):
    def terms(place, value=1.0):
        return [value * (index == place) for index in range(20)]

    rpcs = RPC(
        **{"height_off": 0, "height_scale": 1, "lat_off": 49, "lat_scale": 1},
        **{"long_off": 12, "long_scale": 2, "line_off": 9.5, "line_scale": 10},
        **{"samp_off": 19.5, "samp_scale": 20},
        **{"line_num_coeff": terms(2, -1.0), "line_den_coeff": terms(0)},
        **{"samp_num_coeff": terms(1), "samp_den_coeff": terms(0)},
    )
    assert locate(crs=None, rpcs=rpcs).bbox == pytest.approx((10, 48, 14, 50), abs=0.01)


@pytest.mark.parametrize(
    "profile",
    [
        {},
        {"crs": None, "transform": UTM["transform"]},
        {"transform": UTM["transform"]},
        {"crs": 'LOCAL_CS["site",UNIT["metre",1]]', "transform": UTM["transform"]},
        {"crs": "+proj=ortho +lat_0=0 +lon_0=0", "transform": Affine(1e6, 0, 0, 0, -1e6, 0)},
    ],
    ids=["no grid", "no crs", "metres as degrees", "local", "off the disc"],
)
def test_what_cannot_be_located_has_no_footprint(locate, profile):
    assert locate(**profile) is None


@pytest.mark.parametrize(
    ("name", "world"),
    [("a.jpg", "a.jgw"), ("A.JPG", "A.JGW"), ("a.png", "a.wld"), ("a.tif", "a.tfw")],
)
def test_world_files(tmp_path, name, world):
    path = write_picture(tmp_path / name, noise(3, 20, 40))
    plain = read_pixels(path)
    (tmp_path / world).write_text(WORLD_FILE)
    assert not probe(path).georeferenced
    told = read_pixels(path, None, ReadOptions(crs="EPSG:4326"))
    assert told.footprint.bbox == pytest.approx((10, 48, 14, 50))
    path.with_suffix(".prj").write_text(CRS.from_epsg(4326).to_wkt(version="WKT1_ESRI"))
    assert read_pixels(path).footprint.bbox == pytest.approx((10, 48, 14, 50))
    assert_same(told, plain)


@pytest.mark.parametrize(("name", "driver"), [("b.jpg", "JPEG"), ("b.png", "PNG")])
def test_aux_xml(tmp_path, locate, name, driver):
    path = write_raster(tmp_path / name, noise(3, 20, 40), driver=driver, **UTM)
    assert read_pixels(path).footprint == locate(**UTM)


def test_outlines_run_anticlockwise():
    wkb = Footprint.from_ring([(0, 0), (0, 1), (1, 1), (1, 0)]).wkb
    assert struct.unpack("<10d", wkb[13:]) == (1, 0, 1, 1, 0, 1, 0, 0, 1, 0)


def test_points_boxes_and_foreign_wkb():
    assert Footprint.from_point(350, 5).bbox == (-10, 5, -10, 5)
    assert Footprint.from_bbox(170, 0, -170, 5).bbox == (170, 0, -170, 5)
    assert Footprint.from_wkb(struct.pack(">BI3d", 0, 1001, 3, 4, 99)).bbox == (3, 4, 3, 4)
    line = struct.pack("<BIII6d", 1, 0xA0000002, 4326, 2, 1, 2, 99, 3, 4, 99)
    assert Footprint.from_wkb(line).bbox == (1, 2, 3, 4)
    assert Footprint.from_wkb(struct.pack("<BII", 1, 3, 0)) is None
    for damaged in (b"", b"POINT (1 2)", line[:-1]):
        with pytest.raises(InputError, match="WKB"):
            Footprint.from_wkb(damaged)
