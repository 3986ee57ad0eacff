"""Which of a manifest's columns mean something to us, and what the others are called."""

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from rsretrieval._errors import InputError
from rsretrieval.datasets.columns import RESERVED_NAMES

Roles = Mapping[str, Sequence[str]]  # the other names of each

# A role's own name wins. Failing that, exactly one of its other names must be there.
_ROLES: Roles = {
    "path": ("file", "filename", "filepath", "image", "imagepath", "imagefile", "imagename"),
    "label": ("class", "classname", "labelname", "category"),
    "latitude": ("lat",),
    "longitude": ("lon", "long", "lng"),
    "date": ("datetime", "timestamp", "acquired", "acquisitiondate"),
}
SAMPLE_ROLES: Roles = {role: () for role in _ROLES if role != "path"}
# Selected by --splits and --years, so they are spelled one way.
_LOWER_CASE = ("split", "year")
PATH_NAMES = "path (or file, filename, filepath, image, image_path)"

logger = logging.getLogger(__name__)


def _key(name: str) -> str:
    """A name without case, word breaks or a unit in brackets."""
    return re.sub(r"\(.*\)$|\[.*\]$|[\s_#-]", "", name.casefold())


def names_any(roles: Roles) -> Callable[[str], bool]:
    """The test of whether a column plays one of these roles."""
    keys = {key for role in roles for key in (_key(role), *_other_names(role, roles))}
    return lambda name: _key(name) in keys


def _other_names(role: str, roles: Roles) -> list[str]:
    return [*map(_key, roles[role]), *_ROLES.get(role, ())]


def find_roles(manifest: Path, names: list[str], wanted: Roles = _ROLES) -> dict[str, int]:
    """The position of the column that plays each role, for the roles that are there."""
    roles = {}
    for role in wanted:
        others = _other_names(role, wanted)
        fitting = [i for i, name in enumerate(names) if _key(name) == _key(role)]
        fitting = fitting or [i for i, name in enumerate(names) if _key(name) in others]
        if len(fitting) > 1:
            raise InputError(
                f"{manifest}: each of the columns {', '.join(names[i] for i in fitting)} could be "
                f"the {role}. Name the right one, and only that one, {role!r}."
            )
        if fitting:
            roles[role] = fitting[0]
    for present, absent in ("latitude", "longitude"), ("longitude", "latitude"):
        if present in roles and absent not in roles:
            logger.warning(
                "%s has a %s but no %s, so it places no scene.", manifest, present, absent
            )
            del roles[present]
    return roles


def attribute_name(name: str, taken: set[str]) -> str:
    """A column's own name, or `source_<name>` if that is ours or in use. Adds it to `taken`."""
    if name.lower() in _LOWER_CASE:
        name = name.lower()
    # Case does not tell columns apart in DuckDB or QGIS.
    while name.lower() in taken or name.lower() in RESERVED_NAMES or name.startswith("_"):
        name = f"source_{name}"
    taken.add(name.lower())
    return name
