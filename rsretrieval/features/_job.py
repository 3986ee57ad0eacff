"""The extraction job: from a source to a features folder, resumable and incremental."""

import logging
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from rsretrieval._errors import InputError, StorageError, UsageError, require
from rsretrieval._isolation import start_helper
from rsretrieval._memory import return_freed_memory
from rsretrieval._progress import Progress
from rsretrieval._text import counted
from rsretrieval.datasets import Dataset, Pixels, open_dataset
from rsretrieval.datasets.pixels import ReadOptions
from rsretrieval.datasets.scene import scene_exists
from rsretrieval.features._folder._compatibility import Comparison
from rsretrieval.features._folder._folder_writer import Writer, stored_provenance, writing
from rsretrieval.features._folder._inventory import GONE, UNREACHABLE, Inventory
from rsretrieval.features._folder._ledger import Shard
from rsretrieval.features._folder._parts import PartFormat
from rsretrieval.features._folder._reconcile import Reconciliation
from rsretrieval.features._folder._skip_report import Report, reporting
from rsretrieval.features._imported._vector_rasters import ALPHAEARTH_BANDS
from rsretrieval.features._provenance import Provenance
from rsretrieval.features._ray import embed_on_ray, ray_session
from rsretrieval.features._samples import sample_pixels
from rsretrieval.features.encoders import (
    Encoder,
    Model,
    Spec,
    load_encoder,
    model_of_spec,
    spec_differences,
)
from rsretrieval.features.extraction import (
    Embedded,
    SceneReader,
    SkippedScene,
    embed_batches,
    thread_count,
)

logger = logging.getLogger(__name__)

_SENTINELS = 8


@dataclass(frozen=True, kw_only=True)
class EmbedSummary:
    """What a call of `embed` did. With shards, the counts are those of the one shard.

    Attributes:
        output: The features folder.
        encoder: The encoder's name.
        scenes: The rows in the folder, which are `embedded` plus `unchanged`.
        embedded: The scenes that this call embedded.
        unchanged: The rows whose embedding was kept. Their labels and attributes are up to date.
        removed: The rows that were dropped because their scene is no longer in the source.
        empty: The scenes that were skipped because they are mostly nodata.
        bad: The scenes that were skipped because they could not be read or have other bands.
        report: The CSV file that lists the empty and the bad scenes, if there are any.
        finished: False while other shards have yet to finish.
        seconds: How long the call took.
    """

    output: Path
    encoder: str
    scenes: int
    embedded: int
    unchanged: int
    removed: int
    empty: int
    bad: int
    report: Path | None
    finished: bool
    seconds: float


def embed(
    source: str | os.PathLike[str] | Dataset,
    output: str | os.PathLike[str],
    *,
    model: str | Encoder | Model | None = None,
    weights: str | os.PathLike[str] | None = None,
    input_size: int | None = None,
    rgb_recipe: str | None = None,
    device: str | None = None,
    strict: bool = False,
    full_check: bool = False,
    shard: tuple[int, int] | None = None,
    ray: bool | str = False,
    threads: int | None = None,
    progress: bool = True,
    **dataset_options: Any,
) -> EmbedSummary:
    """Write the embeddings of a source's scenes to a folder of Parquet files.

    Called again, it goes on where it stopped, embeds new and changed files, and drops deleted ones.

    Args:
        source: Anything that `open_dataset` takes, or the `Dataset` that it returns.
        output: The features folder to write or to bring up to date.
        model: An encoder's name, an encoder of your own, or the result of `load_encoder`. Without
            it an existing folder keeps its encoder, and a new one gets the default.
        weights: As for `load_encoder`.
        input_size: As for `load_encoder`.
        rgb_recipe: As for `load_encoder`.
        device: As for `load_encoder`. On Ray, "cpu" leaves the cluster's GPUs alone.
        strict: Stop at the first bad scene instead of listing it in the report.
        full_check: Compare every file with its stored checksum, even if its size and modification
            time are unchanged.
        shard: (I, N) embeds the I-th of N shares. The N jobs may run at once on one output.
        ray: True, or a cluster's address, runs the encoder on Ray Data.
        threads: The number of threads that decode images, in each Ray actor if there are any.
        progress: Show progress on stderr.
        **dataset_options: The options of `open_dataset`.

    Returns:
        The counts of what was embedded, kept, removed and skipped.

    Raises:
        InputError: The folder was made with other settings, or no scene could be embedded.
        StorageError: The folder cannot be written, or another job is writing it.
    """
    started = time.monotonic()
    folder, share = Path(os.path.abspath(output)), Shard.checked(shard)  # noqa: PTH100
    pace: dict[str, Any] = {"threads": thread_count(threads), "progress": progress}
    if ray:
        require("ray.data", "ray")
    start_helper()
    dataset = _as_dataset(source, dataset_options)
    unlisted = [SkippedScene("", *skipped) for skipped in dataset.skipped]
    if strict and unlisted:
        raise unlisted[0].as_error()
    stored = stored_provenance(folder)
    if stored:
        dataset = _with_stored_scope(dataset, stored)
    tuning: dict[str, Any] = {
        "weights": weights,
        "input_size": input_size,
        "rgb_recipe": rgb_recipe,
        "device": device,
    }
    if stored and model is None:
        loaded = model_of_spec(stored.encoder, **tuning)
    else:
        loaded = load_encoder(model, **tuning)
    binding = _Binding(dataset, loaded, stored, folder)
    return_freed_memory()  # that of the sample scenes
    if [band.upper() for band in binding.encoder.spec["bands"]] == list(ALPHAEARTH_BANDS):
        logger.warning(
            "These rasters are AlphaEarth embeddings, and are now being embedded as if they were "
            "imagery. To search by their own vectors, give them to `rsretrieval index` instead."
        )
    inventory = Inventory(dataset, progress=progress)
    comparison = Comparison(folder, dataset, inventory, binding.agree, **pace)
    obsolete = comparison.parts if binding.starts_afresh(comparison) else []

    with ExitStack() as stack:
        if ray:
            stack.enter_context(ray_session(ray))
        writer = stack.enter_context(writing(folder, inventory, share, binding.agree, obsolete))
        encoder = binding.encoder
        comparison.explain()
        reconciliation = partial(
            Reconciliation,
            folder=folder,
            dataset=dataset,
            inventory=inventory,
            form=writer.form,
            shard=share,
            read_differently=comparison.read_differently,
            **pace,
        )
        with reporting(folder, share) as report:
            for skipped in unlisted if share.number == 0 else ():
                report.add(skipped)
            plan = reconciliation(full_check=full_check)
            plan.run()
            pending, sentinels = int(plan.pending.sum()), _sentinels(dataset, inventory)
            _explain(plan, pending)
            if ray:
                batches = embed_on_ray(dataset, plan.pending, encoder, device, threads, sentinels)
            else:
                reader = SceneReader(dataset.read_options, encoder.max_side, checksums=True)
                batches = embed_batches(
                    compress(dataset, plan.pending), encoder, reader, threads=threads
                )
            with closing(batches), Progress("Embedding", pending, show=progress) as bar:
                _store(batches, writer, report, bar, strict, sentinels)
        rows = plan.kept + writer.written
        if not rows and share.total == 1:
            raise InputError(f"No scene of the source could be embedded. See {report.path}")
        if plan.parts_of_version_1 and (writer.written or plan.parts_rewritten):
            reconciliation(upgrade=True).run()  # All parts must have the same columns.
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


def _with_stored_scope(dataset: Dataset, stored: Provenance) -> Dataset:
    """Options stay with the kinds of file that they were first given for, as the source grows."""
    options, earlier = dataset.read_options, ReadOptions.from_json(stored.read_options)
    if options.given() != earlier.given() or not earlier.meant_for:
        return dataset
    return replace(dataset, read_options=replace(options, meant_for=earlier.meant_for))


class _Binding:
    """A job's encoder. What it has measured on a collection stays fixed for the folder's life."""

    def __init__(
        self, dataset: Dataset, model: Model, stored: Provenance | None, folder: Path
    ) -> None:
        self._dataset, self._model, self._folder = dataset, model, folder
        if stored:  # Other bands or units would fail below, with a less helpful message.
            stored.require_same(self._provenance(stored.encoder), folder)
        self.encoder = model.bind(self._samples(), stored.encoder if stored else None)
        self._is_own = stored is None  # whether this job did the measuring
        self.agree(stored)

    @property
    def form(self) -> PartFormat:
        provenance = self._provenance(self.encoder.spec)
        return PartFormat(provenance, self.encoder.dimension, self._dataset.attribute_schema)

    def starts_afresh(self, comparison: Comparison) -> bool:
        """Bind anew if the encoder was bound to pixels that are now read in another way."""
        pixels_differ = bool(comparison.read_differently.any())
        if not (pixels_differ or comparison.no_longer_scenes):
            return False
        old, fresh = self.encoder.spec, self._model.bind(self._samples(), None)
        imagery_differs = any(old[key] != fresh.spec[key] for key in ("bands", "units"))
        differences = spec_differences(fresh.spec, old)
        if not (imagery_differs or (pixels_differ and differences)):
            return False
        logger.warning(
            "All scenes are embedded again, as this release reads the imagery differently (%s).",
            "; ".join(differences),
        )
        self.encoder, self._is_own = fresh, True
        return True

    def agree(self, settled: Provenance | None) -> PartFormat:
        """Refuse a folder of other settings, but take the measurements of a shard that came first.

        That shard may have run on another processor, whose results differ in the last bits.
        """
        if settled is not None:
            theirs, ours = settled.encoder, self.encoder.spec
            if self._is_own and all(theirs[key] == ours[key] for key in ("kind", "name")):
                settled.require_same(self._provenance(theirs), self._folder)
                self.encoder, self._is_own = self._model.bind([], theirs), False
            settled.require_same(self.form.provenance, self._folder)
        return self.form

    def _samples(self) -> Iterator[Pixels]:
        return sample_pixels(self._dataset, self._model.max_side, self._model.sample_size)

    def _provenance(self, spec: Spec) -> Provenance:
        dataset = self._dataset
        options = dataset.read_options.to_json()
        return Provenance(spec, options, dict(dataset.settings), str(dataset.root))


def _explain(plan: Reconciliation, pending: int) -> None:
    if plan.unreachable:
        kept = counted(plan.unreachable, "stored scene")
        logger.warning("Kept %s whose files cannot be reached now.", kept)
    if plan.unverifiable:
        logger.warning(
            "Embedding %s again for the full check, since no checksum is stored for them.",
            counted(plan.unverifiable, "scene"),
        )
    if plan.kept and pending:
        logger.info("Kept %s; %s to go.", counted(plan.kept, "scene"), f"{pending:,}")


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
        writer.add(batch)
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
