"""The other libraries, each built as its authors advise and with every search knob swept."""

import math
import pickle
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from benchmarks.ann.curves import Setting
from benchmarks.ann.methods import Ladder, Method, Search, Tuner
from benchmarks.ann.sets import Floats, K
from rsretrieval._threads import core_count

_TRAINING_ROWS_A_CLUSTER = 64


def _clusters(rows: int) -> int:
    """The power of two nearest 2.5 √rows: 1,024 for 163,200."""
    return int(2 ** round(math.log2(2.5 * math.sqrt(rows))))


def _note_dimension(path: Path, base: Floats) -> None:
    """Annoy and hnswlib must be told the dimension of a file that they open."""
    Path(f"{path}.dimension").write_text(str(base.shape[1]))


def _dimension(path: Path) -> int:
    return int(Path(f"{path}.dimension").read_text())


@dataclass(frozen=True)
class Annoy(Method):
    trees: int
    mapped: bool = field(default=True, kw_only=True)

    module = package = "annoy"
    thread_safe = True

    @property
    def recipe(self) -> str:
        return f"{self.trees} trees"

    def build(self, base: Floats, path: Path) -> None:
        from annoy import AnnoyIndex

        index = AnnoyIndex(base.shape[1], "euclidean")
        index.set_seed(1)
        for row, vector in enumerate(base):
            index.add_item(row, vector.tolist())
        index.build(self.trees, n_jobs=core_count())
        index.save(str(path))
        _note_dimension(path, base)

    def open(self, path: Path) -> Tuner:
        from annoy import AnnoyIndex

        index = AnnoyIndex(_dimension(path), "euclidean")
        index.load(str(path))

        def tune(setting: Setting) -> Search:
            effort = setting["search_k"]
            # Annoy reads a list several times as fast as an array.
            return lambda query: index.get_nns_by_vector(query.tolist(), K, effort)

        return tune

    def ladders(self, rows: int) -> list[Ladder]:
        return [Ladder("search_k", 256, self.trees * rows, {})]


@dataclass(frozen=True)
class Hnswlib(Method):
    module = package = "hnswlib"

    @property
    def recipe(self) -> str:
        return "M=16, ef_construction=200"

    def build(self, base: Floats, path: Path) -> None:
        import hnswlib

        index = hnswlib.Index("l2", base.shape[1])
        index.init_index(len(base), M=16, ef_construction=200)
        index.add_items(base, num_threads=core_count())
        index.save_index(str(path))
        _note_dimension(path, base)

    def open(self, path: Path) -> Tuner:
        import hnswlib

        index = hnswlib.Index("l2", _dimension(path))
        index.load_index(str(path))
        index.set_num_threads(1)

        def tune(setting: Setting) -> Search:
            index.set_ef(setting["ef"])
            return lambda query: index.knn_query(query, K)[0]

        return tune

    def ladders(self, rows: int) -> list[Ladder]:
        return [Ladder("ef", K, 4096, {})]


@dataclass(frozen=True)
class Faiss(Method):
    factory: str

    module = "faiss"
    package = "faiss-cpu"
    thread_safe = True

    @property
    def recipe(self) -> str:
        return self.factory

    def build(self, base: Floats, path: Path) -> None:
        import faiss

        rows, dimension = base.shape
        index = faiss.index_factory(dimension, self.factory.format(d=dimension, n=_clusters(rows)))
        index.train(base[: _TRAINING_ROWS_A_CLUSTER * _clusters(rows)])
        index.add(base)
        faiss.write_index(index, str(path))

    def open(self, path: Path) -> Tuner:
        import faiss

        index = faiss.read_index(str(path), faiss.IO_FLAG_MMAP_IFC if self.mapped else 0)

        def tune(setting: Setting) -> Search:
            for knob, value in setting.items():
                faiss.ParameterSpace().set_index_parameter(index, knob, value)
            return lambda query: index.search(query[None], K)[1]

        return tune

    def ladders(self, rows: int) -> list[Ladder]:
        refinements = [{"k_factor_rf": factor} for factor in (2, 3, 5, 10, 20)]
        fixed = refinements if "Refine" in self.factory else [{}]
        return [Ladder("nprobe", 2, _clusters(rows), setting) for setting in fixed]


@dataclass(frozen=True)
class USearch(Method):
    mapped: bool = field(default=True, kw_only=True)

    module = "usearch.index"
    package = "usearch"

    @property
    def recipe(self) -> str:
        return "f16, connectivity=16, expansion_add=128"

    def build(self, base: Floats, path: Path) -> None:
        from usearch.index import Index

        index = Index(
            ndim=base.shape[1], metric="l2sq", dtype="f16", connectivity=16, expansion_add=128
        )
        index.add(np.arange(len(base)), base, threads=core_count())
        index.save(path)

    def open(self, path: Path) -> Tuner:
        from usearch.index import Index

        # Without the table of keys, which a search does not need and a view would have to fill.
        index = Index.restore(path, view=True, enable_key_lookups=False)
        if index is None:
            raise OSError(f"USearch cannot read {path}")

        def tune(setting: Setting) -> Search:
            index.expansion_search = setting["expansion_search"]
            return lambda query: index.search(query, K, threads=1).keys

        return tune

    def ladders(self, rows: int) -> list[Ladder]:
        return [Ladder("expansion_search", K, 4096, {})]


@dataclass(frozen=True)
class Lorann(Method):
    dimension: int
    bits: int

    module = package = "lorann"

    @property
    def recipe(self) -> str:
        return f"global_dim={self.dimension}, quantization_bits={self.bits}"

    def build(self, base: Floats, path: Path) -> None:
        import lorann

        index = lorann.LorannIndex(
            data=base,
            n_clusters=_clusters(len(base)),
            global_dim=self.dimension if self.dimension < base.shape[1] else None,
            quantization_bits=self.bits,
            distance=lorann.L2,
        )
        index.build(n_threads=core_count())
        index.save(str(path))

    def open(self, path: Path) -> Tuner:
        import lorann

        index = lorann.LorannIndex.load(str(path))

        def tune(setting: Setting) -> Search:
            clusters, rerank = setting["clusters_to_search"], setting["points_to_rerank"]
            return lambda query: index.search(query, K, clusters, rerank, n_threads=1)

        return tune

    def ladders(self, rows: int) -> list[Ladder]:
        return [
            Ladder("clusters_to_search", 2, _clusters(rows), {"points_to_rerank": count})
            for count in (25, 50, 100, 200, 400, 800)
        ]


@dataclass(frozen=True)
class SymphonyQG(Method):
    bits: int

    module = package = "rabitqlib"
    thread_safe = True

    @property
    def recipe(self) -> str:
        return f"SymqgIndex, nbits={self.bits}, max_degree=32, ef_construction=200"

    def build(self, base: Floats, path: Path) -> None:
        from rabitqlib import SymqgIndex

        index = SymqgIndex(base.shape[1], nbits=self.bits, seed=1)
        index.add(base, num_threads=core_count())
        index.save(path)

    def open(self, path: Path) -> Tuner:
        from rabitqlib import SymqgIndex

        index = SymqgIndex.load(path)

        def tune(setting: Setting) -> Search:
            breadth = setting["ef_search"]
            return lambda query: index.search(query[None], K, breadth)[0]

        return tune

    def ladders(self, rows: int) -> list[Ladder]:
        return [Ladder("ef_search", K, 4096, {})]


@dataclass(frozen=True)
class RabitqIvf(Method):
    bits: int

    module = package = "rabitqlib"
    thread_safe = True

    @property
    def recipe(self) -> str:
        return f"IvfIndex, nbits={self.bits}"

    def build(self, base: Floats, path: Path) -> None:
        from rabitqlib import IvfIndex

        clusters = _clusters(len(base))
        index = IvfIndex(base.shape[1], clusters, nbits=self.bits, seed=1)
        index.train(base[: _TRAINING_ROWS_A_CLUSTER * clusters], num_threads=core_count())
        index.add(base, num_threads=core_count(), fast_quantization=True)
        index.save(path)

    def open(self, path: Path) -> Tuner:
        from rabitqlib import IvfIndex

        index = IvfIndex.load(path)

        def tune(setting: Setting) -> Search:
            probes, accurate = setting["nprobe"], bool(setting["high_accuracy"])
            return lambda query: index.search(query[None], K, probes, high_accuracy=accurate)[0]

        return tune

    def ladders(self, rows: int) -> list[Ladder]:
        return [Ladder("nprobe", 2, _clusters(rows), {"high_accuracy": flag}) for flag in (0, 1)]


@dataclass(frozen=True)
class ScikitTree(Method):
    """Exact, so its curve is one point."""

    kind: str

    module = "sklearn.neighbors"
    package = "scikit-learn"
    has_default = True

    @property
    def recipe(self) -> str:
        return self.kind

    def build(self, base: Floats, path: Path) -> None:
        import sklearn.neighbors

        with path.open("wb") as file:
            pickle.dump(getattr(sklearn.neighbors, self.kind)(base), file, protocol=5)

    def open(self, path: Path) -> Tuner:
        with path.open("rb") as file:
            tree = pickle.load(file)
        return lambda setting: lambda query: tree.query(query[None], K, return_distance=False)

    def ladders(self, rows: int) -> list[Ladder]:
        return []


_REFINED = "RR{d},IVF{n},RaBitQfs,Refine(SQ8)"

ANNOY = Annoy("annoy-10", 10)
ANNOY_100 = Annoy("annoy-100", 100)
HNSWLIB = Hnswlib("hnswlib")
FAISS_REFINED = Faiss("faiss-rabitq-refined", _REFINED)
FAISS_REFINED_MAPPED = Faiss("faiss-rabitq-refined-mapped", _REFINED, mapped=True)
FAISS_RABITQ = Faiss("faiss-rabitq4", "RR{d},IVF{n},RaBitQfs4")
FAISS_SQ8 = Faiss("faiss-sq8", "IVF{n},SQ8")
FAISS_SQ8_MAPPED = Faiss("faiss-sq8-mapped", "IVF{n},SQ8", mapped=True)
USEARCH = USearch("usearch-view")
LORANN = Lorann("lorann-256", 256, 4)
LORANN_SMALL = Lorann("lorann-128", 128, 4)
SYMPHONY = SymphonyQG("symphonyqg-8", 8)
SYMPHONY_FLOAT = SymphonyQG("symphonyqg-32", 32)
RABITQ_IVF = RabitqIvf("rabitq-ivf", 5)
KD_TREE = ScikitTree("kd-tree", "KDTree")
BALL_TREE = ScikitTree("ball-tree", "BallTree")
