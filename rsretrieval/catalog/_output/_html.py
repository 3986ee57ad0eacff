"""Each query beside its hits, as HTML that needs no other file and runs no script."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rsretrieval._text import printable
from rsretrieval.catalog._hits import Hits
from rsretrieval.catalog._output._captions import NO_PICTURE, caption, first_pictures

if TYPE_CHECKING:
    from PIL.Image import Image

_SIDE = 160
_MOST_ON_A_PAGE = 5000  # About 50 MB.
_MOST_IN_A_NOTEBOOK = 200

# Scoped and without colours of its own, because a notebook shares the page and sets the theme.
_STYLE = f"""<style>
.rsr {{ font: 13px/1.4 system-ui, sans-serif; margin-bottom: 24px; }}
.rsr h2 {{ font-size: 16px; margin: 0 0 8px; overflow-wrap: anywhere; }}
.rsr .rsr-row {{ display: flex; flex-wrap: wrap; gap: 12px; }}
.rsr figure {{ margin: 0; width: {_SIDE}px; }}
.rsr img, .rsr .rsr-missing {{
  width: {_SIDE}px; height: {_SIDE}px; border-radius: 4px; background: #8883; }}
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


def to_html(results: Sequence[Hits]) -> str:
    """A whole page."""
    sections = "\n".join(map(_section, first_pictures(results, _MOST_ON_A_PAGE)))
    return f"{_HEAD}\n{_STYLE}\n</head>\n<body>\n{sections}\n</body>\n</html>\n"


def to_html_fragment(results: Sequence[Hits]) -> str:
    """The same for a notebook's cell."""
    return "\n".join([_STYLE, *map(_section, first_pictures(results, _MOST_IN_A_NOTEBOOK))])


def _section(hits: Hits) -> str:
    figures = [_figure(hits._query_thumbnail(_SIDE), ["query"], "rsr-query")]
    figures += [_figure(hits._thumbnail(hit, _SIDE), caption(hit), "rsr-hit") for hit in hits]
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
