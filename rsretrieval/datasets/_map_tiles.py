"""The tiles of a web map, whose place is in their path: `<zoom>/<x>/<y>.png`."""

import functools
import re
from typing import NamedTuple

from rsretrieval._errors import InputError
from rsretrieval.datasets import files

_PATH = re.compile(
    r"/(\d|1\d|2[0-4])/(0|[1-9]\d{0,7})/(0|[1-9]\d{0,7})(?:@[23]x)?\.(?:png|jpe?g|webp|tiff?)$",
    re.IGNORECASE,
)
_HALF_WORLD = 20_037_508.342789244  # metres of Web Mercator from the centre to an edge
_SIDES = (256, 512, 768, 1024)


class MapTile(NamedTuple):
    zoom: int
    x: int
    y: int  # from the north

    def grid(self, width: int, height: int) -> tuple[float, ...]:
        """The affine transform from its pixels to EPSG:3857."""
        side = 2 * _HALF_WORLD / 2**self.zoom
        west, north = self.x * side - _HALF_WORLD, _HALF_WORLD - self.y * side
        return side / width, 0, west, 0, -side / height, north


def map_tile(path: str) -> MapTile | None:
    match = _PATH.search(path)
    if match is None:
        return None
    zoom, x, y = map(int, match.groups())
    if max(x, y) >= 2**zoom or not _is_tile_column(path.rpartition("/")[0], zoom):
        return None
    # gdal2tiles counts rows from the south, and leaves this file to say so.
    from_south = not files.is_url(path) and files.is_file(
        f"{path[: match.start()]}/tilemapresource.xml"
    )
    return MapTile(zoom, x, 2**zoom - 1 - y if from_south else y)


@functools.lru_cache(maxsize=1024)
def _is_tile_column(folder: str, zoom: int) -> bool:
    """Numbered class folders of numbered images can have such paths too, but not all of them."""
    from PIL import Image

    try:
        tiles = filter(
            None, (_PATH.search(f"/0/0/{name}") for name in files.list_folder(folder)[0])
        )
        first = next(tiles)
        with files.open_file(f"{folder}{first[0][4:]}") as file, Image.open(file) as image:
            is_tile = image.width == image.height and image.width in _SIDES
        return is_tile and all(int(tile[3]) < 2**zoom for tile in (first, *tiles))
    except (OSError, StopIteration, InputError, ValueError, Image.DecompressionBombError):
        return False
