"""Edge-ANN: nearest-neighbour search over vectors, from one small file. Needs only numpy."""

from rsretrieval.index._edge_ann import EdgeANN

__all__ = ["EdgeANN"]
