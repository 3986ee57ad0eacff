"""For the other packages."""

from rsretrieval.features._encoders import (
    BoundEncoder,
    Exported,
    Model,
    Spec,
    describe_spec,
    encoder_from_spec,
    spec_differences,
)
from rsretrieval.features._encoders._cache import file_hash
from rsretrieval.features._encoders._export import Exporter
from rsretrieval.features._encoders._imagery import Floats
from rsretrieval.features._encoders._network_model import PathLike
from rsretrieval.features._encoders._readiness import list_encoders
from rsretrieval.features._encoders._spec import check_spec

__all__ = [
    "BoundEncoder",
    "Exported",
    "Exporter",
    "Floats",
    "Model",
    "PathLike",
    "Spec",
    "check_spec",
    "describe_spec",
    "encoder_from_spec",
    "file_hash",
    "list_encoders",
    "spec_differences",
]
