"""The bench for nearest-neighbour indexes: sets of vectors, methods, and their measurement."""
