"""Joins the hits whose footprints touch into one polygon each."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rsretrieval._errors import UsageError
from rsretrieval.catalog._hits import Hit
from rsretrieval.catalog._links import Links

# Of a usual tile's side. Outlines are rounded, so neighbours may be this far apart or overlap.
_GAP = 0.002


def merged(hits: Iterable[Hit]) -> list[Hit]:
    """A hit for each polygon, with the id, score and distance of its best tile.

    Its attribute `scenes` counts its tiles. Points and scenes without a place stay single.
    """
    import shapely.geometry

    heads, outlines = [], []
    for hit in hits:
        heads.append((hit.id, hit.distance, hit.label, hit.score))
        outlines.append(shapely.geometry.shape(hit.geometry) if hit.geometry else None)
    if heads and not any(outline is not None for outline in outlines):
        raise UsageError("No hit has a place, so none can be merged. Leave out --merge.")
    shapes = shapely.make_valid(np.array(outlines, object))
    areas = np.nan_to_num(shapely.area(shapes))
    gap = _GAP * float(np.sqrt(np.median(areas[areas > 0]))) if areas.any() else 0.0
    results: list[Hit] = []
    for members in _touching(np.where(areas > 0, shapes, None), gap):
        name, distance, _, score = heads[members[0]]
        labels = {heads[member][2] for member in members}
        label = labels.pop() if len(labels) == 1 else None
        hit = Hit(
            len(results) + 1,
            name,
            distance,
            label=label,
            attributes={"scenes": len(members)},
            score=score,
        )
        results.append(_outlined(hit, _union(shapes[members], gap)))
    return results


def _touching(shapes: Any, gap: float) -> Iterator[list[int]]:
    """Each set of positions that hang together, in the order of their first."""
    import shapely

    tree, links = shapely.STRtree(shapes), Links()
    for start in range(0, len(shapes), 4096):
        one, other = tree.query(shapes[start : start + 4096], "dwithin", distance=gap)
        onward = one + start < other
        for pair in zip((one[onward] + start).tolist(), other[onward].tolist(), strict=True):
            links.join(*pair)
    sets = links.sets()
    return ([at, *sets.get(at, ())] for at in range(len(shapes)) if links.first(at) == at)


def _union(shapes: Any, gap: float) -> Any:
    import shapely

    if len(shapes) == 1:
        return shapes[0]
    whole = shapely.union_all(shapes)
    # Growing and shrinking closes the slivers between outlines, and joins tiles at their corners.
    if whole.geom_type != "Polygon" or whole.interiors:
        whole = whole.buffer(gap, join_style="mitre").buffer(-0.95 * gap, join_style="mitre")
        whole = whole.intersection(shapely.box(-180, -90, 180, 90))
    return whole.simplify(gap / 100)


def _outlined(hit: Hit, shape: Any) -> Hit:
    import shapely

    if shape is None:
        return hit
    shape = shapely.orient_polygons(shape)  # anticlockwise, as GeoJSON and GeoParquet want
    return replace(hit, bbox=shape.bounds, geometry=json.loads(shapely.to_geojson(shape)))
