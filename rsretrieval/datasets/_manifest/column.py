"""One column of a manifest, which can say where a bad value stands."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from rsretrieval._errors import InputError
from rsretrieval.datasets._columns import column_of, values_of

# These mean "no value" only among numbers, dates and booleans. In text, NA is Namibia.
_NO_VALUE = ("-", "na", "n/a", "nan", "nat", "null", "none", "\\n", "#n/a", "#div/0!", "#value!")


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

        def attempt(text: str) -> Any:
            try:
                return parse(text)
            except ValueError as error:
                raise self.error(text, str(error)) from None

        parsed = column_of(map(attempt, values_of(self.distinct)), kind)
        return pc.take(parsed, pc.index_in(self.values, self.distinct))

    def error(self, value: object, problem: str) -> InputError:
        row = pc.index(self.values, value).as_py()
        return InputError(f"{self.place(row)}: {self.name} {value!r} {problem}")
