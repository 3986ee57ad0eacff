import pickle

import numpy as np
import pytest

from rsretrieval.datasets import open_dataset
from support.native import optional
from support.trees import archive, members_of, pictures


@pytest.fixture
def dataset(tmp_path):
    return open_dataset(pictures(tmp_path, ["a/1.png", "a/2.png", "b.png"]))


def test_is_a_sequence_that_pickles(dataset):
    scenes = list(dataset)
    assert [dataset[np.int64(i)] for i in (0, 1, -1)] == scenes
    assert list(dataset[1:]) == scenes[1:]
    assert list(dataset[::-2]) == scenes[::-2]
    assert list(dataset[2:1]) == []
    assert list(pickle.loads(pickle.dumps(dataset))) == scenes
    assert len(set(scenes)) == 3
    with pytest.raises(IndexError):
        dataset[3]


def test_images_are_read_and_transformed(dataset):
    sample = dataset.images(lambda image: image[:, :4])[2]
    assert (sample["id"], sample["label"]) == ("b.png", "")
    assert np.array_equal(sample["image"], dataset.read(dataset[2]).data[:, :4])


def test_class_numbers_follow_the_sorted_labels_or_another_datasets(tmp_path):
    dataset = open_dataset(pictures(tmp_path, ["a/wood/1.png", "b/sea/2.png", "c.png"]))
    assert dataset.classes == ("sea", "wood")
    assert [sample["target"] for sample in dataset.images()] == [1, 0, -1]
    assert dataset.images()[:1][0]["target"] == 1
    assert dataset[:1].images()[0]["target"] == 0
    assert dataset[:1].images(classes=dataset.classes)[0]["target"] == 1


def test_a_dataloader_batches_images_and_scenes_with_its_default_collate(dataset):
    data = optional("torch.utils.data")
    (batch,) = data.DataLoader(dataset.images(), batch_size=3)
    assert (batch["image"].shape, batch["label"]) == ((3, 3, 16, 16), ["a", "a", ""])
    spawned = data.DataLoader(dataset, batch_size=2, num_workers=1, multiprocessing_context="spawn")
    assert list(spawned) == [list(dataset[:2]), list(dataset[2:])]


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_read_an_archive_and_give_class_numbers(tmp_path, start):
    data, torch = optional("torch.utils.data"), optional("torch")
    folder = pictures(tmp_path / "d", [f"{label}/{n}.png" for label in "abc" for n in (1, 2)])
    dataset = open_dataset(archive(tmp_path / "d.tar.gz", members_of(folder)))
    expected = np.stack([dataset.read(scene).data for scene in dataset])
    workers = {"num_workers": 2 if start == "fork" else 1, "multiprocessing_context": start}
    batches = list(data.DataLoader(dataset.images(), batch_size=2, **workers))
    targets = torch.cat([batch["target"] for batch in batches])
    assert (targets.dtype, targets.tolist()) == (torch.int64, [0, 0, 1, 1, 2, 2])
    assert np.array_equal(torch.cat([batch["image"] for batch in batches]), expected)
