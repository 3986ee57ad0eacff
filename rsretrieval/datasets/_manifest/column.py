"""One column of a manifest, which can say where a bad value stands."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from rsretrieval._errors import InputError

# These mean "no value" only among numbers, dates and booleans. In text, NA is Namibia.
_NO_VALUE = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "\\n"})


@dataclass(frozen=True)
class Column:
    name: str
    values: pa.ChunkedArray
    place: Callable[[int], str]

    @cached_property
    def distinct(self) -> pa.Array:
        """The texts that stand for a value, each once, in order of appearance."""
        texts = pc.unique(self.values.drop_null())
        return texts.filter(pc.invert(pc.is_in(pc.utf8_lower(texts), pa.array(_NO_VALUE))))

    def all_match(self, pattern: str) -> bool:
        """Whether there are values, and each fits an RE2 pattern."""
        return bool(pc.all(pc.match_substring_regex(self.distinct, f"^(?:{pattern})$")).as_py())

    def convert(self, parse: Callable[[str], Any], kind: pa.DataType) -> pa.ChunkedArray:
        """Parse each distinct text once. `parse` raises ValueError with the cause and remedy."""
        parsed = []
        for text in self.distinct.to_pylist():
            try:
                parsed.append(parse(text))
            except ValueError as error:
                raise self.error(text, str(error)) from None
        return pc.take(pa.array(parsed, kind), pc.index_in(self.values, self.distinct))

    def error(self, value: object, problem: str) -> InputError:
        row = pc.index(self.values, value).as_py()
        return InputError(f"{self.place(row)}: {self.name} {value!r} {problem}")
