"""The JSON record of an encoder, stored with its embeddings: all that decides their values.

version, kind ("builtin", "lite", "network" or "custom"), name, dimension
weights        "sha256:..." of the weights file, or null
weights_file   where that file was; a hint, and no part of the encoder's identity
bands, units   of the collection
bands_used     those of its bands that reach an embedding
max_side       larger scenes are reduced to this while they are read
preprocessing  the kind's own settings
"""

from collections.abc import Iterator, Mapping
from typing import Any

from rsretrieval._errors import FormatError

Spec = dict[str, Any]

# The version of each kind's records, so that a release without that kind asks for an upgrade.
SPEC_VERSIONS = {"builtin": 1, "network": 1, "custom": 1, "lite": 2}

_NEWEST = max(SPEC_VERSIONS.values())
_LONGEST_SHOWN = 80
_IDENTITY = ("kind", "name", "dimension", "weights", "bands", "units", "max_side", "preprocessing")
_HASH_SHOWN = len("sha256:") + 12


def check_spec(spec: Mapping[str, Any]) -> None:
    version = spec.get("version")
    if isinstance(version, int) and version > _NEWEST:
        raise FormatError(
            f"The encoder record has version {version}, and this release reads up to "
            f"{_NEWEST}. Upgrade rsretrieval."
        )
    whole = {*_IDENTITY, "bands_used"} <= set(spec)
    if not whole or (spec["kind"], version) not in SPEC_VERSIONS.items():
        raise FormatError("The encoder record is damaged. Embed and index the source again.")


def spec_differences(stored: Mapping[str, Any], given: Mapping[str, Any]) -> list[str]:
    """Why two encoders' embeddings must not be mixed, as "name: builtin, not prithvi-100m"."""
    for key in ("name", "kind"):  # every other difference follows from these
        if stored.get(key) != given.get(key):
            return [f"model {key}: {stored.get(key)}, not {given.get(key)}"]
    return list(_differences(*({key: s.get(key) for key in _IDENTITY} for s in (stored, given))))


def describe_spec(spec: Mapping[str, Any]) -> str:
    details = [f"{spec['dimension']}-d", f"{', '.join(spec['bands'])} as {spec['units']}"]
    settings = spec["preprocessing"]
    if "input_size" in settings:
        details.append(f"{settings['input_size']} px")
    if settings.get("rgb_recipe"):
        details.append(f"{settings['rgb_recipe']} recipe")
    if spec["weights"]:
        details.append(f"weights {shown(spec['weights'])}")
    return f"{spec['name']} ({'; '.join(details)})"


def shown(value: object) -> str:
    """A value of a spec, short enough for a message."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(shown, value))}]"
    if isinstance(value, float):
        return f"{value:g}"
    text = "none" if value is None else str(value)
    return text[:_HASH_SHOWN] if text.startswith("sha256:") else text


def _differences(stored: Mapping[str, Any], given: Mapping[str, Any]) -> Iterator[str]:
    for key in {**stored, **given}:
        old, new = stored.get(key), given.get(key)
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            yield from _differences(old, new)
        elif old != new and isinstance(old, str) and len(old) > _LONGEST_SHOWN:
            yield f"{key.replace('_', ' ')}: measured on other scenes"
        elif old != new:
            yield f"{key.replace('_', ' ')}: {shown(old)}, not {shown(new)}"
