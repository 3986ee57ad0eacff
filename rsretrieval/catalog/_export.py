"""Now a part of _bundle."""

from rsretrieval.catalog._bundle import *  # noqa: F403
