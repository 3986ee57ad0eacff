import numpy as np
import pytest
from PIL import Image

from rsretrieval._errors import UsageError
from rsretrieval.index.store import IndexState
from support.catalogs import both_layouts, ids, of_imagery, of_table, vectors


@both_layouts
@pytest.mark.parametrize(
    ("metric", "scale"), [("euclidean", 1e-4), ("euclidean", 1e4), ("cosine", 1)]
)
def test_the_default_threshold_suits_any_scale(tmp_path, layout, metric, scale):
    data = vectors(400, 24)
    data[[100, 200, 300]] = data[[5, 5, 7]] + 0.01 * vectors(3, 24, seed=1)
    catalog = of_table(tmp_path, data * scale, layout=layout, metric=metric, lot=range(400))
    groups = catalog.duplicates()
    assert [(group.query, set(ids(group))) for group in groups] == [
        ("s5", {"s5", "s100", "s200"}),
        ("s7", {"s7", "s300"}),
    ]
    assert [ids(group) for group in catalog.duplicates(where="lot>5")] == [
        ["s7", "s300"],
        ["s100", "s200"],
    ]


@both_layouts
def test_thousands_of_copies_are_one_group_from_few_searches(tmp_path, layout, monkeypatch):
    data = vectors(3300, 16)
    data[300:] = data[0]
    data[2] = data[1]
    catalog = of_table(tmp_path, data, layout=layout)
    asked, search = [], IndexState.search

    def counting(self, query, *arguments, **options):
        asked.append(len(np.atleast_2d(query)))
        return search(self, query, *arguments, **options)

    monkeypatch.setattr(IndexState, "search", counting)
    assert [len(group) for group in catalog.duplicates()] == [3001, 2]
    assert sum(asked) < 700


def test_similar_scenes_do_not_chain_into_one_group(tmp_path):
    line = np.stack([np.arange(9), np.zeros(9)], axis=1).astype(np.float32)
    catalog = of_table(tmp_path, line)
    assert [ids(group) for group in catalog.duplicates(2)] == [
        [f"s{row}" for row in range(start, start + 3)] for start in (0, 3, 6)
    ]
    assert catalog.duplicates() == catalog.duplicates(0) == []
    with pytest.raises(UsageError, match="distance of 0 or more"):
        catalog.duplicates(float("nan"))


@both_layouts
def test_real_images_saved_again_are_duplicates_and_others_are_not(tmp_path, unpacked, layout):
    (tmp_path / "images").mkdir()
    for number, path in enumerate(sorted(unpacked("ucmerced").glob("*/*"))[::50]):
        image = Image.open(path).crop((0, 0, 128, 128))
        image.save(tmp_path / f"images/{number}.png", compress_level=0)
        if number % 8 == 0:
            image.save(tmp_path / f"images/{number}.jpg", quality=98, subsampling=0)
    groups = of_imagery(tmp_path / "images", tmp_path, layout=layout).duplicates()
    expected = [[f"{number}.jpg", f"{number}.png"] for number in range(0, 42, 8)]
    assert sorted(map(ids, groups)) == sorted(expected)
