"""The experiments of the Edge-ANN paper."""
