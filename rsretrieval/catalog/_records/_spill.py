"""Arrays that grow with the rows while a segment is written, kept out of memory."""

from __future__ import annotations

import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

_IN_MEMORY = 1 << 18  # bytes


class Spill:
    """Bytes to append to. Once they are many, they lie in a nameless file in `folder`."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        # Beside the index, since the usual temporary folder is often in memory.
        self.file = stack.enter_context(tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=folder))  # noqa: SIM115

    def __len__(self) -> int:
        return self.file.tell()

    def append(self, data: bytes | NDArray[Any]) -> None:
        self.file.write(data if isinstance(data, bytes) else data.tobytes())

    def array(self, dtype: str = "u1") -> NDArray[Any]:
        """All that was appended, writable. It stays usable after the stack has closed."""
        if len(self) > _IN_MEMORY:
            self.file.flush()
            return np.asarray(np.memmap(self.file, dtype, "r+"))
        self.file.seek(0)
        return np.frombuffer(bytearray(self.file.read()), dtype)


def pieces(count: int, step: int = 1 << 16) -> list[slice]:
    """Slices that cover `count` items, small enough to work on in memory."""
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
