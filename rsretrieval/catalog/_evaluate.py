"""The former name of _evaluation."""

from rsretrieval.catalog._evaluation import *  # noqa: F403
