"""What a file's name says: which band it holds, that it is a mask or a preview, and its date."""

import re
from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from typing import NamedTuple

from rsretrieval.datasets._sensors import POLARISATIONS, band_code, band_name

MASK, PREVIEW, LAYER = "mask", "preview", "auxiliary layer"

_GAP = r"[ _.-]"
_CODE = r"b(?:and[ _-]?)?(?:8a|\d\d?)"
_COLOUR = (
    r"red[ _-]?edge[123]?|nir[ _-]?narrow|nir(?:0[89]|[12])?|swir(?:16|22|[_-]?[12])|red|green|blue"
    r"|coastal(?:[_-]?(?:blue|aerosol))?|yellow|cirrus|water[_-]?vapou?r|pan|lwir(?:1[12])?"
)
_RADAR = "|".join(POLARISATIONS)
_SHORT = {"gre": "green", "grn": "green", "blu": "blue", "reg": "rededge1", "re": "rededge1"}
# Layers that providers name, and that are never scenes.
_SURE_MASK = (
    r"udm2?|fmask|bqa|msk_(?:cldprb|snwprb|detfoo|qualit|classi)|qa_(?:pixel|radsat|aerosol)"
    r"|(?:st|sr_cloud|pixel|radsat)_qa|gm_b\d|ls_map|reference_map|(?:scl|cld|snw)_[126]0m"
    r"|qa[126]0|(?:clm|edg|mg2|sat|iab|atb)_r[12]"
)
# Words that mean a companion only beside the image that it belongs to.
_LABELS = r"(?:(?:cloud|data|valid|shadow|water|nodata)[_-]?)?masks?|labels?|gt|seg|annotations?"
_MASK = rf"{_LABELS}|qa|quality|scl|msk|cld|snw"
_PREVIEW = r"thumb(?:nail)?s?|previews?|browse|quick[_-]?looks?|ql|pvi|overview"
_RENDERING = r"tci|visual|rgb|(?:true|false|natural)[ _-]?colou?r|rendered|refl"
_DATE = r"(19[7-9]\d|20[0-4]\d)[-_]?(0[1-9]|1[0-2])[-_]?(0[1-9]|[12]\d|3[01])"
_MASK_FOLDER = rf"{_LABELS}|ann|ground[ _-]?truth|reference_maps"


def _word(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z0-9])(?:{pattern})(?![a-z0-9])", re.IGNORECASE)


# A code may come with its colour (B04_red), its level (SR_B4) and its resolution (B04_10m).
_BAND = _word(
    rf"(?:(?:sr|toa|[fs]re)_)?(?:(?:(?:{_COLOUR}){_GAP})?(?P<code>{_CODE})(?:{_GAP}(?:{_COLOUR}))?"
    rf"|(?P<name>{_COLOUR}|{_RADAR}|{'|'.join(_SHORT)}|[rgbn]))(?:_(?P<metres>[126]0)m)?"
)
_SIMPLE_BAND = _word(rf"(?P<code>{_CODE})|(?P<name>{_COLOUR})|(?P<metres>$^)")
_ROLES = ((_word(_MASK), MASK), (_word(_PREVIEW), PREVIEW))
_SURE_MASK_WORD, _RENDERING_WORD = _word(f"{_SURE_MASK}|scl$"), _word(_RENDERING)
_FOLDER_ROLES = ((_word(_MASK_FOLDER), MASK), (_word(_PREVIEW), PREVIEW))
_CALENDAR_DAY = re.compile(rf"(?<!\d){_DATE}(?:\d{{6}})?(?!\d)")
_DAY_OF_YEAR = re.compile(r"(?:^HLS\.\w+\.\w+\.|^L[COTEM]\d{7}|_doy)(\d{4})(\d{3})")
_SUFFIX = re.compile(r"(?:\.SAFE)?(?:\.(?:zip|tar(?:\.\w+)?|tgz))?$", re.IGNORECASE)
# Sentinel-1 numbers the polarisations of one product, at the end of their names.
_IMAGE_NUMBER = re.compile(r"^(s1[a-d]-.*)-\d{3}(-cog)?$")
# MicaSense's cameras number their bands.
_NUMBERED_BAND = re.compile(r"(IMG_\d{4})_([1-5])")
_NUMBERED_BANDS = ("blue", "green", "red", "nir", "rededge1")
_EIGHT_DIGITS = re.compile(r"(?<![\da-f])[\da-f]{8}(?![\da-f])")  # as in a UUID too
_DIGITS = re.compile(r"\d+")
_CAPITAL_IN_WORD = re.compile(r"(?<=[a-z])(?=[A-Z])")

# For RE2, which tells the paths that need a closer look from a million others in one pass.
TELLING_NAME = (
    rf"(?i)(?:^|[^a-z0-9])(?:(?:{_CODE}|{_COLOUR}|{_RADAR}|gre|reg|img_\d{{4}}_5)"
    r"(?:[ _.-][^/]*)?\.(?:tiff?|jp2)"
    rf"|(?:{_SURE_MASK}|{_MASK}|{_PREVIEW}|dji)[ _.-][^/]*)$"
)
DATED_NAME = rf"(?:^|\D){_DATE}(?:\d{{6}})?[^\d/][^/]*$"
TELLING_FOLDER = (
    rf"(?i)(?:^|[^a-z0-9])(?:{_CODE}|{_COLOUR}|{_RADAR}|{_MASK_FOLDER}|{_PREVIEW})(?:[ _.-][^/]*)?/"
    r"|(?-i:(?:Label|Mask)s?(?:[A-Z][^/]*)?/)"
    r"|(?:^|/)\d\d?/\d+/\d+(?:@\dx)?\.\w+$"
)


class BandName(NamedTuple):
    """One way to read a name as that of a scene and one of its bands."""

    scene: str
    band: str  # a code ("b4"), a spectral band or a polarisation
    metres: int  # 0 where the name does not say


def band_names(stem: str) -> Iterator[BandName]:
    """Each reading of a file's stem. `red_river_B04` has two, and only its neighbours can tell."""
    if numbered := _NUMBERED_BAND.fullmatch(stem):
        yield BandName(numbered[1], _NUMBERED_BANDS[int(numbered[2]) - 1], 0)
    stem = _IMAGE_NUMBER.sub(r"\1", stem)
    for match in _BAND.finditer(stem):
        yield _reading(stem, match)
        if match["code"]:  # The colour beside a code may be part of the scene's name.
            for part in _SIMPLE_BAND.finditer(stem, *match.span()):
                if part["code"] and band_name(match[0].replace(part[0], "")):
                    yield _reading(stem, part)


def _reading(stem: str, match: re.Match[str]) -> BandName:
    if match["code"]:
        number = re.sub(r"^b(?:and[ _-]?)?", "b", match["code"].lower())
        band = band_code(number) or number
    else:
        spelt = match["name"].lower()
        band = _SHORT.get(spelt) or band_name(re.sub(r"(?<=^coastal).*", "", spelt)) or spelt
    before, after = stem[: match.start()], stem[match.end() :]
    scene = before[:-1] + after if before else after[1:]
    return BandName(scene, band, int(match["metres"] or 0))


def is_sure_mask(stem: str) -> bool:
    return _SURE_MASK_WORD.search(stem) is not None


def is_rendering(stem: str) -> bool:
    """Whether a name says that the file shows other imagery in colour."""
    return _RENDERING_WORD.search(stem) is not None


def companion_word(stem: str) -> tuple[str, str, str] | None:
    """The role that a word of a name gives the file, and the name before and after that word."""
    for word, role in _ROLES:
        if match := word.search(stem):
            return role, stem[: match.start()][:-1], stem[match.end() + 1 :]
    return None


def folder_role(name: str) -> str | None:
    words = _CAPITAL_IN_WORD.sub("_", name)  # LabelHand
    return next((role for word, role in _FOLDER_ROLES if word.search(words)), None)


def numbers_in(stem: str) -> tuple[str, ...]:
    """What `image_017` and `mask_017` have in common."""
    return tuple(_DIGITS.findall(stem))


def product_name(folder_name: str) -> str:
    """The name of a product's folder or archive, without `.SAFE`, `.zip` or `.tar`."""
    return _SUFFIX.sub("", folder_name, 1)


def are_dated(names: Iterable[str]) -> bool:
    """A few serial numbers look like dates, but then their neighbours do not."""
    serial = list(filter(_EIGHT_DIGITS.search, names))
    return 10 * sum(map(bool, map(date_in, serial))) >= 9 * len(serial)


def date_in(text: str) -> date | None:
    """The first date in a name, which for every known product is the day of acquisition."""
    try:
        if match := _DAY_OF_YEAR.search(text):
            return date(int(match[1]), 1, 1) + timedelta(int(match[2]) - 1)
        match = _CALENDAR_DAY.search(text)
        # 2023_0601 is rather two numbers.
        if match and (match.start(2) - match.end(1) == match.start(3) - match.end(2)):
            return date(*map(int, match.groups()))
    except (OverflowError, ValueError):
        pass
    return None
