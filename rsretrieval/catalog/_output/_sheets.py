"""Each query beside its hits, as one PNG or as HTML that needs no other file and no script."""

from __future__ import annotations

import base64
import html
import io
import logging
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rsretrieval._text import printable
from rsretrieval.catalog._hits import Hit
from rsretrieval.catalog._output._interchange import Result
from rsretrieval.catalog._output._listings import distance_text, place_text

if TYPE_CHECKING:
    from PIL.Image import Image
    from PIL.ImageFont import FreeTypeFont, ImageFont

logger = logging.getLogger(__name__)

NO_PICTURE = "no image"
_HTML_SIDE = 160
_MOST_ON_A_PAGE = 5000  # About 50 MB.
_MOST_IN_A_NOTEBOOK = 200

_SIDE, _GAP, _LINE, _HEADING = 144, 10, 15, 26
_STEP = _SIDE + _GAP
_HITS_A_ROW = 10
_MOST_PICTURES = 550  # Fifty queries at the default k, and about 80 MB while it is drawn.
_INK, _PAPER, _BLANK, _QUERY_FRAME = "#202124", "#ffffff", "#e4e6e8", "#e8710a"

# Scoped and without colours of its own, because a notebook shares the page and sets the theme.
_STYLE = f"""<style>
.rsr {{ font: 13px/1.4 system-ui, sans-serif; margin-bottom: 24px; }}
.rsr h2 {{ font-size: 16px; margin: 0 0 8px; overflow-wrap: anywhere; }}
.rsr .rsr-row {{ display: flex; flex-wrap: wrap; gap: 12px; }}
.rsr figure {{ margin: 0; width: {_HTML_SIDE}px; }}
.rsr img, .rsr .rsr-missing {{
  width: {_HTML_SIDE}px; height: {_HTML_SIDE}px; border-radius: 4px; background: #8883; }}
.rsr img {{ display: block; object-fit: contain; }}
.rsr .rsr-missing {{ display: grid; place-items: center; }}
.rsr .rsr-query > :first-child {{ outline: 3px solid #e8710a; }}
.rsr figcaption {{ margin-top: 4px; overflow-wrap: anywhere; text-align: left; }}
.rsr figcaption::first-line {{ font-weight: 600; }}
</style>"""

_HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Similar scenes</title>
<style>body { margin: 24px; }</style>"""


def caption(hit: Hit) -> list[str]:
    """The lines under a hit's picture."""
    lines = (f"#{hit.rank}  {distance_text(hit)}", hit.label, place_text(hit), hit.id)
    return [line for line in lines if line]


def first_pictures(results: Sequence[Result], most: int) -> list[Result]:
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


def to_html(results: Sequence[Result]) -> str:
    """A whole page."""
    sections = "\n".join(map(_section, first_pictures(results, _MOST_ON_A_PAGE)))
    return f"{_HEAD}\n{_STYLE}\n</head>\n<body>\n{sections}\n</body>\n</html>\n"


def to_html_fragment(results: Sequence[Result]) -> str:
    """The same for a notebook's cell."""
    return "\n".join([_STYLE, *map(_section, first_pictures(results, _MOST_IN_A_NOTEBOOK))])


def _section(hits: Result) -> str:
    figures = [_figure(hits.thumbnail(None, _HTML_SIDE), ["query"], "rsr-query")]
    figures += [_figure(hits.thumbnail(hit, _HTML_SIDE), caption(hit), "rsr-hit") for hit in hits]
    row = "\n".join(figures if hits else [*figures, "<p>No hits.</p>"])
    # The two ignore classes keep a notebook from typesetting a name with dollar signs as TeX.
    return (
        '<section class="rsr tex2jax_ignore mathjax_ignore">\n'
        f'<h2>{_text(hits.query)}</h2>\n<div class="rsr-row">\n{row}\n</div>\n</section>'
    )


def _figure(picture: Image | None, lines: Sequence[str], role: str) -> str:
    if picture is None:
        image = f'<div class="rsr-missing">{NO_PICTURE}</div>'
    else:
        image = f'<img alt="{_text(lines[-1])}" src="{_data_uri(picture)}">'
    text = "<br>".join(map(_text, lines))
    return f'<figure class="{role}">{image}<figcaption>{text}</figcaption></figure>'


def _data_uri(picture: Image) -> str:
    kind = "jpeg" if picture.mode in ("RGB", "L") else "png"
    encoded = io.BytesIO()
    picture.save(encoded, kind, quality=88)
    return f"data:image/{kind};base64,{base64.b64encode(encoded.getvalue()).decode()}"


def _text(value: str) -> str:
    return html.escape(printable(value))


def to_png(results: Sequence[Result]) -> bytes:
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

    def section(self, hits: Result, top: int, row_height: int) -> None:
        self._text(hits.query, _GAP, top, self.image.width - 2 * _GAP, "heading")
        top += _HEADING
        frame = (_GAP - 3, top - 3, _GAP + _SIDE + 2, top + _SIDE + 2)
        self._draw.rectangle(frame, fill=_QUERY_FRAME)
        self._figure(hits.thumbnail(None, _SIDE), ["query"], _GAP, top)
        for position, hit in enumerate(hits):
            row, column = divmod(position, _HITS_A_ROW)
            left = 2 * _GAP + (1 + column) * _STEP
            self._figure(hits.thumbnail(hit, _SIDE), caption(hit), left, top + row * row_height)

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
