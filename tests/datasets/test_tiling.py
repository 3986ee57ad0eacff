import itertools

import numpy as np
import pytest

from rsretrieval.datasets import Window, open_dataset
from rsretrieval.datasets.scene import tile_windows
from support.trees import geotiff, picture, touch


@pytest.mark.parametrize("stride", [1, 3, 8])
def test_tiles_cover_every_pixel_and_stay_inside(stride):
    for width, height in itertools.product((3, 8, 9, 16, 21), (9, 17, 24)):
        windows = tile_windows(width, height, 8, stride)
        covered = np.zeros((height, width), bool)
        for column, row, w, h in windows:
            assert covered[row : row + h, column : column + w].shape == (8, min(8, width))
            covered[row : row + h, column : column + w] = True
        assert covered.all()
        assert len(set(windows)) == len(windows)


def test_edge_tiles_move_back_and_small_images_stay_whole(tmp_path):
    picture(tmp_path / "a/large.png", 40, 16)
    picture(tmp_path / "b/small.png", 16, 9)
    touch(tmp_path, "a/bad.png")
    dataset = open_dataset(tmp_path, tile=16)
    assert [(s.id, s.window, s.label) for s in dataset] == [
        ("a/large.png@0,0,16,16", Window(0, 0, 16, 16), "a"),
        ("a/large.png@16,0,16,16", Window(16, 0, 16, 16), "a"),
        ("a/large.png@24,0,16,16", Window(24, 0, 16, 16), "a"),
        ("b/small.png", None, "b"),
    ]
    assert [skipped.path for skipped in dataset.skipped] == [str(tmp_path / "a/bad.png")]


def test_each_tile_has_its_own_footprint_even_under_a_manifests_point(tmp_path):
    geotiff(tmp_path / "a.tif", np.ones((3, 8, 16), np.uint8))
    (tmp_path / "m.csv").write_text("path,lat,lon\na.tif,1,2\n")
    left, right = (scene.footprint.bbox for scene in open_dataset(tmp_path / "m.csv", tile=8))
    assert left[0] == pytest.approx(15)
    assert left[2] == pytest.approx(right[0], abs=1e-6)
    assert right[2] == pytest.approx(15.002035, abs=1e-5)
