"""What the table and the picture sheets say of a hit, and how many hits a sheet shows."""

import logging
from collections.abc import Sequence

from rsretrieval.catalog._hits import Hit, Hits

logger = logging.getLogger(__name__)

NO_PICTURE = "no image"


def distance_text(hit: Hit) -> str:
    distance = hit.distance
    return f"{distance:.4f}" if distance == 0 or 1e-3 <= distance < 1e5 else f"{distance:.2e}"


def place_text(hit: Hit) -> str:
    """The centre of the footprint, as --at takes it."""
    if hit.bbox is None:
        return ""
    west, south, east, north = hit.bbox
    longitude = (west + east) / 2
    if west > east:  # Across the antimeridian.
        longitude += 180 if longitude <= 0 else -180
    return f"{longitude:.4f},{(south + north) / 2:.4f}"


def caption(hit: Hit) -> list[str]:
    """The lines under a hit's picture."""
    lines = (f"#{hit.rank}  {distance_text(hit)}", hit.label, place_text(hit), hit.id)
    return [line for line in lines if line]


def first_pictures(results: Sequence[Hits], most: int) -> list[Hits]:
    """As much of the results as `most` pictures show, the queries' own included."""
    shown, room = [], most
    for hits in results:
        if room < 2:
            break
        shown.append(hits[: room - 1])
        room -= 1 + len(shown[-1])
    count, total = sum(map(len, shown)), sum(map(len, results))
    if count < total:
        logger.warning("The pictures show the first %s of %s hits.", f"{count:,}", f"{total:,}")
    return shown
