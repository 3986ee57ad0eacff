import mmap
import sys

import numpy as np
import pytest

from benchmarks.common.pages import PAGE, Budget, EvictionError, FilePages, bytes_read
from benchmarks.common.process import measure

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and posix_fadvise")

PAGES = 2048


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "index file"
    path.write_bytes(np.random.default_rng(0).bytes(PAGES * PAGE))
    try:
        with FilePages(path) as pages:
            pages.evict_all()
    except EvictionError as error:
        pytest.skip(str(error))
    return path


@pytest.fixture
def mapped(path):
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as view:
        view.madvise(mmap.MADV_RANDOM)
        yield view


def touch(view, pages):
    return [view[page * PAGE] for page in pages]


def test_mapped_pages_are_evicted_and_must_be_read_again(path, mapped):
    with FilePages(path) as pages:
        first = touch(mapped, [3, 700])
        assert np.flatnonzero(pages.resident()).tolist() == [3, 700]
        pages.evict_all()
        assert not pages.resident().any()
        before = bytes_read()
        assert touch(mapped, [3, 700]) == first
        assert bytes_read() - before >= 2 * PAGE


def test_a_budget_is_kept_and_filled_and_spares_the_pages_in_constant_use(path, mapped):
    rng, hot, lost = np.random.default_rng(0), np.arange(8), 0
    with FilePages(path) as pages:
        budget = Budget(pages)
        for _ in range(100):
            touch(mapped, [*hot, *rng.choice(PAGES, 20)])
            over = budget.trim(100)
            assert pages.resident().sum() <= 100
            lost += not pages.resident()[hot].all()
        assert over
        assert pages.resident().sum() > 80
    assert lost < 10  # First in, first out would lose them some 20 times.


def test_a_file_that_was_read_in_large_pieces_is_held_to_its_budget_too(path, mapped):
    with FilePages(path) as pages:
        pages.load()
        assert pages.resident().all()
        assert Budget(pages).trim(1500)
        assert 0 < pages.resident().sum() <= 1500


def test_an_eviction_that_does_not_work_is_an_error(path):
    with FilePages(path) as pages, path.open("rb") as file:
        unknown_to_it = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
        touch(unknown_to_it, [0])
        with pytest.raises(EvictionError, match="stay in memory"):
            pages.evict_all()


def test_a_commands_memory_is_its_own_and_private_memory_leaves_out_mapped_files(path):
    ballast = np.ones(200_000_000, np.uint8)
    script = (
        "import mmap, sys, time; file = open(sys.argv[1]); own = b'x' * 40_000_000; "
        "views = [mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) for _ in range(4)]; "
        "[view[::4096] for view in views]; time.sleep(0.5); print('done')"
    )
    usage = measure([sys.executable, "-c", script, path])
    assert usage.stdout == "done\n"
    assert 40 < usage.private_mb < 55
    assert usage.private_mb + 30 < usage.peak_mb < ballast.nbytes / 1e6
