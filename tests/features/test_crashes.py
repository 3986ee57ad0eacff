"""Files that crash their decoder, and the helper process in which they do so."""

import csv
import logging
import operator
import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import rasterio

from rsretrieval import Catalog, InputError
from rsretrieval._isolation import isolated, start_helper
from rsretrieval.datasets import open_dataset
from support.jobs import Colour, collection, crashing_site, paint, python, run, stored, wait_for
from support.pixel_files import noise, write_raster


@pytest.fixture
def crashes(tmp_path, monkeypatch):
    """Makes new processes die of files named `fatal*`. Gives a file with a line for each death."""
    monkeypatch.setenv("PYTHONPATH", crashing_site(tmp_path / "site"))
    return tmp_path / "site/deaths"


def test_a_file_that_crashes_its_decoder_is_reported_and_the_job_goes_on(source, output, crashes):
    colours = collection(source, 12)
    paint(source / "b/fatal.png", (1, 2, 3))
    summary = run(source, output, threads=2)
    assert (summary.bad, summary.finished, stored(output)) == (1, True, colours)
    with summary.report.open(newline="") as file:
        (row,) = csv.DictReader(file)
    assert row["id"] == "b/fatal.png"
    assert "crashed its decoder (Segmentation fault" in row["reason"]
    assert len(crashes.read_text()) <= 4  # twice as a sample, and twice in its turn

    (source / "b/fatal.png").unlink()
    paint(source / "new/fatal.png", (1, 2, 3))
    paint(source / "new/good.png", (4, 5, 6))
    Catalog.build(output, output.with_suffix(".rsr")).close()
    with Catalog.open(output.with_suffix(".rsr"), encoder=Colour()) as catalog:
        added = catalog.add(source / "new")
    assert (added.added, added.skipped) == (1, 1)


def test_the_tiles_of_such_a_file_are_not_all_tried(source, output, request):
    collection(source, 1)
    write_raster(source / "fatal.tif", noise(3, 8, 800))
    dataset = open_dataset(source, tile=8)
    crashes = request.getfixturevalue("crashes")
    summary = run(dataset, output, threads=1)
    assert (summary.embedded, summary.bad) == (1, 100)
    assert len(crashes.read_text()) <= 12


def test_results_errors_logs_and_warnings_come_back(caplog):
    start_helper()
    assert isolated(os.getpid) != os.getpid()
    large = isolated(np.arange, 2_000_001)
    assert large.flags.writeable
    np.testing.assert_array_equal(large, np.arange(2_000_001))
    with pytest.raises(ZeroDivisionError):
        isolated(operator.truediv, 1, 0)
    with pytest.warns(UserWarning, match="careful"):
        isolated(warnings.warn, "careful")
    isolated(logging.getLogger("rsretrieval.datasets").warning, "100% odd")
    assert caplog.messages == ["100% odd"]


def test_a_helper_that_was_killed_by_chance_costs_no_result():
    os.kill(isolated(os.getpid), signal.SIGKILL)
    assert isolated(abs, -2) == 2
    with pytest.raises(InputError, match="exit status 3"):
        isolated(os._exit, 3)


def test_the_helper_has_the_callers_gdal_options():
    with rasterio.Env(GDAL_NUM_THREADS=3):
        start_helper()
        assert isolated(os.getenv, "GDAL_NUM_THREADS") == "3"


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_helper_ends_with_a_job_that_is_killed():
    program = (
        "import os; from rsretrieval._isolation import isolated\n"
        "print(isolated(os.getpid), flush=True); os.kill(os.getpid(), 9)"
    )
    status = Path(f"/proc/{int(python(program, stdout=subprocess.PIPE).communicate()[0])}/status")

    def has_ended():
        try:
            return "zombie" in status.read_text()
        except OSError:
            return True

    wait_for(has_ended)


def test_decoding_stays_in_this_process_if_asked(monkeypatch):
    monkeypatch.setenv("RSR_ISOLATE", "0")
    start_helper()
    assert isolated(os.getpid) == os.getpid()
