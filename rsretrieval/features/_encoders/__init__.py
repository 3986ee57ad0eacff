"""Encoders turn Pixels into embeddings. Importing this package loads no network library."""

from rsretrieval.features._encoders._custom import Encoder
from rsretrieval.features._encoders._exported import Exported
from rsretrieval.features._encoders._load import encoder_from_spec, load_encoder
from rsretrieval.features._encoders._model import BoundEncoder, Model
from rsretrieval.features._encoders._spec import Spec, describe_spec, spec_differences

__all__ = [
    "BoundEncoder",
    "Encoder",
    "Exported",
    "Model",
    "Spec",
    "describe_spec",
    "encoder_from_spec",
    "load_encoder",
    "spec_differences",
]
