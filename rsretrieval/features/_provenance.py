"""How a features folder was made, and whether a job may add to it."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from rsretrieval._errors import FormatError, InputError
from rsretrieval.datasets.pixels import ReadOptions
from rsretrieval.features.encoders import spec_differences

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Provenance:
    """How `embed` made the embeddings. All of it is JSON."""

    encoder: dict[str, Any]
    read_options: dict[str, Any]
    dataset: dict[str, Any]
    root: str

    def to_json(self) -> dict[str, Any]:
        return {"version": FORMAT_VERSION, **asdict(self)}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        return cls(stored["encoder"], stored["read_options"], stored["dataset"], stored["root"])

    def require_same(self, new: Self, folder: Path) -> None:
        """Refuse settings whose embeddings could not be compared with those in `folder`."""
        before, after = self._preprocessing(), new._preprocessing()
        differences = [
            f"--{name.replace('_', '-')} was {_shown(before.get(name))} "
            f"and is now {_shown(after.get(name))}"
            for name in before | after
            if before.get(name) != after.get(name)
        ]
        if differences := differences or spec_differences(self.encoder, new.encoder):
            raise InputError(
                f"{folder} holds embeddings made with other settings: {'; '.join(differences)}. "
                "Use the earlier settings, or choose another output."
            )

    def _preprocessing(self) -> dict[str, Any]:
        # Limits and the choice of splits or years decide which scenes there are, not their values.
        settings = ReadOptions.from_json(self.read_options).given()
        settings |= {name: self.dataset.get(name) for name in ("tile", "stride")}
        return {name: value for name, value in settings.items() if name != "max_pixels"}


def parse_versioned(text: bytes, path: Path) -> dict[str, Any]:
    """Parse our JSON, refusing that of a newer release. ValueError or the like if damaged."""
    stored: dict[str, Any] = json.loads(text)
    if stored["version"] > FORMAT_VERSION:
        raise FormatError(
            f"{path} has features format version {stored['version']}, and this release reads up "
            f"to version {FORMAT_VERSION}. Upgrade rsretrieval."
        )
    return stored


def _shown(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return "not given" if value is None else str(value)
