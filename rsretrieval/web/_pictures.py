"""Pictures as responses, and the one that stands in for missing imagery."""

import io

from fastapi import Response
from PIL import Image, ImageDraw

_INK = (128, 136, 144, 200)  # shows on light and on dark


def picture_response(picture: Image.Image, headers: dict[str, str]) -> Response:
    """JPEG, unless the picture has clear parts."""
    kind = "png" if picture.mode == "RGBA" else "jpeg"
    encoded = io.BytesIO()
    picture.save(encoded, kind, quality=90, subsampling=0, compress_level=1)
    return Response(encoded.getvalue(), headers=headers, media_type=f"image/{kind}")


def placeholder(side: int) -> Image.Image:
    """A frame with hills in it, struck through."""
    picture = Image.new("RGBA", (side, side))
    pen, width = ImageDraw.Draw(picture), max(1, side // 64)

    def scaled(*percents: int) -> list[float]:
        return [side * percent / 100 for percent in percents]

    pen.rounded_rectangle(scaled(33, 36, 67, 64), side / 40, outline=_INK, width=width)
    pen.line(scaled(34, 59, 44, 49, 53, 58, 58, 53, 66, 60), _INK, width)
    pen.line(scaled(30, 30, 70, 70), _INK, width)
    return picture
