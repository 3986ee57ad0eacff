"""Files that list scenes: marks, examples and ids, as CSV, GeoJSON or plain lines."""

from __future__ import annotations

import csv
import io
import os
import re
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Literal, NamedTuple

import numpy as np

from rsretrieval._atomic import atomic_write
from rsretrieval._errors import InputError, NotFoundError, StorageError
from rsretrieval._text import csv_text
from rsretrieval.catalog._areas import read_features
from rsretrieval.catalog._snapshot import Snapshot
from rsretrieval.datasets.geometry import on_earth, parse_wkb

File = str | os.PathLike[str] | BinaryIO

_GEOJSON_SUFFIXES = (".geojson", ".json")
_SUFFIXES = (".csv", ".tsv", ".txt", ".parquet", ".geoparquet", *_GEOJSON_SUFFIXES)
_COLUMNS = {
    "id": ("sceneid", "scene"),
    "mark": ("marks",),
    "path": (),
    "window": (),
    "latitude": (),
    "longitude": (),
    "x": (),
    "y": (),
    "geometry": ("wkt", "geom"),
}
_LIKE = ("like", "liked", "yes", "y", "true", "1", "1.0", "+", "+1", "positive")
_UNLIKE = ("unlike", "unliked", "dislike", "no", "n", "false", "0", "0.0", "-", "-1", "negative")
_FORMS: tuple[Literal["NFC", "NFD"], ...] = ("NFC", "NFD")
_SPLIT_WINDOW = re.compile("@" + r'"?[,;\t] ?"?'.join([r"(\d+)"] * 4) + "$")
_PADDING = " \t\r\n\xa0\u202f\u3000\u200b\ufeff\x1a\0"


class Entry(NamedTuple):
    """One row or feature of a list. It names a scene, an image or a place, or several of them."""

    where: str  # the file and line, for messages
    id: str | None = None
    path: str | None = None
    window: str | None = None
    shape: Any = None  # shapely's, in WGS84
    liked: bool | None = None


@dataclass(frozen=True)
class Marks:
    """The ids of the scenes that someone has judged, for `Catalog.find` and `Catalog.suggest`.

    Their file is a CSV with the columns `id` and `mark`, where a mark is `like` or `unlike`.

    Attributes:
        like: Scenes of the wanted kind.
        unlike: Scenes of any other kind.
    """

    like: Sequence[str] = ()
    unlike: Sequence[str] = ()

    def __post_init__(self) -> None:
        for side in ("like", "unlike"):
            given = getattr(self, side)
            items = [given] if isinstance(given, str) else given
            ids = dict.fromkeys(str(getattr(item, "id", item)) for item in items)
            object.__setattr__(self, side, list(ids))
        for name in sorted(set(self.like).intersection(self.unlike)):
            raise InputError(f"{name!r} is marked both like and unlike. Keep one of its marks.")

    @classmethod
    def read(cls, file: File) -> Marks:
        """Read a path, or a file that is open for bytes. Rows with an empty mark are left out."""
        if isinstance(file, str | os.PathLike):
            return cls._of(read_marks(Path(file)))
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, "marks.csv")).write_bytes(file.read())
            try:
                return cls._of(read_marks(copy))
            except InputError as error:
                raise InputError(str(error).replace(str(copy), "The marks file")) from error

    @classmethod
    def _of(cls, entries: list[Entry]) -> Marks:
        for entry in entries:
            if entry.id is None:
                raise InputError(f"{entry.where}: the mark has no id. Add it in the column `id`.")
        like, unlike = ([e.id or "" for e in entries if e.liked is side] for side in (True, False))
        return cls(like, unlike)

    def write(self, file: File) -> None:
        """Write to a path, which is replaced in one step, or to a file that is open for bytes."""
        text = io.StringIO()
        rows = [(escaped_id(name), "like") for name in self.like]
        rows += [(escaped_id(name), "unlike") for name in self.unlike]
        csv.writer(text).writerows([("id", "mark"), *rows])
        with (
            atomic_write(file) if isinstance(file, str | os.PathLike) else nullcontext(file) as out
        ):
            out.write(text.getvalue().encode())


def escaped_id(name: str) -> str:
    """An id for a CSV cell. Apostrophes keep it from being evaluated or trimmed."""
    return "'" * _needs_opening(name) + name + "'" * _needs_closing(name)


def _unescaped(cell: str) -> str:
    cell = cell.removeprefix("'") if _needs_opening(cell) else cell
    return cell.removesuffix("'") if _needs_closing(cell) else cell


def _needs_opening(name: str) -> bool:
    bare = name.lstrip("'")
    return bool(bare) and (bare[0] in _PADDING or csv_text(bare).startswith("'"))


def _needs_closing(name: str) -> bool:
    return name.rstrip("'").endswith(tuple(_PADDING))


def is_list(name: str) -> bool:
    """Whether a file lists scenes, rather than being one. A STAC item is a scene."""
    if not name.lower().endswith(_SUFFIXES) or not Path(name).is_file():
        return False
    return not name.lower().endswith(".json") or b'"stac_version"' not in Path(name).read_bytes()


def read_marks(path: Path) -> list[Entry]:
    """The entries that have a mark."""
    entries, has_marks = _read(path)
    if entries and not has_marks:
        raise InputError(
            f"{path} has no column named mark. Start it with the line id,mark and mark each row "
            "like or unlike, or give the file as examples, with --like."
        )
    return [entry for entry in entries if entry.liked is not None]


def read_entries(path: Path) -> list[Entry]:
    """All entries, but for those that a file with marks leaves unmarked."""
    entries, has_marks = _read(path)
    return [entry for entry in entries if entry.liked is not None or not has_marks]


def read_ids(path: Path) -> list[str]:
    entries, has_marks = _read(path)
    if has_marks:
        raise InputError(f"{path} holds marks. Give a file with only the ids that you mean.")
    for entry in entries:
        if entry.id is None:
            raise InputError(f"{entry.where} has no id. List one id a line, or a column named id.")
    return [entry.id or "" for entry in entries]


def rows_of_typed(snapshot: Snapshot, ids: Iterable[str]) -> dict[str, int]:
    """`rows_of`, also for ids that a system or a spreadsheet has spelled in its own way."""
    rows = snapshot.rows_of(ids := list(ids))
    others = {other: name for name in ids if name not in rows for other in _respelled(name)}
    return rows | {others[other]: row for other, row in snapshot.rows_of(others).items()}


def _respelled(name: str) -> set[str]:
    """macOS keeps an accent apart from its letter, and a spreadsheet splits a tile's window."""
    joined = _SPLIT_WINDOW.sub(r"@\1,\2,\3,\4", name)
    return {unicodedata.normalize(form, joined) for form in _FORMS} - {name}


def geojson_entries(source: Any, name: str) -> list[Entry]:
    """From a GeoJSON file or mapping, or anything with a `__geo_interface__`."""
    return _geojson(source, name)[0]


def _read(path: Path) -> tuple[list[Entry], bool]:
    """The entries, and whether the file has a column of marks."""
    from rsretrieval.datasets.columns import read_rows, read_text  # it loads Arrow

    try:
        if path.suffix.lower() in _GEOJSON_SUFFIXES:
            return _geojson(path, str(path))
        lines = None if path.suffix.lower().endswith("parquet") else _lines(read_text(path))
        if lines is not None and not any(lines):
            raise InputError(f"{path} is empty. Save or export it again.")
        if lines is not None and not _has_header(lines):
            return list(_listed(path, lines)), False
        if (rows := read_rows(path, _COLUMNS)) is None:
            raise InputError(
                f"{path} has none of the columns id, path, longitude and latitude, or wkt. Add one."
            )
    except FileNotFoundError as error:
        raise NotFoundError(f"{path} does not exist. Check the path.") from error
    except OSError as error:
        raise StorageError(f"Cannot read {path}: {error.strerror or error}.") from error
    entries = [_entry(f"{path}, line {line}", cells) for line, cells in rows]
    named = lines is not None and any("mark" in _words(line) for line in lines[:100])
    return entries, named or any("mark" in cells for _, cells in rows)


def _lines(text: str) -> list[str]:
    return [line.strip(_PADDING) for line in re.split(r"\r\n|\r|\n", text)]


def _words(line: str) -> set[str]:
    """A line's cells, as the names of columns are compared."""
    cells = re.split(r"[,;\t|]", line.casefold())
    return {re.sub(r"\(.*\)|\[.*\]|[\s\ufeff\"_#-]", "", cell) for cell in cells}


def _has_header(lines: list[str]) -> bool:
    """Whether a row names columns. A tile's id has commas, so ids alone are not read as CSV."""
    known = {"lat", "lon", "lng", "long", "file", "filename", "filepath", "image", "imagepath"}
    known |= {name for role, others in _COLUMNS.items() for name in (role, *others)}
    for number, line in enumerate(lines[:100]):
        if (words := _words(line) - {""}) & known:
            is_quoted = any(later.startswith('"') for later in lines[number:])
            return len(words) > 1 or words != {"id"} or is_quoted or line[-1] in ",;|"
    return False


def _listed(path: Path, lines: list[str]) -> Iterator[Entry]:
    """One id or image a line, perhaps under the heading `id`."""
    start = next((n + 1 for n, line in enumerate(lines[:100]) if _words(line) == {"id"}), 0)
    for number, line in enumerate(lines[start:], start + 1):
        line = line.rstrip(",;")  # a spreadsheet's empty columns
        if len(line) > 1 and line[0] == line[-1] == '"':
            line = line[1:-1].replace('""', '"')
        if line and not (start and line == lines[start - 1]):
            yield Entry(f"{path}, line {number}", id=_unescaped(line), path=line)


def _entry(where: str, cells: Mapping[str, Any]) -> Entry:
    name, path, window = (_text(cells.get(key)) for key in ("id", "path", "window"))
    liked = _liked(where, cells.get("mark"))
    return Entry(where, name and _unescaped(name), path, window, _shape(where, cells), liked)


def _geojson(source: Any, name: str) -> tuple[list[Entry], bool]:
    entries, has_marks = [], False
    for number, (shape, properties) in enumerate(read_features(source), 1):
        known = {str(key).lower(): value for key, value in properties.items()}
        where = f"{name}, feature {number}"
        liked = _liked(where, known.get("mark"))
        entries.append(Entry(where, _text(known.get("id")), shape=shape, liked=liked))
        has_marks |= "mark" in known
    return entries, has_marks


def _text(value: Any) -> str | None:
    return None if value in (None, "") else str(value)


def _liked(where: str, mark: Any) -> bool | None:
    if not (word := ("" if mark is None else str(mark)).strip().lower()):
        return None
    if word not in _LIKE + _UNLIKE:
        raise InputError(
            f"{where}: {mark!r} is not a mark. Write like or unlike, or leave it empty."
        )
    return word in _LIKE


def _shape(where: str, cells: Mapping[str, Any]) -> Any:
    pair = [cells.get("longitude"), cells.get("latitude")]
    if pair == [None, None]:
        pair = [cells.get("x"), cells.get("y")]  # as QGIS names them
    if (written := cells.get("geometry")) is None and pair == [None, None]:
        return None
    import shapely

    try:
        if written is None:
            shape = shapely.Point([float(str(value).replace(",", ".")) for value in pair])
        elif isinstance(written, bytes):
            shape = parse_wkb([written])[0]
        else:
            with np.errstate(all="ignore"):  # an infinite coordinate is refused below
                shape = shapely.from_wkt(written)
    except (ValueError, NotImplementedError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{where} is not a place. Give a longitude and a latitude, or a geometry as WKT."
        ) from error
    if not on_earth(shapely.get_coordinates(shape).tolist()):
        raise InputError(f"{where} is not in degrees. Export the places in WGS84 (EPSG:4326).")
    return None if shape.is_empty else shapely.make_valid(shapely.force_2d(shape))
