from rsretrieval.index._layout import CURVE_K, Curve, effort_for, parse_curve, recall_at

__all__ = ["CURVE_K", "Curve", "effort_for", "parse_curve", "recall_at"]
