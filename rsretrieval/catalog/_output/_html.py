from rsretrieval.catalog._output._sheets import _data_uri

__all__ = ["_data_uri"]
