"""Each query beside its hits, as one picture."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rsretrieval._text import printable
from rsretrieval.catalog._hits import Hits
from rsretrieval.catalog._output._captions import NO_PICTURE, caption, first_pictures

if TYPE_CHECKING:
    from PIL.Image import Image
    from PIL.ImageFont import FreeTypeFont, ImageFont

_SIDE, _GAP, _LINE, _HEADING = 144, 10, 15, 26
_STEP = _SIDE + _GAP
_HITS_A_ROW = 10
_MOST_PICTURES = 550  # Fifty queries at the default k, and about 80 MB while it is drawn.
_INK, _PAPER, _BLANK, _QUERY_FRAME = "#202124", "#ffffff", "#e4e6e8", "#e8710a"


def to_png(results: Sequence[Hits]) -> bytes:
    shown = first_pictures(results, _MOST_PICTURES)
    across = min(max(map(len, shown), default=0), _HITS_A_ROW)
    lines = max((len(caption(hit)) for hits in shown for hit in hits), default=1)
    row_height = _STEP + lines * _LINE + 4
    heights = [_HEADING + max(math.ceil(len(h) / _HITS_A_ROW), 1) * row_height for h in shown]
    sheet = _Sheet(2 * _GAP + (1 + across) * _STEP, _GAP + sum(heights))
    top = _GAP
    for hits, height in zip(shown, heights, strict=True):
        sheet.section(hits, top, row_height)
        top += height
    encoded = io.BytesIO()
    sheet.image.save(encoded, "png")
    return encoded.getvalue()


class _Sheet:
    def __init__(self, width: int, height: int) -> None:
        from PIL import Image, ImageDraw

        self.image = Image.new("RGB", (width, height), _PAPER)
        self._draw = ImageDraw.Draw(self.image)
        self._fonts = {"caption": _font(11), "heading": _font(15)}

    def section(self, hits: Hits, top: int, row_height: int) -> None:
        self._text(hits.query, _GAP, top, self.image.width - 2 * _GAP, "heading")
        top += _HEADING
        frame = (_GAP - 3, top - 3, _GAP + _SIDE + 2, top + _SIDE + 2)
        self._draw.rectangle(frame, fill=_QUERY_FRAME)
        self._figure(hits._query_thumbnail(_SIDE), ["query"], _GAP, top)
        for position, hit in enumerate(hits):
            row, column = divmod(position, _HITS_A_ROW)
            left = 2 * _GAP + (1 + column) * _STEP
            self._figure(hits._thumbnail(hit, _SIDE), caption(hit), left, top + row * row_height)

    def _figure(self, picture: Image | None, lines: Sequence[str], left: int, top: int) -> None:
        self._draw.rectangle((left, top, left + _SIDE - 1, top + _SIDE - 1), fill=_BLANK)
        if picture is None:
            centre = (left + _SIDE // 2, top + _SIDE // 2)
            self._draw.text(centre, NO_PICTURE, _INK, self._fonts["caption"], anchor="mm")
        else:
            scale = _SIDE / max(picture.size)
            width, height = (max(round(side * scale), 1) for side in picture.size)
            picture = picture.convert("RGBA").resize((width, height))
            corner = (left + (_SIDE - width) // 2, top + (_SIDE - height) // 2)
            self.image.paste(picture, corner, picture)
        for number, line in enumerate(lines):
            self._text(line, left, top + _SIDE + 5 + number * _LINE, _SIDE, "caption")

    def _text(self, text: str, left: int, top: int, width: int, role: str) -> None:
        """Draw what fits of the text's end, which is what tells paths apart."""
        font = self._fonts[role]
        text = printable(text)[-width // 2 :]
        while font.getlength(text) > width:
            text = "…" + text[2:]
        self._draw.text((left, top), text, _INK, font)


def _font(size: int) -> FreeTypeFont | ImageFont:
    from PIL.ImageFont import load_default, truetype

    try:
        return truetype("DejaVuSans.ttf", size)  # It has more scripts than Pillow's own font.
    except OSError:
        return load_default(size + 1)
