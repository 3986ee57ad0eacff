"""The encoder that a bundle carries."""

from dataclasses import dataclass
from pathlib import Path

from rsretrieval._errors import FormatError, InputError, NotFoundError
from rsretrieval.features._encoders._cache import file_hash
from rsretrieval.features._encoders._spec import Spec, spec_differences


@dataclass(frozen=True)
class Exported:
    """An ONNX file, the hash that it had when it was written, and the encoder that it copies."""

    path: Path
    digest: str
    spec: Spec

    def verify(self, spec: Spec) -> None:
        """Refuse unless this is, byte for byte, the export of the encoder with `spec`."""
        if differences := spec_differences(spec, self.spec):
            raise InputError(
                f"{self.path} is not the index's encoder ({'; '.join(differences)}). "
                "Export the bundle again from this index."
            )
        if not self.path.is_file():
            raise NotFoundError(f"The bundle lacks {self.path}. Copy the whole folder again.")
        if file_hash(self.path) != self.digest:
            raise FormatError(
                f"{self.path} is not the index's encoder: it is damaged, or from another bundle. "
                "Copy the whole folder again."
            )
