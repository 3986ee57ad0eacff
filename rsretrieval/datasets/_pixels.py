"""The former name of `pixels`, until its last importer has moved."""

from rsretrieval.datasets.pixels import *  # noqa: F403
