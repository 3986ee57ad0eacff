"""Keeps the chosen splits and years of a listing."""

from collections.abc import Callable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from rsretrieval._errors import InputError
from rsretrieval.datasets._layouts.common import split_name


def select(listing: pa.Table, splits: Sequence[str], years: Sequence[int]) -> pa.Table:
    if splits:
        if "split" not in listing.column_names:
            raise InputError(
                "--splits needs a split for each scene, and this source has none. Give a manifest "
                "with a split column, or split folders with --dataset millionaid, hiucd or gun."
            )
        listing = _keep(listing, listing["split"], splits, "split", _one_spelling)
    if years:
        listing = _keep(listing, _years(listing), [str(year) for year in years], "year", str)
    return listing


def _one_spelling(split: str) -> str:
    return split_name(split) or split.lower()


def _years(listing: pa.Table) -> pa.ChunkedArray:
    if "year" in listing.column_names:
        return listing["year"]
    if "date" in listing.column_names:
        return pc.year(listing["date"])
    raise InputError(
        "--years needs a year for each scene, and this source has none. Give a manifest with a "
        "year or date column, or --dataset hiucd."
    )


def _keep(
    listing: pa.Table,
    values: pa.ChunkedArray,
    wanted: Sequence[str],
    noun: str,
    spell: Callable[[str], str],
) -> pa.Table:
    texts = values.cast(pa.string())
    known = sorted(pc.unique(texts.drop_null()).to_pylist())
    for name in wanted:
        if spell(name) not in map(spell, known):
            raise InputError(
                f"No scene has the {noun} {name}. Choose from: {', '.join(known) or 'none'}."
            )
    chosen = [name for name in known if spell(name) in map(spell, wanted)]
    return listing.filter(pc.is_in(texts, pa.array(chosen)))
