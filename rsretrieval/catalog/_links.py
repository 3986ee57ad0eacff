"""Union-find, which groups copies of a picture and tiles that touch."""


class Links:
    """Sets of rows that grow by joining. The lowest row names its set."""

    def __init__(self) -> None:
        self._parents: dict[int, int] = {}

    def first(self, row: int) -> int:
        top = row
        while top in self._parents:
            top = self._parents[top]
        while row != top:
            self._parents[row], row = top, self._parents[row]
        return top

    def join(self, one: int, other: int) -> None:
        low, high = sorted((self.first(one), self.first(other)))
        if low != high:
            self._parents[high] = low

    def sets(self) -> dict[int, list[int]]:
        """For each set of two or more, its lowest row and the others."""
        found: dict[int, list[int]] = {}
        for row in sorted(self._parents):
            found.setdefault(self.first(row), []).append(row)
        return found
