"""The pipeline, the report of skipped scenes, progress, and the ways to start a job."""

import csv
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

from rsretrieval import RSRetrievalError, _progress
from rsretrieval.cli import main
from rsretrieval.datasets import open_dataset
from rsretrieval.features import load_encoder
from rsretrieval.features._samples import sample_pixels
from rsretrieval.features.embeddings import open_features
from rsretrieval.features.extraction import embed_batches
from support.jobs import Colour, collection, paint, run, stored
from support.pixel_files import noise, write_raster
from support.product_files import hls


def report_rows(summary):
    with summary.report.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_bad_and_empty_scenes_are_counted_and_listed_until_they_are_mended(source, output):
    colours = collection(source, 6)
    (source / "=sum(é).png").write_text("not an image")
    (source / "link.png").symlink_to("nowhere.png")
    write_raster(source / "sea.tif", np.zeros((3, 8, 8), "uint8"), nodata=0)
    summary = run(source, output)
    assert (summary.bad, summary.empty, summary.finished) == (2, 1, True)
    assert stored(output) == colours
    assert summary.report == output.with_name("features.skipped.csv")
    rows = report_rows(summary)
    assert [(row["id"], Path(row["path"]).name, row["problem"]) for row in rows] == [
        ("", "link.png", "bad"),
        ("'=sum(é).png", "=sum(é).png", "bad"),
        ("sea.tif", "sea.tif", "empty"),
    ]
    assert all(row["reason"] for row in rows)

    paint(source / "=sum(é).png", (1, 2, 3))
    for name in ("link.png", "sea.tif"):
        (source / name).unlink()
    assert run(source, output).report is None
    assert not summary.report.exists()


def test_the_log_names_a_bad_file_once_however_many_tiles_it_has(source, output, caplog):
    collection(source, 60)
    for name in ("x.tif", "y.tif"):
        write_raster(source / name, noise(7, 8, 48, dtype="float32"))
    assert run(source, output, tile=8).bad == 12
    assert (caplog.text.count("x.tif"), caplog.text.count("y.tif")) == (1, 1)


def test_samples_are_read_from_the_top_of_an_image_down(source):
    rows = np.repeat(np.arange(100, dtype="uint8"), 8)
    path = write_raster(source / "tall.tif", np.tile(rows[:, None], (3, 1, 8)))
    seen = [pixels.data[0, 0, 0] for pixels in sample_pixels(open_dataset(path, tile=8), None)]
    assert seen == sorted(set(seen))
    assert (len(seen), seen[0]) == (32, 0)
    assert seen[-1] > 90


def test_each_shard_keeps_its_own_report(source, output, tmp_path):
    collection(source, 3)
    for number in range(12):
        (source / f"bad{number}.png").write_text("no")
    summaries = [run(source, output, shard=(number, 2)) for number in range(2)]
    assert sum(len(report_rows(summary)) for summary in summaries) == 12
    run(source, output)
    assert [path.name for path in tmp_path.glob("*.csv")] == ["features.skipped.csv"]


def test_strict_stops_at_the_first_bad_file_but_not_at_an_empty_tile(source, output):
    collection(source, 30)
    write_raster(source / "a" / "0.tif", np.zeros((3, 8, 8), "uint8"), nodata=0)
    for name in ("b/0013.png", "c/0014.png"):
        (source / name).write_text("no")
    with pytest.raises(RSRetrievalError, match=r"b/0013\.png"):
        run(source, output, strict=True)
    assert 14 <= len(stored(output)) < 20
    with pytest.raises(RSRetrievalError, match="unfinished"):
        open_features(output)


def test_a_source_with_nothing_readable_gives_the_cause_and_no_output(source, output):
    source.mkdir()
    (source / "a.png").write_text("no")
    with pytest.raises(RSRetrievalError, match=r"No scene .* can be embedded.*a\.png"):
        run(source, output)
    assert not output.exists()


def test_a_scene_of_other_bands_is_skipped(source, output):
    collection(source, 5)
    write_raster(source / "odd.tif", noise(7, dtype="float32"))
    assert [row["id"] for row in report_rows(run(source, output))] == ["odd.tif"]


def test_decoding_runs_ahead_of_the_encoder_but_not_far(source, output):
    collection(source, 80)
    decoded, leads = threading.Semaphore(0), []

    class Watching(Colour):
        prepared = 0

        def prepare(self, pixels):
            self.prepared += 1
            decoded.release()
            return super().prepare(pixels)

        def encode(self, batch):
            if not self.batches:  # The second batch must arrive while the first is held up.
                assert all(decoded.acquire(timeout=60) for _ in range(8))
            leads.append(self.prepared - self.scenes)
            return super().encode(batch)

    run(source, output, model=Watching(), threads=2)
    assert max(leads) <= 12
    assert not [t for t in threading.enumerate() if t.name.startswith("rsretrieval")]


def test_batches_keep_the_order_and_list_what_they_skip(source):
    colours = collection(source, 10)
    (source / "b/0001.png").write_text("no")
    del colours["b/0001.png"]
    dataset = open_dataset(source)
    encoder = load_encoder(Colour()).bind(sample_pixels(dataset, None))
    batches = list(embed_batches(dataset, encoder, dataset.read_options))
    assert [scene.id for batch in batches for scene in batch.scenes] == sorted(colours)
    vectors = [vector for batch in batches for vector in batch.vectors.tolist()]
    assert vectors == [colours[name] for name in sorted(colours)]
    assert [skipped.id for batch in batches for skipped in batch.skipped] == ["b/0001.png"]
    assert not list(embed_batches([], encoder, dataset.read_options))


def test_progress_in_a_log_is_a_few_plain_lines(monkeypatch, capsys):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(_progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with _progress.Progress("Quick", 3) as progress:
        progress.advance(3)
    with _progress.Progress("Embedding", 1200) as progress:
        for _ in range(600):
            clock.now += 1
            progress.advance(2)
    lines = capsys.readouterr().err.split("\n")[:-1]
    assert lines[0] == "Embedding: 10/1,200 scenes (0%), 2.0 scenes/s, 0:09:55 left"
    assert lines[-1] == "Embedding: 1,200/1,200 scenes (100%), 2.0 scenes/s, took 0:10:00"
    assert 10 <= len(lines) <= 15


def test_progress_on_a_terminal_is_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with _progress.Progress("Embedding", 4) as progress:
        progress.advance(4)
    assert "\rEmbedding: 100%" in capsys.readouterr().err


def test_the_command(source, output, tmp_path):
    colours = collection(source, 9)
    config = tmp_path / "job.toml"
    config.write_text('source = "images"\nfeatures = "features"\nmodel = "builtin"\nray = false')

    def invoke(*arguments):
        return CliRunner().invoke(main, ["embed", "--config", str(config), *arguments])

    assert "other shards have yet to finish" in invoke("--shard", "1/2").stdout
    assert invoke("--shard", "2/2").exit_code == 0
    assert stored(output).keys() == colours.keys()
    (source / "bad.png").write_text("no")
    result = invoke()
    assert "9 unchanged, 1 skipped" in result.stdout
    assert "features.skipped.csv" in result.stderr
    result = invoke("--strict")
    assert (result.exit_code, result.stderr.count("bad.png")) == (1, 1)
    assert [invoke("--shard", text).exit_code for text in ("3/2", "1", "0/0", "-1/2")] == [2] * 4


def test_the_example_script(source, output):
    colours = collection(source, 4)
    script = Path(__file__).parents[2] / "features" / "extract.py"
    command = [sys.executable, script, source, "-o", output, "--model", "builtin"]
    assert "4 scenes" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert stored(output).keys() == colours.keys()


def test_a_sister_sensor_that_the_samples_miss_still_settles_the_bands(source, output):
    hls(source / "a", "S30")
    hls(source / "b", "L30")
    dataset = open_dataset(source, tile=8, stride=1)
    first_of_landsat = [scene.id for scene in dataset].index(
        next(scene.id for scene in dataset if ".L30." in scene.id)
    )
    assert first_of_landsat > 64
    run(dataset[: first_of_landsat + 1], output)
    assert "rededge1" not in open_features(output).provenance.encoder["bands"]
