import pickle

import numpy as np
import pytest

from rsretrieval import Catalog, InputError, UsageError
from rsretrieval.features import load_encoder
from support.encoders import build_index, command, embedded, picture


class Thumbnail:
    name = "thumbnail-1"
    dimension = 48

    def prepare(self, pixels):
        return pixels.data[:, ::16, ::16]

    def encode(self, batch):
        return batch.reshape(len(batch), -1)


def altered(**attributes):
    encoder = Thumbnail()
    vars(encoder).update(attributes)
    return encoder


def test_an_index_is_built_and_searched_with_it(tmp_path):
    index, pictures = build_index(tmp_path, Thumbnail(), count=12)
    hit = Catalog.open(index, encoder=Thumbnail()).search(pictures[5])[0]
    assert (hit.id, hit.distance) == ("005.png", 0)

    refusals = {
        "thumbnail-1. Pass it from Python": None,
        "thumbnail-1, not thumbnail-2": altered(name="thumbnail-2"),
        "max side: none, not 32": altered(max_side=32),
        "thumbnail-1, not builtin": load_encoder("builtin"),
    }
    for message, encoder in refusals.items():
        with pytest.raises(InputError, match=message):
            Catalog.open(index, encoder=encoder).search(pictures[5])
    assert "cannot be exported" in command("export", index, "-o", tmp_path / "bundle").stderr


def test_it_cannot_pass_for_one_of_ours(tmp_path):
    index, pictures = build_index(tmp_path, "builtin", count=3)
    with pytest.raises(InputError, match="builtin, not custom"):
        Catalog.open(index, encoder=altered(name="builtin", dimension=207)).search(pictures[0])


def test_batches_are_no_larger_than_it_asks():
    sizes = []

    def encode(batch):
        sizes.append(len(batch))
        return batch.reshape(len(batch), -1)

    scenes = [picture(seed) for seed in range(5)]
    embedded(load_encoder(altered(batch_size=2, encode=encode)).bind(scenes), scenes)
    assert sizes == [2, 2, 1]


def test_its_recipe_pickles():
    recipe = load_encoder(Thumbnail()).bind([picture(0)]).recipe
    vector = embedded(pickle.loads(pickle.dumps(recipe))(), [picture(0)])[0]
    np.testing.assert_array_equal(vector, picture(0).data[:, ::16, ::16].ravel())


@pytest.mark.parametrize(
    ("encoder", "message"),
    [
        (object(), "is no encoder"),
        (Thumbnail, "is no encoder"),
        (altered(name=""), "is no encoder"),
        (altered(dimension=0), "dimension of the encoder"),
        (altered(batch_size=1.5), "batch_size of the encoder"),
    ],
)
def test_what_is_no_encoder_is_refused(encoder, message):
    with pytest.raises(UsageError, match=message):
        load_encoder(encoder)


@pytest.mark.parametrize(
    ("encoder", "message"),
    [
        (altered(dimension=47), r"shape \(2, 48\), not \(2, 47\)"),
        (altered(encode=lambda batch: np.full((2, 48), np.nan)), "NaN"),
        (altered(prepare=lambda pixels: pixels.data), "same shape"),
    ],
)
def test_bad_output_is_refused(encoder, message):
    scenes = [picture(0), picture(1, side=60)]
    with pytest.raises(InputError, match=message):
        embedded(load_encoder(encoder).bind(scenes), scenes)
