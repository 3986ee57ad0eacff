import numpy as np
import pytest

from rsretrieval._errors import FormatError, InputError, NotFoundError, StorageError, UsageError
from rsretrieval.index import EdgeANN
from support.vectors import clustered

# Small whole numbers, which every type holds exactly.
VECTORS = np.random.default_rng(0).integers(0, 100, (300, 12)).astype(np.float32)


def unaligned(values):
    return np.frombuffer(b"\0" + values.tobytes(), values.dtype, offset=1).reshape(values.shape)


FORMS = {
    "fortran": np.asfortranarray,
    "strided": lambda values: np.repeat(np.repeat(values, 2, 0), 3, 1)[::2, ::3],
    "reversed": lambda values: values[::-1, ::-1].copy()[::-1, ::-1],
    "unaligned": unaligned,
    "list": lambda values: values.tolist(),
    **{
        dtype: lambda values, dtype=dtype: values.astype(dtype)
        for dtype in ["f2", "f8", "g", ">f4", "u1", ">i2", "i8"]
    },
}


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_any_form_of_an_array_gives_the_same_file_and_hits(build, path, metric):
    expected = build(VECTORS, metric=metric).search(VECTORS[:9])
    content = path.read_bytes()
    np.save(path.with_name("v.npy"), VECTORS)
    build(np.load(path.with_name("v.npy"), mmap_mode="r"), metric=metric)
    assert path.read_bytes() == content
    for name, form in FORMS.items():
        index = build(form(VECTORS), metric=metric)
        assert path.read_bytes() == content, name
        np.testing.assert_array_equal(index.search(form(VECTORS[:9])), expected, name)
        np.testing.assert_array_equal(index.search(form(VECTORS)[3])[0], expected[0][3], name)


def test_the_callers_arrays_are_left_alone(build):
    vectors, mask = VECTORS.copy(), np.ones(300, bool)
    vectors[5] = 0
    before = vectors.copy()
    index = build(vectors, metric="cosine")
    index.remove([1])
    index.search(vectors, mask=mask)
    index.add(vectors)
    index.vectors([0, 300])[:] = 7
    np.testing.assert_array_equal(vectors, before)
    assert mask.all()


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_that_are_not_finite_are_named(build, path, metric, value, dtype):
    index = build(VECTORS[:20], metric=metric)
    content = path.read_bytes()
    bad = VECTORS.astype(dtype)
    bad[17, 3] = value
    for call in (build, index.add, index.search):
        with pytest.raises(InputError, match=r"(Vector|Query) 17 holds NaN or infinite"):
            call(bad)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("vectors", "cause"),
    [
        (np.empty((0, 8)), "no vectors"),
        ([], "no vectors"),
        (np.ones(8), "shape"),
        (np.ones((2, 2, 2)), "shape"),
        (np.ones((5, 0)), "dimension"),
        ([[1, 2], [3]], "one length"),
        ([["a", "b"]], "real numbers"),
        (np.ones((3, 4), complex), "real numbers"),
        (np.ma.masked_equal(VECTORS, 5), "masked"),
    ],
)
def test_what_is_no_matrix_of_numbers_is_refused(build, path, vectors, cause):
    with pytest.raises(InputError, match=cause):
        build(vectors)
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"layout": "graph"}, "packed, forest"),
        ({"metric": "dot"}, "euclidean, cosine, manhattan"),
        ({"metric": "manhattan"}, "forest"),
        ({"trees": 10}, "trees belongs to the forest"),
        ({"candidates": 0}, "candidates belongs to the forest"),
        ({"layout": "forest", "keep_vectors": True}, "keep_vectors belongs to the packed"),
        ({"layout": "forest", "trees": 0}, "trees"),
        ({"layout": "forest", "leaf_size": 2.5}, "leaf_size"),
        ({"recall": 95}, "recall"),
        ({"recall": float("nan")}, "recall"),
        ({"seed": -1}, "seed"),
        ({"threads": 0}, "threads"),
        ({"max_size": "5MB"}, "max_size"),
    ],
)
def test_bad_build_options_are_refused(path, options, cause):
    with pytest.raises(UsageError, match=cause):
        EdgeANN.build(VECTORS, path, **options)


def test_bad_search_arguments_are_refused(build):
    index = build(VECTORS)
    for arguments, cause in [
        ({"query": np.ones(13)}, "dimension 13, but the index has dimension 12"),
        ({"query": np.ones((1, 1, 12))}, "shape"),
        ({"query": "scene.tif"}, "real numbers"),
        ({"query": np.full(12, 1e30)}, "too far beyond"),
        ({"k": 0}, "k must"),
        ({"k": 2.0}, "k must"),
        ({"k": True}, "k must"),
        ({"effort": -1}, "effort"),
        ({"recall": 0}, "recall"),
        ({"effort": 10, "recall": 0.9}, "only one"),
        ({"effort": 10, "exact": True}, "only one"),
        ({"threads": 0}, "threads"),
        ({"mask": np.ones(299, bool)}, "300 row numbers"),
        ({"mask": np.arange(300)}, "one bool"),
    ]:
        with pytest.raises(InputError, match=cause):
            index.search(**{"query": VECTORS[0]} | arguments)
    assert len(index.search(VECTORS[0], np.int8(3), 10**30, mask=[True] * 300)[0]) == 3


def test_what_is_no_index_is_named(tmp_path):
    np.save(tmp_path / "v.npy", VECTORS)
    (tmp_path / "empty.rsr").touch()
    for name, error, cause in [
        ("missing.rsr", NotFoundError, "no index"),
        ("v.npy", FormatError, "not an rsretrieval index"),
        ("empty.rsr", FormatError, "empty"),
        (".", FormatError, "not a file"),
    ]:
        with pytest.raises(error, match=cause):
            EdgeANN.open(tmp_path / name)
    with pytest.raises(StorageError, match="folder"):
        EdgeANN.build(VECTORS, tmp_path, layout="forest")


def test_a_closed_index_says_so(build):
    with build(VECTORS) as index:
        assert "300 rows" in repr(index)
    index.close()
    assert "closed" in repr(index)
    for call in (lambda: index.search(VECTORS[0]), lambda: index.add(VECTORS), index.info):
        with pytest.raises(UsageError, match="closed"):
            call()


def test_the_kernel_can_be_overridden(build, path, monkeypatch):
    vectors = clustered(1000, 150)
    rows, distances = build(vectors).search(vectors[:30] + 0.1, effort=1000)
    monkeypatch.setenv("RSR_KERNEL", "scalar")
    scalar = EdgeANN.open(path)
    assert scalar.info()["kernel"] == "scalar"
    found = scalar.search(vectors[:30] + 0.1, effort=1000)
    np.testing.assert_array_equal(found[0], rows)
    np.testing.assert_allclose(found[1], distances, rtol=1e-4)
    monkeypatch.setenv("RSR_KERNEL", "mmx")
    with pytest.raises(UsageError, match="RSR_KERNEL"):
        EdgeANN.open(path)
