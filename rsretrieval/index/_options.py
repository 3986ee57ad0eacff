from rsretrieval.index._build_options import BuildOptions, whole_number

__all__ = ["BuildOptions", "whole_number"]
