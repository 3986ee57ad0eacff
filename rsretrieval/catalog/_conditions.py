"""One comparison of a column with a value, as in `cloud<10` or `date=2020-06`."""

from __future__ import annotations

import calendar
import json
import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import UsageError
from rsretrieval.catalog._records._chunks import Numbers, Texts, text_bits, utf8
from rsretrieval.catalog._records._kinds import DATE_KINDS, NUMBER_KINDS, Column, as_text

Mask = NDArray[np.bool_]
Where = Mapping[str, Any] | str | Iterable[str]

_SYNTAX = re.compile(r"(.+?)(<=|>=|!=|==|=|<|>)(.*)", re.DOTALL)
_COMPARE = {
    "=": operator.eq,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_TRUTH = {"true": 1, "yes": 1, "1": 1, "false": 0, "no": 0, "0": 0}


class Condition(NamedTuple):
    """A row passes `=` with any of the values, and `!=` with none. None is a missing value."""

    name: str
    sign: str
    values: tuple[str | None, ...]


def several(values: Any) -> list[Any]:
    """A collection's members, or the one value."""
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        return [values]
    return list(values)


def parse_where(where: Where) -> tuple[Condition, ...]:
    if isinstance(where, Mapping):
        return tuple(
            Condition(str(name), "=", tuple(map(_spelled, several(values))))
            for name, values in where.items()
        )
    conditions, equal = [], dict[str, list[str | None]]()
    for text in several(where):
        if not (match := _SYNTAX.fullmatch(str(text))):
            raise UsageError(
                f"{text!r} is not a condition. Write NAME=VALUE, or use one of != < <= > >=."
            )
        name, sign, value = (part.strip() for part in match.groups())
        if not value and sign[0] in "<>":
            raise UsageError(f"{text!r} needs a value after {sign}.")
        if sign in ("=", "=="):
            equal.setdefault(name, []).append(value or None)
        else:
            conditions.append(Condition(name, sign, (value or None,)))
    return (*conditions, *(Condition(name, "=", tuple(any_of)) for name, any_of in equal.items()))


def _spelled(value: Any) -> str | None:
    """Values go through text, so that Python and the command line mean the same by them."""
    if isinstance(value, timedelta):
        return repr(value.total_seconds())
    if isinstance(value, list | tuple | dict):
        return json.dumps(value, default=as_text)
    return None if value is None or value != value else as_text(value)


def comparison(name: str, kind: str, sign: str, values: list[str]) -> Callable[[Any], Mask]:
    """A test of one chunk: which rows stand in the relation `sign` to any of the values."""
    if kind not in NUMBER_KINDS:
        return text_test(_text_comparison(kind, sign, values))
    if kind in DATE_KINDS:
        periods = [Period.of(value) for value in values]
        scale = DAY if kind == "date" else 1
        return lambda stored: _any(
            stored, (in_period(stored.values * scale, sign, period) for period in periods)
        )
    numbers = [_stored_number(name, kind, value) for value in values]
    return lambda stored: _any(stored, (_COMPARE[sign](stored.values, n) for n in numbers))


def could_pass(column: Column, sign: str, values: list[str]) -> Callable[[Any], Mask] | None:
    """A test of the blocks' summaries: which may hold a row that `comparison` passes."""
    name, kind = column
    if kind not in NUMBER_KINDS:
        if sign != "=" or kind not in ("core", "text"):
            return None
        bits = np.frombuffer(text_bits(map(utf8, values)), "<u8")
        return lambda summaries: (summaries & bits).any(axis=1)
    # The least value of a block decides on "<", the greatest on ">", and both on "=".
    signs = ("<=", ">=") if sign == "=" else (sign,)
    tests = [[(s[0] == ">", comparison(name, kind, s, [v])) for s in signs] for v in values]

    def test(ranges: Any) -> Mask:
        ends = [Numbers(end, np.ones(len(ranges), bool)) for end in ranges.T]
        each = (np.logical_and.reduce([passes(ends[i]) for i, passes in both]) for both in tests)
        return _any(ends[0], each)

    return test


def text_test(passes: Callable[[str], bool]) -> Callable[[Texts], Mask]:
    return lambda stored: stored.spread([passes(text) for text in stored.distinct()], False)


def in_period(moments: Any, sign: str, period: Period) -> Any:
    """`<=2020-06` runs to the end of June, and `>2020-06` starts with July."""
    if sign == "=":
        return (moments >= period.start) & (moments < period.end)
    edge = period.start if sign in ("<", ">=") else period.end
    return moments < edge if sign[0] == "<" else moments >= edge


def _any(stored: Numbers, tests: Iterable[Mask]) -> Mask:
    passed = np.zeros_like(stored.present)
    for test in tests:
        passed |= test
    return passed & stored.present


def _number(text: str) -> int | float | None:
    with suppress(ValueError):
        return int(text)  # exact, where a float would round a long one
    with suppress(ValueError):
        return None if math.isnan(number := float(text)) else number
    return None


def _stored_number(name: str, kind: str, text: str) -> Any:
    number = _TRUTH.get(text.lower()) if kind == "bool" else _number(text)
    if number is None:
        holds = "true or false" if kind == "bool" else "numbers"
        raise UsageError(f"The column {name!r} holds {holds}, so it cannot be {text!r}.")
    if kind == "float32":  # 0.1 must equal a stored 0.1
        with np.errstate(over="ignore"):
            return np.float32(number)
    return number * 1_000_000 if kind == "duration" else number


def _text_comparison(kind: str, sign: str, values: list[str]) -> Callable[[str], bool]:
    if kind == "decimal":
        limits = [Decimal(value) for value in values if _number(value) is not None]
        return lambda text: any(_COMPARE[sign](Decimal(text), limit) for limit in limits)
    passes = set(values).__contains__ if sign == "=" else _ordering(sign, values[0])
    if kind != "json":
        return passes

    def holds_one(text: str) -> bool:
        members = json.loads(text)
        return passes(text) or any(passes(_spelled(item) or "") for item in several(members))

    return holds_one


def _ordering(sign: str, value: str) -> Callable[[str], bool]:
    """Numbers and dates in a text column are ordered as such: "9" is below "10"."""
    limit, period = _number(value), parse_period(value)

    def passes(text: str) -> bool:
        if limit is not None and (number := _number(text)) is not None:
            return bool(_COMPARE[sign](number, limit))
        if period is not None and (moment := parse_period(text)) is not None:
            return bool(in_period(moment.start, sign, period))
        return limit is None and period is None and bool(_COMPARE[sign](text, value))

    return passes


DAY = 86_400_000_000  # microseconds
_FIRST_DAY = date(1970, 1, 1).toordinal()


class Period(NamedTuple):
    """Microseconds since 1970 in UTC, from `start` up to but not including `end`."""

    start: int
    end: int

    @classmethod
    def of(cls, value: object) -> Period:
        period = parse_period(value)
        if period is None:
            raise UsageError(
                f"{value!r} is not a date. Write it as 2020, 2020-06, 2020-06-30 "
                "or 2020-06-30T10:15:00Z."
            )
        return period

    def years(self) -> Period:
        """The years that the period touches, the last one again not included."""
        first, last = (_year_of(moment) for moment in (self.start, self.end - 1))
        return Period(first, last + 1)


def _year_of(moment: int) -> int:
    return date.fromordinal(min(max(_FIRST_DAY + moment // DAY, 1), date.max.toordinal())).year


def _calendar_period(year: int, month: int | None = None, day: int | None = None) -> Period:
    months = (1, 12) if month is None else (month, month)
    days = (1, calendar.monthrange(year, months[1])[1]) if day is None else (day, day)
    first, last = (date(year, *end).toordinal() for end in zip(months, days, strict=True))
    return Period((first - _FIRST_DAY) * DAY, (last + 1 - _FIRST_DAY) * DAY)


def parse_period(value: object) -> Period | None:
    text = (value.isoformat() if isinstance(value, date) else str(value)).strip()
    try:
        if re.fullmatch(r"\d{4}(-\d\d){0,2}", text):
            return _calendar_period(*map(int, text.split("-")))
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    since_1970 = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    start = since_1970 // timedelta(microseconds=1)
    return Period(start, start + (DAY if len(text) <= len("2020-06-30") else 1))
