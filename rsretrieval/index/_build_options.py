"""The arguments of a build, checked once."""

import numbers
from dataclasses import dataclass, field, fields
from typing import Any, Self

from rsretrieval._errors import InputError, UsageError
from rsretrieval._threads import core_count
from rsretrieval.index._container import Json

LAYOUTS = ("packed", "forest")
METRICS = ("euclidean", "cosine", "manhattan")
_OWNERS = {"trees": "forest", "candidates": "forest", "keep_vectors": "packed"}
_RANGES = {
    "seed": (0, 2**64 - 1),
    "max_size": (1, None),
    "trees": (1, 10_000),
    "leaf_size": (1, 2**31 - 1),
    "candidates": (0, 256),
    "threads": (1, 4096),
}
_NOT_STORED = ("max_size", "threads", "reserved")


@dataclass(frozen=True, kw_only=True)
class BuildOptions:
    """None leaves a choice to the layout."""

    layout: str = "packed"
    metric: str = "euclidean"
    seed: int = 0
    recall: float = 0.95
    max_size: int | None = None
    keep_vectors: bool = False
    trees: int | None = None
    leaf_size: int | None = None
    candidates: int | None = None
    threads: int = field(default_factory=core_count)
    reserved: int = 0  # bytes of max_size that are not the layout's to spend

    @classmethod
    def checked(cls, **given: Any) -> Self:
        """Options from a caller's arguments, where None means the default; or UsageError."""
        given = {name: value for name, value in given.items() if value is not None}
        known = [option.name for option in fields(cls) if option.name != "reserved"]
        for name, value in given.items():
            if name not in known:
                raise UsageError(f"Unknown index option {name!r}. Choose from {', '.join(known)}.")
            given[name] = _checked_value(name, value)
        options = cls(**given)
        for name, owner in _OWNERS.items():
            if options.layout != owner and given.get(name, False) is not False:
                raise UsageError(
                    f"{name} belongs to the {owner} layout, not to {options.layout}. "
                    f"Leave it out, or choose the {owner} layout."
                )
        if options.metric == "manhattan" and options.layout != "forest":
            raise UsageError("Only the forest layout has the manhattan metric. Choose that layout.")
        return options

    @property
    def budget(self) -> int | None:
        """What the section_cost() of the layout's sections may add up to. It can be negative."""
        return None if self.max_size is None else self.max_size - self.reserved

    def does_not_fit(self, least: int) -> InputError:
        """The error for a layout that needs a budget of `least` bytes."""
        total = least + self.reserved
        return InputError(
            f"No such {self.layout} index fits in {self.max_size:,} bytes: the least possible is "
            f"{total:,} bytes ({-(-total // 10_000) / 100:.2f} MB). Allow a larger size."
        )

    def to_json(self) -> Json:
        """What a later compaction needs, and nothing that varies between equal builds."""
        return {name: value for name, value in vars(self).items() if name not in _NOT_STORED}


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    if type(value) not in (int, bool) and isinstance(value, numbers.Integral):
        value = int(value)
    if type(value) is not int or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise UsageError(f"{name} must be a whole number {span}, not {value!r}.")
    return value


def checked_recall(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
        raise UsageError(f"recall must be above 0 and at most 1, such as 0.95, not {value!r}.")
    return float(value)


def checked_threads(value: Any) -> int:
    return core_count() if value is None else whole_number("threads", value, *_RANGES["threads"])


def _checked_value(name: str, value: Any) -> Any:
    if name in _RANGES:
        return whole_number(name, value, *_RANGES[name])
    if name == "recall":
        return checked_recall(value)
    choices: Any = {"layout": LAYOUTS, "metric": METRICS, "keep_vectors": (False, True)}[name]
    if value not in choices:
        raise UsageError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}.")
    return choices[choices.index(value)]
