"""What the benchmarks need of an index, and our two layouts in that form.

A method imports its library only inside `build` and `open`: those run in a process of their own,
whose memory before the import is the baseline of every memory figure.
"""

import hashlib
import importlib.metadata
import importlib.util
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from benchmarks.ann.curves import Setting
from benchmarks.ann.sets import Floats, K

Search = Callable[[Floats], Any]  # One query, on one thread, to its K nearest rows.
Tuner = Callable[[Setting], Search]


class Ladder(NamedTuple):
    """One knob to raise from `first` to at most `last`, while others stay `fixed`."""

    knob: str
    first: int
    last: int
    fixed: Setting


@dataclass(frozen=True)
class Method(ABC):
    name: str
    mapped: bool = field(default=False, kw_only=True)  # It reads its file while it searches.

    module: ClassVar[str]  # Imported before anything is timed.
    package: ClassVar[str]
    thread_safe: ClassVar[bool] = False
    has_default: ClassVar[bool] = False  # The empty setting is worth measuring.

    @abstractmethod
    def build(self, base: Floats, path: Path) -> None:
        """Build on all cores and save."""

    @abstractmethod
    def open(self, path: Path) -> Tuner: ...

    @abstractmethod
    def ladders(self, rows: int) -> list[Ladder]: ...

    @property
    @abstractmethod
    def recipe(self) -> str:
        """The build's parameters. Methods of one library with one recipe share a file."""

    @property
    def installed(self) -> bool:
        return importlib.util.find_spec(self.module.partition(".")[0]) is not None

    def version(self) -> str:
        """A cached index and its curves are used only while this stays the same."""
        return importlib.metadata.version(self.package)


@dataclass(frozen=True)
class _EdgeANN(Method):
    mapped: bool = field(default=True, kw_only=True)

    module = "rsretrieval.index"
    package = "rsretrieval"
    thread_safe = True
    has_default = True
    other_layout: ClassVar[str]

    def open(self, path: Path) -> Tuner:
        from rsretrieval.index import EdgeANN

        index = EdgeANN.open(path)

        def tune(setting: Setting) -> Search:
            effort = setting.get("effort")
            return lambda query: index.search(query, K, effort)[0]

        return tune

    def ladders(self, rows: int) -> list[Ladder]:
        return [Ladder("effort", 64, 4 * rows, {})]

    def version(self) -> str:
        """A hash of the layout's code, since that changes far more often than the version."""
        import rsretrieval

        folder = Path(rsretrieval.__file__).parent / "index"
        digest = hashlib.sha256()
        for file in sorted(folder.rglob("*")):
            ours = self.other_layout not in str(file.relative_to(folder))
            if ours and file.suffix in {".py", ".pyx", ".pxd", ".so"}:
                digest.update(file.read_bytes())
        return digest.hexdigest()[:12]


@dataclass(frozen=True)
class Packed(_EdgeANN):
    other_layout = "forest"

    @property
    def recipe(self) -> str:
        return "packed"

    def build(self, base: Floats, path: Path) -> None:
        from rsretrieval.index import EdgeANN

        EdgeANN.build(base, path, layout="packed").close()


@dataclass(frozen=True)
class Forest(_EdgeANN):
    trees: int = 10
    leaf_size: int = 50
    random_anchors: bool = False

    other_layout = "packed"

    @property
    def recipe(self) -> str:
        anchors = "random" if self.random_anchors else "optimised"
        return f"forest, {self.trees} trees, leaves of {self.leaf_size}, {anchors} anchors"

    def build(self, base: Floats, path: Path) -> None:
        from rsretrieval.index import EdgeANN

        shape: dict[str, Any] = {"trees": self.trees, "leaf_size": self.leaf_size}
        if self.random_anchors:
            shape["candidates"] = 0
        EdgeANN.build(base, path, layout="forest", **shape).close()

    def ladders(self, rows: int) -> list[Ladder]:
        return [Ladder("effort", 256, self.trees * rows, {})]


PACKED = Packed("packed")
FOREST = Forest("forest-10")
FOREST_100 = Forest("forest-100", trees=100)
