"""For the other packages."""

from rsretrieval.index._format import MAGIC
from rsretrieval.index._kernels import Nearest
from rsretrieval.index._options import LAYOUTS, METRICS, BuildOptions
from rsretrieval.index._rows import spans
from rsretrieval.index._search import Searchable
from rsretrieval.index._snapshot import ATTACHED
from rsretrieval.index._space import Space, as_numbers, not_finite
from rsretrieval.index._store import Attachment, Editor, build_index, editing

__all__ = [
    "ATTACHED",
    "LAYOUTS",
    "MAGIC",
    "METRICS",
    "Attachment",
    "BuildOptions",
    "Editor",
    "Nearest",
    "Searchable",
    "Space",
    "as_numbers",
    "build_index",
    "editing",
    "not_finite",
    "spans",
]
