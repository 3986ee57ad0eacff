"""Small catalogs for tests: of imagery through a tiny encoder, and of tables of vectors."""

import copy
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rsretrieval import Catalog
from rsretrieval.features import embed
from rsretrieval.index.store import Attachment, IndexState, editing

both_layouts = pytest.mark.parametrize("layout", ["forest", "packed"])


def vectors(rows, dimension=8, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, dimension)).astype(np.float32)


def write_table(path, embeddings, /, **columns):
    """Embeddings as another producer would save them. Ids default to s0, s1 and so on."""
    columns.setdefault("id", [f"s{row}" for row in range(len(embeddings))])
    column = pa.FixedSizeListArray.from_arrays(embeddings.ravel(), embeddings.shape[1])
    pq.write_table(pa.table({**columns, "embedding": column}), path)
    return path


def of_table(folder, embeddings=None, *, layout="forest", metric=None, **columns):
    if embeddings is None:
        embeddings = vectors(len(next(iter(columns.values()))))
    table = write_table(folder / "table.parquet", embeddings, **columns)
    return Catalog.build(table, folder / "table.rsr", layout=layout, metric=metric)


def of_imagery(source, folder, *, layout="forest", model="builtin", **options):
    embed(source, folder / "features", model=model, progress=False, **options)
    return Catalog.build(folder / "features", folder / "scenes.rsr", layout=layout)


def ids(hits):
    return [hit.id for hit in hits]


def passing(catalog, **filters):
    """The ids of all scenes that pass."""
    origin = np.zeros(catalog.info()["dimension"])
    return set(ids(catalog.search(origin, len(catalog), **filters)))


def rewrite_records(path, change):
    """Commit what `change(meta, sections)` makes of the records, under valid checksums."""
    state = IndexState(Path(path))
    meta = copy.deepcopy(state.attached_meta)
    sections = {name: state.attached(name, np.uint8).copy() for name in state.attached_names}
    change(meta, sections)
    with editing(state) as editor:
        editor.append(attachment=Attachment(meta, sections))
