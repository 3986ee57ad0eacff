"""Edge-ANN: nearest-neighbour search over vectors, from one small file. Needs only numpy."""

# The default layout is loaded now, which would otherwise take longer than a cold first search.
from rsretrieval.index import _packed  # noqa: F401
from rsretrieval.index._edge_ann import EdgeANN

__all__ = ["EdgeANN"]
