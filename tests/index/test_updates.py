import logging

import numpy as np
import pytest

from rsretrieval._errors import InputError, StorageError, UsageError
from rsretrieval.index import EdgeANN
from rsretrieval.index._build_options import BuildOptions
from rsretrieval.index.store import Attachment, build_index
from support.vectors import assert_well_formed, clustered, recall_of

VECTORS, QUERIES = clustered(6000), clustered(300, seed=1)


def test_row_numbers_last_through_every_change(build, path):
    index = build(VECTORS[:300])
    assert index.add(VECTORS[300:400]).tolist() == list(range(300, 400))
    gone = [0, 1, 150, 299, 300, 399]
    index.remove(gone)
    live = np.setdiff1d(np.arange(400), gone)
    for _ in ("pending", "compacted"):
        for reader in (index, EdgeANN.open(path)):
            assert len(reader) == 394
            np.testing.assert_array_equal(reader.search(VECTORS[live], 1)[0].ravel(), live)
            assert_well_formed(reader.search(VECTORS[gone], 400), 394, live)
            assert reader.search(QUERIES[0], mask=np.isin(range(400), [150, 398]))[0] == [398]
            reader.verify()
        index.compact()
    assert index.add(VECTORS[400]).tolist() == [400]
    assert index.search(VECTORS[400], 1)[0] == 400


def test_recall_after_a_fifth_more_rows_is_that_of_a_fresh_build(build, path):
    def recall(index):
        return recall_of(index.search(QUERIES)[0], VECTORS, QUERIES)

    fresh = recall(build(VECTORS, path=path.with_name("fresh.rsr")))
    index = build(VECTORS[:5000])
    index.add(VECTORS[5000:])
    assert recall(index) >= fresh - 0.02
    index.compact()
    assert recall(index) >= fresh - 0.02
    assert index.info()["added"] == 0


def test_compacting_again_and_again_does_not_wear_the_vectors(build):
    index = build(VECTORS[:1000])
    rows = np.arange(100, 1000)
    first_error = np.linalg.norm(index.vectors(rows) - VECTORS[rows])
    for turn in range(5):
        index.add(VECTORS[1000 + 20 * turn :][:20])
        index.remove(range(20 * turn, 20 * turn + 20))
        index.compact()
    assert np.linalg.norm(index.vectors(rows) - VECTORS[rows]) <= 1.01 * first_error


def test_an_emptied_index_keeps_working(build, path):
    index = build(VECTORS[:50])
    index.remove(range(50))
    for _ in ("pending", "compacted", "compacted when empty"):
        assert len(EdgeANN.open(path)) == index.info()["rows"] == 0
        assert index.search(QUERIES[:3], recall=0.9)[0].shape == (3, 0)
        index.compact()
    assert index.add(VECTORS[50:60]).tolist() == list(range(50, 60))
    assert index.search(VECTORS[55], 1)[0] == 55
    index.compact()
    assert index.search(VECTORS[55], 1)[0] == 55
    index.add(VECTORS[60])
    index.remove(range(50, 60))
    index.compact()
    assert index.search(VECTORS[55])[0].tolist() == [60]


def test_a_refused_update_changes_nothing(build, path):
    index = build(VECTORS[:50])
    index.remove({3})
    content = path.read_bytes()
    for rows, cause in [
        ([1, 3], "Row 3 .* was removed"),
        ([1, 50], "no row 50"),
        ([-1], "no row -1"),
        ([1.0], "whole numbers"),
        (np.ones(50, bool), "whole numbers"),
    ]:
        for call in (index.remove, index.vectors):
            with pytest.raises(InputError, match=cause):
                call(rows)
    with pytest.raises(InputError, match="dimension"):
        index.add(np.ones((2, 31)))
    index.remove([])
    assert index.add(VECTORS[:0]).shape == (0,)
    assert path.read_bytes() == content


def test_an_update_appends_and_leaves_the_rest_of_the_file(build, path):
    index = build(VECTORS[:2000])
    before = path.read_bytes()
    index.add(VECTORS[2000:2100])
    after = path.read_bytes()
    assert after[64 : len(before)] == before[64:]
    assert len(after) - len(before) < VECTORS[:100].nbytes + 4096


def test_many_small_updates_keep_the_table_short(build):
    index = build(VECTORS[:10])
    sections = len(index._snapshot().file.sections)
    for row in range(10, 73):
        index.add(VECTORS[row])
    assert len(index._snapshot().file.sections) == sections + 6
    np.testing.assert_array_equal(index.vectors(range(10, 73)), VECTORS[10:73])
    index.verify()


def test_open_readers_keep_their_state(build, path):
    writer = build(VECTORS[:500])
    reader = EdgeANN.open(path)
    expected = reader.search(QUERIES)
    for change in (
        lambda: writer.add(QUERIES),
        lambda: writer.remove(range(400)),
        writer.compact,
        lambda: build(VECTORS[:7, :5]),
        path.unlink,
    ):
        change()
        np.testing.assert_array_equal(reader.search(QUERIES), expected)
        reader.verify()


def test_a_writer_builds_on_what_others_wrote(build, path):
    first, second = build(VECTORS[:50]), EdgeANN.open(path)
    first.add(VECTORS[50:60])
    first.remove([0])
    first.compact()
    assert second.add(VECTORS[60]) == 60
    assert len(second) == 60


def test_a_handle_from_before_a_rebuild_cannot_change_the_new_index(build):
    stale = build(VECTORS[:50])
    build(VECTORS[50:100])
    with pytest.raises(StorageError, match="rebuilt"):
        stale.remove([3])


def test_there_is_a_hint_once_added_rows_cost_time(build, caplog):
    index = build(VECTORS[:50])
    with caplog.at_level(logging.WARNING, "rsretrieval.index.store"):
        index.add(VECTORS[:100])
        assert "Compact" not in caplog.text
        index.add(VECTORS[:1000])
        assert "Compact" in caplog.text


def test_attached_records_are_committed_with_the_rows(layout, path):
    records = Attachment({"n": 1}, {"a": b"one", "b": np.arange(4), "c": b"three"})
    build_index(VECTORS[:50], path, BuildOptions.checked(layout=layout), records)
    index = EdgeANN.open(path)
    with pytest.raises(UsageError, match=r"Catalog\.add"):
        index.add(VECTORS[50])
    with index._edit() as edit:
        edit.append(VECTORS[50], [0], Attachment({"n": 2}, {"a": b"two", "c": None}))
    index.compact()
    snapshot = EdgeANN.open(path)._snapshot()
    assert snapshot.attached_meta == {"n": 2}
    assert sorted(snapshot.attached_names) == ["a", "b"]
    assert snapshot.attached("a", np.uint8).tobytes() == b"two"
    assert snapshot.attached("b", np.int64).tolist() == [0, 1, 2, 3]
    assert np.flatnonzero(snapshot.live_rows()).tolist() == list(range(1, 51))
