"""Encoders turn pixels into embeddings. This is the door that sibling packages use.

A `Model` comes from `load_encoder`. Binding it to some scenes of a collection settles its bands
and statistics, and gives a `BoundEncoder`, whose `Spec` is stored with the embeddings.
`encoder_from_spec` later gives that same encoder back, for queries and additions.

Importing this package loads no network library.
"""

from rsretrieval.features.encoders._exporter import Exporter
from rsretrieval.features.encoders._model import BoundEncoder, Encoder, Model
from rsretrieval.features.encoders._onnx import Exported
from rsretrieval.features.encoders._registry import (
    EncoderStatus,
    encoder_from_spec,
    list_encoders,
    load_encoder,
    model_of_spec,
)
from rsretrieval.features.encoders._spec import Spec, check_spec, describe_spec, spec_differences
from rsretrieval.features.encoders._weights import file_hash

__all__ = [
    "BoundEncoder",
    "Encoder",
    "EncoderStatus",
    "Exported",
    "Exporter",
    "Model",
    "Spec",
    "check_spec",
    "describe_spec",
    "encoder_from_spec",
    "file_hash",
    "list_encoders",
    "load_encoder",
    "model_of_spec",
    "spec_differences",
]
