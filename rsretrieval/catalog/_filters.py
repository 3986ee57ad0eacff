"""Filters, and the rows that pass them."""

from __future__ import annotations

import difflib
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from rsretrieval._errors import UsageError
from rsretrieval.catalog._areas import Area, check_located, checked_area, checked_box, rows_meeting
from rsretrieval.catalog._conditions import (
    Condition,
    Mask,
    Period,
    Where,
    comparison,
    could_pass,
    in_period,
    parse_period,
    parse_where,
    several,
    text_test,
)
from rsretrieval.catalog._records import Records
from rsretrieval.catalog._records._blocks import CORE
from rsretrieval.catalog._records._chunks import decoding
from rsretrieval.catalog._records._kinds import DATE_KINDS, Column
from rsretrieval.catalog._records._segments import Segment, StoredBlock
from rsretrieval.catalog._records._spatial import Box, Rows
from rsretrieval.datasets.geometry import parse_wkb

Day = date | str | int
Check = Callable[[Any], Mask]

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
    area: bytes | None = None  # WKB

    @classmethod
    def of(
        cls,
        bbox: Sequence[float] | None = None,
        label: str | Iterable[str] | None = None,
        since: Day | None = None,
        until: Day | None = None,
        where: Where | None = None,
        area: Area = None,
    ) -> Filter:
        conditions = () if where is None else parse_where(where)
        if label is not None:
            conditions += (Condition("label", "=", tuple(map(str, several(label)))),)
        ends = {">=": since, "<=": until}
        periods = {sign: Period.of(day) for sign, day in ends.items() if day is not None}
        if len(periods) == 2 and periods[">="].start >= periods["<="].end:
            raise UsageError(f"The date range starts ({since}) after it ends ({until}).")
        dates = tuple((sign, str(ends[sign])) for sign in periods)
        box = None if bbox is None else checked_box(bbox)
        return cls(box, conditions, dates, None if area is None else checked_area(area))

    def __bool__(self) -> bool:
        return bool(self.bbox or self.conditions or self.dates or self.area)

    def rows(self, records: Records) -> Rows:
        """The rows that pass, in order. Removed ones may be among them."""
        tests = [_condition_test(records, condition) for condition in self.conditions]
        tests += [_date_test(records, *end) for end in self.dates]
        rows = None
        if self.bbox is not None:
            check_located(records)
            rows = records.within(self.bbox)
        if self.area is not None:
            inside = rows_meeting(records, parse_wkb([self.area])[0])
            rows = inside if rows is None else np.intersect1d(rows, inside, assume_unique=True)
        if tests or rows is None:
            parts = (part for s in records.segments for part in _passing(s, tests, rows))
            rows = np.concatenate([np.empty(0, np.int64), *parts])
        if not len(rows):
            for condition in self.conditions:
                _warn_of_unknown_text(records, condition)
        return rows


class _Test(NamedTuple):
    """A row passes by its value in one of some columns."""

    passes: Callable[[StoredBlock], Mask]
    shortcuts: dict[Column, Check | None]  # for each of those, a test of the blocks' summaries

    def may_pass(self, segment: Segment) -> Mask | bool:
        """For each block, whether it has to be read."""
        possible: Mask | bool = not self.shortcuts
        for column, check in self.shortcuts.items():
            if check is None or (summaries := segment.summaries(column)) is None:
                return True
            possible = possible | check(summaries)
        return possible


def _passing(segment: Segment, tests: list[_Test], among: Rows | None) -> Iterator[Rows]:
    """Block by block, without reading those that cannot hold a row that passes."""
    starts = segment.first + segment.starts
    cuts = starts if among is None else among.searchsorted(starts)
    wanted = np.diff(cuts) > 0
    for test in tests:
        wanted &= test.may_pass(segment)
    for number in np.flatnonzero(wanted).tolist():
        block, (start, end) = segment.block(number), cuts[number : number + 2]
        rows = np.arange(start, end) if among is None else among[start:end]
        for test in tests:
            if len(rows):
                with decoding:
                    rows = rows[test.passes(block)[rows - block.first]]
        yield rows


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


def _condition_test(records: Records, condition: Condition) -> _Test:
    name, sign, values = condition
    columns = records.columns_named(name)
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
            present |= stored.has_value
            if column in tests:
                passed |= tests[column](stored)
        if None in values:
            passed |= ~present
        result: Mask = present & ~passed if sign == "!=" else passed
        return result

    if sign == "!=" or None in values:
        return _Test(test, {})
    return _Test(test, {column: could_pass(column, sign, given) for column in tests})


def _comparisons(columns: list[Column], sign: str, values: list[str]) -> dict[Column, Check]:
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


def date_columns(records: Records) -> list[Column]:
    """What dates a scene, best first: a column named so, the only one of dates, or the year."""
    attributes, found = records.columns[len(CORE) :], list[Column]()
    typed = {column.name.lower() for column in attributes if column.kind in DATE_KINDS}
    for name in dict.fromkeys([*_DATE_NAMES, *(typed if len(typed) == 1 else ()), "year"]):
        kinds = (*DATE_KINDS, "text", *(["int64"] if name == "year" else []))
        if name in (*_DATE_NAMES, "year") or not found:
            found += [c for c in attributes if c.name.lower() == name and c.kind in kinds]
    return found


def _date_test(records: Records, sign: str, day: str) -> _Test:
    """Additions may date their scenes in other columns, so each scene uses the best that it has."""
    if not (columns := date_columns(records)):
        raise UsageError(
            "This index has no date column. Use a condition such as NAME>=2020-06 on one of its "
            f"columns: {', '.join(records.column_names())}."
        )
    best = columns[0].name.lower()
    tests = {c: _dated(c, sign, day, strict=c.name.lower() == best) for c in columns}

    def test(block: StoredBlock) -> Mask:
        passed, dated = np.zeros((2, block.rows), bool)
        for column, passes in tests.items():
            if not dated.all():
                stored = block.values(column)
                passed |= passes(stored) & ~dated
                dated |= stored.has_value
        return np.asarray(passed)

    shortcuts = {c: could_pass(c, sign, [day]) if c.kind in DATE_KINDS else None for c in columns}
    return _Test(test, shortcuts)


def _dated(column: Column, sign: str, day: str, *, strict: bool) -> Check:
    period = Period.of(day)
    if column.kind in DATE_KINDS:
        return comparison(column.name, column.kind, sign, [day])
    if column.kind == "int64":
        years = period.years()
        return lambda stored: stored.present & in_period(stored.values, sign, years)

    def passes(text: str) -> bool:
        if (own := parse_period(text)) is not None:
            return bool(in_period(own.end - 1 if sign == ">=" else own.start, sign, period))
        if strict:
            raise UsageError(
                f"The column {column.name!r} holds {text!r}, which is not an ISO date, so a date "
                "range cannot be applied. Correct the dates and build again."
            )
        return False

    return text_test(passes)
