import logging
import threading

import numpy as np
import pytest

from rsretrieval import _atomic
from rsretrieval._errors import InputError, StorageError, UsageError
from rsretrieval.index import EdgeANN
from rsretrieval.index._build_options import BuildOptions
from rsretrieval.index.store import Attachment, Editor, Streamed, build_index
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
        assert caplog.text.count("Compact") == 1
        index.add(VECTORS[0])
        assert caplog.text.count("Compact") == 1
        index.add(VECTORS[:1000])
        assert caplog.text.count("Compact") == 2


def test_attached_records_are_committed_with_the_rows(layout, path):
    records = Attachment({"n": 1}, {"a": b"one", "b": np.arange(4), "c": b"three"})
    build_index(VECTORS[:50], path, BuildOptions.checked(layout=layout), records)
    index = EdgeANN.open(path)
    with pytest.raises(UsageError, match=r"Catalog\.add"):
        index.add(VECTORS[50])
    with index._edit() as edit:
        edit.append(
            VECTORS[50], [0], Attachment({"n": 2}, {"a": Streamed(3, [b"t", b"wo"]), "c": None})
        )
    index.compact()
    snapshot = EdgeANN.open(path)._snapshot()
    assert snapshot.attached_meta == {"n": 2}
    assert sorted(snapshot.attached_names) == ["a", "b"]
    assert snapshot.attached("a", np.uint8).tobytes() == b"two"
    assert snapshot.attached("b", np.int64).tolist() == [0, 1, 2, 3]
    assert np.flatnonzero(snapshot.live_rows()).tolist() == list(range(1, 51))


@pytest.fixture
def no_syncs(monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)


def test_single_adds_grow_the_file_in_proportion(path, no_syncs):
    vectors = np.random.default_rng(0).normal(size=(520, 768)).astype(np.float32)
    options, padding = BuildOptions.checked(metric="cosine"), {"long": "x" * 3000}
    build_index(vectors[:20], path, options, Attachment(padding, {"kept": b"whole"}))
    index, early, start = EdgeANN.open(path), EdgeANN.open(path), path.stat().st_size
    for row in range(20, 520):
        with index._edit() as edit:
            gone = [row - 10] if row % 50 == 0 else None
            assert edit.append(vectors[row] * (row != 77), gone, Attachment(padding, {})) == row
        assert path.stat().st_size < 300_000 + 1.4 * (start + vectors[20:row].nbytes)
    assert path.stat().st_size < 3e6 and len(early) == 20
    early.remove([0])  # a copy of the file is not a rebuild
    early.verify()
    rows = np.setdiff1d(np.arange(1, 520), [77, *range(40, 520, 50)])
    np.testing.assert_array_equal(early.search(vectors[rows], 1)[0].ravel(), rows)
    assert len(early) == len(rows) + 1 and not early.vectors(77).any()
    assert early._snapshot().attached("kept", np.uint8).tobytes() == b"whole"


@pytest.mark.parametrize("fault", ["damage", "no room"])
def test_an_update_stands_if_the_file_cannot_be_copied(path, fault, monkeypatch, caplog):
    sections = {"kept": bytes(100_000), "replaced": bytes(400_000)}
    build_index(VECTORS[:50], path, BuildOptions.checked(), Attachment({}, sections))
    index = EdgeANN.open(path)
    if fault == "damage":
        with path.open("r+b") as file:
            file.seek(index._snapshot().file.sections["records/kept"].offset)
            file.write(b"!")
    else:
        monkeypatch.setattr("pathlib.Path.replace", lambda *_: open("/dev/null/x"))  # noqa: PTH123, SIM115
    with index._edit() as edit:
        edit.append(VECTORS[50], None, Attachment({}, {"replaced": None}))
    assert len(index) == len(EdgeANN.open(path)) == 51 and path.stat().st_size > 500_000
    assert list(path.parent.iterdir()) == [path]
    assert ("records/kept" in caplog.text) == (fault == "damage")


@pytest.mark.parametrize("moment", ["before it reads the new file", "before it keeps the state"])
def test_a_row_removed_just_as_a_compaction_ends_stays_removed(build, moment, monkeypatch):
    index = build(VECTORS[:50])
    remover = threading.Thread(target=index.remove, args=([7],))

    def then_remove(function):
        def call(*args, **kwargs):
            function(*args, **kwargs)
            if remover.ident is None:
                remover.start()
                remover.join(0.3)

        return call

    if moment == "before it reads the new file":
        monkeypatch.setattr(_atomic, "release", then_remove(_atomic.release))
    else:
        monkeypatch.setattr(Editor, "compact", then_remove(Editor.compact))
    index.compact()
    remover.join()
    assert len(index) == 49 and 7 not in index.search(VECTORS[7])[0]


def test_a_build_warns_of_the_updates_that_it_discards(build, caplog):
    for compacted in (False, True):
        index = build(VECTORS[:50])
        caplog.clear()
        index.compact()
        index = build(VECTORS[:50])
        assert not caplog.text
        index.add(VECTORS[50:53])
        index.remove([1, 51])
        if compacted:
            index.compact()
        build(VECTORS[:50])
        assert "3 added and 2 removed" in caplog.text


def test_a_compaction_warns_when_it_passes_max_size(build, caplog):
    index = build(VECTORS[:500], max_size=100_000)
    index.compact()
    assert "max_size" not in caplog.text
    index.add(VECTORS[500:3000])
    index.compact()
    assert "more than the max_size of 100,000" in caplog.text
