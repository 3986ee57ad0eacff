"""Which imagery a bound encoder takes, converts, warns about or refuses."""

from dataclasses import replace

import numpy as np
import pytest

from rsretrieval import FormatError, InputError
from rsretrieval.datasets.pixels import read_pixels
from rsretrieval.features import load_encoder
from rsretrieval.features.encoders import describe_spec, encoder_from_spec, spec_differences
from support.encoders import RGB, SIX, embedded, multispectral, picture
from support.pixel_files import write_raster

TEN = tuple(f"band{n}" for n in range(1, 11))


def bound(*samples):
    return load_encoder("builtin").bind(samples)


def test_named_bands_in_another_order_give_the_same_embedding(tmp_path):
    scene = multispectral(0)
    scenes = [scene]
    for name, order in {"a.tif": [2, 1, 0, 3, 4, 5], "b.tif": [5, 3, 0, 4, 2, 1]}.items():
        names = tuple(SIX[band] for band in order)
        path = write_raster(tmp_path / name, scene.data[order].astype("uint16"), descriptions=names)
        scenes += [read_pixels(str(path)), replace(scene, data=scene.data[order], bands=names)]
    first, *others = embedded(bound(scene), scenes)
    for other in others:
        np.testing.assert_array_equal(other, first)


def test_a_picture_against_six_bands_is_refused_with_both_named():
    with pytest.raises(
        InputError, match=r"q.png has 3 bands \(red, green, blue\).*6 bands \(.*swir2"
    ):
        bound(multispectral(0)).prepare_query(picture(0), "q.png")


def test_a_query_of_the_same_bands_gets_no_warning(caplog):
    bound(picture(0)).prepare_query(picture(1))
    assert not caplog.records


def test_further_bands_of_a_query_are_left_out_with_a_warning(caplog):
    six = multispectral(0)
    three = replace(six, data=six.data[:3], bands=RGB)
    encoder = bound(three)
    np.testing.assert_array_equal(encoder.prepare_query(six), encoder.prepare(three))
    assert "Only the query's red, green, blue are used" in caplog.text


def test_colours_cross_between_pictures_and_reflectance_with_a_warning(caplog):
    reflectance = multispectral(0, RGB)
    shown = replace(reflectance, data=255 * np.tanh(reflectance.data / 3000), units="picture")
    for collection, query in ((reflectance, shown), (shown, reflectance)):
        caplog.clear()
        encoder = bound(collection)
        np.testing.assert_allclose(
            encoder.prepare_query(query), encoder.prepare(collection), 0, 1e-5
        )
        assert "fixed stretch" in caplog.text


def test_a_query_in_unknown_units_is_refused():
    with pytest.raises(InputError, match="values cannot be compared"):
        bound(picture(0)).prepare_query(multispectral(0, RGB, units="unknown"))


def test_unnamed_bands_match_only_an_equal_stack():
    encoder = bound(multispectral(0, TEN[:6], units="unknown"))
    for prepare in (encoder.prepare, encoder.prepare_query):
        with pytest.raises(InputError, match=r"10 bands \(unnamed\).*6 bands \(unnamed\)"):
            prepare(multispectral(0, TEN, units="unknown"))


def test_a_mixed_source_is_embedded_as_its_commonest_kind(caplog):
    encoder = bound(picture(0), multispectral(1), multispectral(2))
    assert (encoder.spec["bands"], encoder.spec["units"]) == (list(SIX), "reflectance")
    assert "mixes 2 kinds" in caplog.text
    with pytest.raises(InputError, match="but the collection has 6 bands"):
        encoder.prepare(picture(0))


def test_of_kinds_equally_common_the_one_that_serves_both_is_taken():
    scenes = [multispectral(0), multispectral(1, RGB)]
    for samples in (scenes, scenes[::-1]):
        assert bound(*samples).spec["bands"] == list(RGB)


def test_no_samples_is_an_error():
    with pytest.raises(InputError, match="nothing to embed"):
        bound()


def test_differences_are_named():
    spec = bound(picture(0)).spec
    assert spec_differences(spec, spec | {"weights_file": "elsewhere"}) == []
    assert spec_differences(spec, spec | {"name": "x"}) == ["model name: builtin, not x"]
    other = spec | {"units": "reflectance", "preprocessing": {"descriptor": 2}}
    assert spec_differences(spec, other) == [
        "units: picture, not reflectance",
        "descriptor: 1, not 2",
    ]
    assert describe_spec(spec) == "builtin (207-d; red, green, blue as picture)"


@pytest.mark.parametrize(
    ("change", "message"), [({"version": 3}, "version 3"), ({"kind": "x"}, "damaged")]
)
def test_a_newer_or_damaged_spec_is_refused(change, message):
    with pytest.raises(FormatError, match=message):
        encoder_from_spec(bound(picture(0)).spec | change)
