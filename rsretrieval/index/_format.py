from rsretrieval.index._container import Json, section_cost

__all__ = ["Json", "section_cost"]
