"""Dates as people type them. `2020-06` is a period: the whole of that month."""

from __future__ import annotations

import re
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from rsretrieval._errors import UsageError

DAY = 86_400_000_000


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
        first, last = np.array([self.start, self.end - 1], "M8[us]").astype("M8[Y]").astype(int)
        return Period(int(first) + 1970, int(last) + 1971)


def parse_period(value: object) -> Period | None:
    text = (value.isoformat() if isinstance(value, date) else str(value)).strip()
    try:
        if re.fullmatch(r"\d{4}(-\d\d){0,2}", text):
            unit = np.datetime64(text)
            start, end = np.array([unit, unit + 1]).astype("M8[us]").astype(np.int64).tolist()
            return Period(start, end)
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    since_1970 = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    start = since_1970 // timedelta(microseconds=1)
    return Period(start, start + (DAY if len(text) <= len("2020-06-30") else 1))
