"""The extraction job: from a source to a features folder, resumable and incremental."""

import logging
import os
import time
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from rsretrieval._errors import InputError, StorageError, UsageError, require
from rsretrieval._progress import Progress
from rsretrieval._text import counted
from rsretrieval.datasets import Dataset, open_dataset
from rsretrieval.datasets.scene import scene_exists
from rsretrieval.features._folder._folder_writer import Writer, stored_provenance, writing
from rsretrieval.features._folder._inventory import GONE, UNREACHABLE, Inventory
from rsretrieval.features._folder._ledger import Shard
from rsretrieval.features._folder._parts import PartFormat
from rsretrieval.features._folder._reconcile import Reconciliation, require_same_source
from rsretrieval.features._folder._skip_report import Report, reporting
from rsretrieval.features._provenance import Provenance
from rsretrieval.features._ray import embed_on_ray, ray_session
from rsretrieval.features._samples import sample_pixels
from rsretrieval.features.encoders import BoundEncoder, Encoder, Model, load_encoder
from rsretrieval.features.extraction import Embedded, SkippedScene, embed_batches, thread_count

logger = logging.getLogger(__name__)

_SENTINELS = 8


@dataclass(frozen=True, kw_only=True)
class EmbedSummary:
    """What a call of `embed` did. With shards, the counts are those of the one shard."""

    output: Path
    encoder: str
    scenes: int
    """Rows in the folder: `embedded` plus `unchanged`."""
    embedded: int
    unchanged: int
    """Rows whose embedding was kept. Their labels and attributes are up to date."""
    removed: int
    empty: int
    bad: int
    report: Path | None
    """The CSV file that lists the empty and the bad scenes, if there are any."""
    finished: bool
    """False while other shards have yet to finish."""
    seconds: float


def embed(
    source: str | os.PathLike[str] | Dataset,
    output: str | os.PathLike[str],
    *,
    model: str | Encoder | Model | None = None,
    weights: str | os.PathLike[str] | None = None,
    strict: bool = False,
    shard: tuple[int, int] | None = None,
    ray: bool | str = False,
    threads: int | None = None,
    progress: bool = True,
    **dataset_options: Any,
) -> EmbedSummary:
    """Write the embeddings of a source's scenes to the folder `output`, as Parquet.

    Called again, it goes on where it stopped, embeds new and changed files, and drops deleted ones.

    source: what `open_dataset` takes (with its options, as further keywords), or what it returns.
    model, weights: as for `load_encoder`, whose result may be given as `model`.
    strict: stop at the first bad scene instead of listing it in the report.
    shard: (I, N) does the I-th of N shares. The N jobs may run at once on one output.
    ray: True or a cluster's address runs the encoder on Ray Data.
    threads: the number of threads that decode images, in each Ray actor if there are any.
    progress: show progress on stderr.
    """
    started = time.monotonic()
    folder, share = Path(os.path.abspath(output)), Shard.checked(shard)  # noqa: PTH100
    thread_count(threads)
    if ray:
        require("ray.data", "ray")
    dataset = _as_dataset(source, dataset_options)
    unlisted = [SkippedScene("", *skipped) for skipped in dataset.skipped]
    if strict and unlisted:
        raise unlisted[0].as_error()
    stored = stored_provenance(folder)
    encoder, form = _set_up(dataset, load_encoder(model, weights=weights), stored, folder)
    inventory = Inventory(dataset, progress=progress)
    require_same_source(folder, dataset, inventory, form)

    with ExitStack() as stack:
        if ray:
            stack.enter_context(ray_session(ray))
        writer = stack.enter_context(writing(folder, form, inventory, share))
        with reporting(folder, share) as report:
            for skipped in unlisted if share.number == 0 else ():
                report.add(skipped)
            plan = Reconciliation(folder, dataset, inventory, form, share)
            plan.run()
            pending, sentinels = int(plan.pending.sum()), _sentinels(dataset, inventory)
            if plan.kept and pending:
                logger.info("Kept %s; %s to go.", counted(plan.kept, "scene"), f"{pending:,}")
            if ray:
                batches = embed_on_ray(dataset, plan.pending, encoder, threads, sentinels)
            else:
                scenes = compress(dataset, plan.pending)
                batches = embed_batches(scenes, encoder, dataset.read_options, threads=threads)
            with closing(batches), Progress("Embedding", pending, show=progress) as bar:
                _store(batches, writer, report, bar, strict, sentinels)
        rows = plan.kept + writer.written
        if not rows and share.total == 1:
            raise InputError(f"No scene of the source could be embedded. See {report.path}")
        ledger = writer.finish(rows)
    if share.number not in ledger.finished:
        logger.warning("The source changed while this shard ran. Run it again.")
    return EmbedSummary(
        output=folder,
        encoder=encoder.name,
        scenes=rows,
        embedded=writer.written,
        unchanged=plan.kept,
        removed=plan.removed,
        empty=report.empty,
        bad=report.bad,
        report=report.path,
        finished=not ledger.missing,
        seconds=time.monotonic() - started,
    )


def _as_dataset(source: str | os.PathLike[str] | Dataset, options: dict[str, Any]) -> Dataset:
    if not isinstance(source, Dataset):
        return open_dataset(source, **options)
    if given := [name for name, value in options.items() if value is not None]:
        raise UsageError(f"The dataset is already open. Give {', '.join(given)} to open_dataset.")
    return source


def _set_up(
    dataset: Dataset, model: Model, stored: Provenance | None, folder: Path
) -> tuple[BoundEncoder, PartFormat]:
    def provenance(spec: dict[str, Any]) -> Provenance:
        options = dataset.read_options.to_json()
        return Provenance(spec, options, dict(dataset.settings), str(dataset.root))

    if stored:  # Other bands or units would fail below, with a less helpful message.
        stored.require_same(provenance(stored.encoder), folder)
    encoder = model.bind(sample_pixels(dataset, model.max_side), stored.encoder if stored else None)
    form = PartFormat(provenance(encoder.spec), encoder.dimension, dataset.attribute_schema)
    if stored:
        stored.require_same(form.provenance, folder)
    return encoder, form


def _sentinels(dataset: Dataset, inventory: Inventory) -> list[str]:
    """A few files that were there at the start. If all are missing, so is the source."""
    present = np.flatnonzero(~np.isin(inventory.stamps[:, 0], (GONE, UNREACHABLE)))
    chosen = present[:: max(len(present) // _SENTINELS, 1)]
    return [dataset[position].path for position in chosen.tolist()]


def _store(
    batches: Iterable[Embedded],
    writer: Writer,
    report: Report,
    bar: Progress,
    strict: bool,
    sentinels: list[str],
) -> None:
    for batch in batches:
        writer.add(batch.scenes, batch.vectors)
        if batch.skipped and not any(map(scene_exists, sentinels)):
            raise StorageError(
                f"The source has vanished, {batch.skipped[0].path} included. "
                "Mount it again and run the same command, which goes on from here."
            )
        for skipped in batch.skipped:
            if strict and not skipped.empty:
                raise skipped.as_error()
            report.add(skipped)
        bar.advance(len(batch.scenes) + len(batch.skipped))
    writer.commit()
