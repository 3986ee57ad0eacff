"""Networks' input, against the published numbers. Needs no torch."""

from dataclasses import replace

import numpy as np
import pytest

from rsretrieval import InputError
from rsretrieval.features.encoders._conform import Imagery
from rsretrieval.features.encoders._networks import NETWORKS, plan, preprocess
from support.encoders import RGB, multispectral, picture

V1_MEAN = np.array([775.2290, 1080.9928, 1228.5855, 2497.2023, 2204.2139, 1610.8325])
V1_STD = np.array([1281.5261, 1270.0298, 1399.4803, 1368.3446, 1291.6764, 1154.5057])
V2_MEAN = np.array([1087, 1342, 1433, 2734, 1958, 1363])
V2_STD = np.array([2248, 2179, 2178, 1850, 1242, 1049])
BLUE_FIRST = [2, 1, 0, 3, 4, 5]


def planned(name, *samples, recipe="ibm", earlier=None):
    imagery = Imagery.of(samples[0])
    return plan(NETWORKS[name], imagery, samples, earlier, input_size=64, rgb_recipe=recipe)


def prepared(name, scene, **options):
    return preprocess(scene, planned(name, scene, **options))


def standardised(values, mean, std):
    return ((values.T - mean) / std).T


def test_ibms_recipe_stretches_puts_blue_first_and_leaves_the_rest_at_their_means():
    scene = picture(0)
    values = np.broadcast_to(V1_MEAN[:, None, None], (6, 64, 64)).copy()
    values[:3] = scene.data[::-1] / 255 * 10_000
    expected = standardised(values, V1_MEAN, V1_STD)
    np.testing.assert_allclose(prepared("prithvi-100m", scene), expected, atol=1e-5)


@pytest.mark.parametrize("name", [name for name in NETWORKS if name.startswith("prithvi")])
def test_each_prithvi_has_its_own_statistics(name):
    scene = multispectral(0)
    statistics = (V1_MEAN, V1_STD) if name == "prithvi-100m" else (V2_MEAN, V2_STD)
    expected = standardised(scene.data[BLUE_FIRST], *statistics)
    np.testing.assert_allclose(prepared(name, scene), expected, atol=1e-5)


def test_the_dataset_recipe_standardises_by_the_collection_and_keeps_doing_so():
    scenes = [picture(seed) for seed in range(8)]
    settings = planned("prithvi-100m", *scenes, recipe="dataset")
    inputs = np.stack([preprocess(scene, settings) for scene in scenes])
    np.testing.assert_allclose(inputs.mean(axis=(0, 2, 3)), 0, atol=0.02)
    np.testing.assert_allclose(inputs.std(axis=(0, 2, 3)), [1, 1, 1, 0, 0, 0], atol=0.02)
    assert settings["mean"][0] == pytest.approx(np.mean([s.data[2] for s in scenes]), abs=0.5)
    assert planned("prithvi-100m", picture(9), recipe="dataset", earlier=settings) == settings


def test_nodata_reaches_neither_the_input_nor_the_statistics():
    valid = np.mgrid[:64, :64][0] < 40
    scene = replace(picture(0), valid=valid)
    other = replace(scene, data=np.where(valid, scene.data, np.float32(255)))
    for recipe in ("ibm", "dataset"):
        planes = prepared("prithvi-100m", scene, recipe=recipe)
        np.testing.assert_array_equal(planes, prepared("prithvi-100m", other, recipe=recipe))
        assert (planes[:3, ~valid] == np.float32(0.0001)).all()


def test_broad_infrared_stands_in_only_where_the_narrow_band_is_absent():
    with_both = planned("prithvi-100m", multispectral(0, (*RGB, "nir", "nir_narrow")))
    with_broad = planned("prithvi-100m", multispectral(0, (*RGB, "nir")))
    assert with_both["channels"] == ["blue", "green", "red", "nir_narrow", None, None]
    assert with_broad["channels"] == ["blue", "green", "red", "nir", None, None]


def test_rgb_networks_see_pictures():
    scene, six = picture(0), multispectral(0)
    np.testing.assert_allclose(prepared("efficientnet-lite0", scene), (scene.data - 127) / 128)
    shown = (255 * np.tanh(six.data[:3] / 3000) - 127) / 128
    np.testing.assert_allclose(prepared("efficientnet-lite0", six), shown, atol=1e-5)


def test_one_band_is_shown_as_grey():
    radar = multispectral(0, ("vv",), units="unknown")
    red, green, blue = prepared("efficientnet-lite0", radar, recipe="dataset")
    assert (red == green).all() and (red == blue).all() and red.std() == pytest.approx(1, abs=0.05)


def test_the_whole_of_an_oblong_scene_is_used():
    data = np.zeros((3, 50, 200), np.float32)
    data[:, :, -10:] = 255
    planes = prepared("efficientnet-lite0", replace(picture(0), data=data))
    assert planes.shape == (3, 64, 64) and planes[:, :, -1].min() > 0.9


def test_an_undeclared_fill_value_stays_finite():
    scene = multispectral(0)
    scene.data[:, 0, 0] = -3.4e38
    assert np.abs(prepared("prithvi-100m", scene)).max() == 1000


@pytest.mark.parametrize("name", ["prithvi-100m", "efficientnet-lite0"])
def test_unnamed_bands_and_unknown_units_are_not_guessed(name):
    with pytest.raises(InputError, match="--sensor or --bands"):
        planned(name, multispectral(0, [f"band{n}" for n in range(1, 7)]))
    with pytest.raises(InputError, match="--sensor, --scale or --units"):
        planned(name, multispectral(0, units="unknown"))
