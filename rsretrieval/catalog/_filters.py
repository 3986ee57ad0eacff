"""Filters, and the row masks that carry them into the search."""

from __future__ import annotations

import difflib
import logging
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsretrieval._errors import UsageError
from rsretrieval.catalog._conditions import (
    Condition,
    Mask,
    Period,
    Where,
    comparison,
    has_value,
    in_period,
    parse_period,
    parse_where,
    several,
    text_test,
)
from rsretrieval.catalog._records import Records
from rsretrieval.catalog._records._blocks import CORE, LABEL, PATH, SHAPE
from rsretrieval.catalog._records._kinds import DATE_KINDS, Column
from rsretrieval.catalog._records._stored_blocks import StoredBlock

Box = tuple[float, float, float, float]
Day = date | str | int
Test = Callable[[StoredBlock], Mask]

_DATE_NAMES = ("date", "datetime", "timestamp")
_MOST_NAMED = 60
_MOST_GATHERED = 10_000
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Filter:
    """A scene must pass every part. `Filter.of` takes the arguments of a search."""

    bbox: Box | None = None
    conditions: tuple[Condition, ...] = ()
    dates: tuple[tuple[str, str], ...] = ()  # (sign, date)

    @classmethod
    def of(
        cls,
        bbox: Sequence[float] | None = None,
        label: str | Iterable[str] | None = None,
        since: Day | None = None,
        until: Day | None = None,
        where: Where | None = None,
    ) -> Filter:
        conditions = () if where is None else parse_where(where)
        if label is not None:
            conditions += (Condition("label", "=", tuple(map(str, several(label)))),)
        ends = {">=": since, "<=": until}
        periods = {sign: Period.of(day) for sign, day in ends.items() if day is not None}
        if len(periods) == 2 and periods[">="].start >= periods["<="].end:
            raise UsageError(f"The date range starts ({since}) after it ends ({until}).")
        dates = tuple((sign, str(ends[sign])) for sign in periods)
        return cls(None if bbox is None else _checked_box(bbox), conditions, dates)

    def __bool__(self) -> bool:
        return bool(self.bbox or self.conditions or self.dates)

    def mask(self, records: Records) -> Mask:
        tests = [_condition_test(records, condition) for condition in self.conditions]
        tests += [_date_test(records, *end) for end in self.dates]
        if self.bbox is not None:
            tests.append(_box_test(records, self.bbox))
        mask = np.ones(len(records), bool)
        for block in records.blocks():
            passed = mask[block.span]
            for test in tests:
                if passed.any():
                    passed &= test(block)
        if not mask.any():
            for condition in self.conditions:
                _warn_of_unknown_text(records, condition)
        return mask


def check_located(records: Records) -> None:
    if not any(block.texts(SHAPE).present.any() for block in records.blocks()):
        raise UsageError(
            "No scene of this index has a place. Build it from georeferenced imagery, "
            "or from a manifest with latitude and longitude."
        )


def _checked_box(bbox: Sequence[float]) -> Box:
    try:
        west, south, east, north = map(float, several(bbox))
    except (TypeError, ValueError) as error:
        raise UsageError(f"A box is west, south, east, north, not {bbox!r}.") from error
    if not (-90 <= south <= north <= 90 and abs(west) <= 540 and abs(east) <= 540):
        raise UsageError(
            f"{west:g},{south:g},{east:g},{north:g} is not a box in degrees. Give west, south, "
            "east, north, with latitudes from -90 to 90 and south first."
        )
    if east - west >= 360:
        west, east = -180, 180
    return math.remainder(west, 360), south, math.remainder(east, 360), north


def overlapping(boxes: NDArray[np.float64], box: Box) -> Mask:
    """Which boxes touch `box`. Either may cross the antimeridian, with its west above its east."""
    west, south, east, north = boxes.T
    east = np.where(east < west, east + 360, east)
    far = box[2] + 360 if box[2] < box[0] else box[2]
    across = [(west + turn <= far) & (east + turn >= box[0]) for turn in (-360, 0, 360)]
    touching: Mask = np.logical_or.reduce(across) & (south <= box[3]) & (north >= box[1])
    return touching


def _box_test(records: Records, box: Box) -> Test:
    check_located(records)
    return lambda block: overlapping(block.footprints().boxes(), box)


def _unknown(noun: str, name: str, known: Sequence[str]) -> UsageError:
    if not known:
        return UsageError(f"Unknown {noun} {name!r}: this index has no {noun}s.")
    lower = {text.lower(): text for text in known}
    close = difflib.get_close_matches(name.lower(), lower, n=1)
    hint = f" Did you mean {lower[close[0]]!r}?" if close else ""
    listed = ", ".join(known[:_MOST_NAMED])
    more = f" and {len(known) - _MOST_NAMED:,} more" if len(known) > _MOST_NAMED else ""
    return UsageError(f"Unknown {noun} {name!r}.{hint} Known {noun}s: {listed}{more}.")


def _warn_of_unknown_text(records: Records, condition: Condition) -> None:
    """A misspelt value is no error, since it may be missing by right, but it looks the same."""
    column, known = Column(condition.name, "text"), set[str]()
    if condition.sign != "=" or column not in records.columns:
        return
    for block in records.blocks():
        known.update(block.texts(column).distinct())
        if len(known) > _MOST_GATHERED:
            return
    for value in condition.values:
        if value is not None and value not in known:
            _log.warning("No scene passes. %s", _unknown("value", value, sorted(known)))


def _condition_test(records: Records, condition: Condition) -> Test:
    name, sign, values = condition
    columns = [c for c in (LABEL, PATH, *records.columns[len(CORE) :]) if c.name == name]
    if not columns:
        raise _unknown("column", name, records.column_names())
    given = [value for value in values if value is not None]
    if name == "label" and sign in ("=", "!="):
        for label in sorted(set(given).difference(records.labels())):
            raise _unknown("label", label, records.labels())
    tests = _comparisons(columns, sign.removeprefix("!"), given)

    def test(block: StoredBlock) -> Mask:
        passed, present = np.zeros((2, block.rows), bool)
        for column in columns:
            stored = block.values(column)
            present |= has_value(stored)
            if column in tests:
                passed |= tests[column](stored)
        if None in values:
            passed |= ~present
        result: Mask = present & ~passed if sign == "!=" else passed
        return result

    return test


def _comparisons(
    columns: list[Column], sign: str, values: list[str]
) -> dict[Column, Callable[[Any], Mask]]:
    """A name may hold several kinds of value. The given ones need suit only one."""
    tests, refusals = {}, []
    for column in columns:
        try:
            tests[column] = comparison(column.name, column.kind, sign, values)
        except UsageError as error:
            refusals.append(error)
    if not tests:
        raise refusals[0]
    return tests


def _date_test(records: Records, sign: str, day: str) -> Test:
    period = Period.of(day)
    tests = {column: _dated(column, sign, day, period) for column in _date_columns(records)}
    return lambda block: np.logical_or.reduce([tests[c](block.values(c)) for c in tests])


def date_columns(records: Records) -> list[Column]:
    """What dates a scene: a column named so, else the only one of dates, else the year."""
    attributes = records.columns[len(CORE) :]
    typed = {column.name.lower() for column in attributes if column.kind in DATE_KINDS}
    for name in (*_DATE_NAMES, *(typed if len(typed) == 1 else ()), "year"):
        kinds = (*DATE_KINDS, "text", *(["int64"] if name == "year" else []))
        if found := [c for c in attributes if c.name.lower() == name and c.kind in kinds]:
            return found
    return []


def _date_columns(records: Records) -> list[Column]:
    if columns := date_columns(records):
        return columns
    raise UsageError(
        "This index has no date column. Use a condition such as NAME>=2020-06 on one of its "
        f"columns: {', '.join(records.column_names())}."
    )


def _dated(column: Column, sign: str, day: str, period: Period) -> Callable[[Any], Mask]:
    if column.kind in DATE_KINDS:
        return comparison(column.name, column.kind, sign, [day])
    if column.kind == "int64":
        years = period.years()
        return lambda stored: stored.present & in_period(stored.values, sign, years)

    def passes(text: str) -> bool:
        if (own := parse_period(text)) is None:
            raise UsageError(
                f"The column {column.name!r} holds {text!r}, which is not an ISO date, so a date "
                "range cannot be applied. Correct the dates and build again."
            )
        return bool(in_period(own.end - 1 if sign == ">=" else own.start, sign, period))

    return text_test(passes)
