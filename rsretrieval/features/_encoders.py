"""The former name of features.encoders."""

from rsretrieval.features.encoders import *  # noqa: F403
