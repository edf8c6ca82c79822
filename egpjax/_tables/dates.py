"""Dates as people and programs write them, turned into elapsed times."""

import datetime
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._messages import Message, Option
from .cells import (
    MONTHS,
    NUMERIC_MONTH,
    SHORT_DATE,
    Cell,
    Place,
    half_width,
    is_blank,
    is_date,
    pandas,
    warn,
)
from .durations import SECONDS, durations, is_duration

if TYPE_CHECKING:
    from pandas import DatetimeIndex, Timestamp

Origin = str | datetime.date | np.datetime64
"""The date at which time is 0, or "first" for each unit's first date."""

_MONTH_AND_YEAR = re.compile(rf"((?:{MONTHS})[a-z]*)\.?(?:-| ?['’])(\d\d)", re.I)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d.*")
# Capitals after the time of day, as CET. Such a name may mean several offsets.
_ZONE_NAME = re.compile(r"(?:\d:\d\d|\d ?(?i:[ap]m)\b).*?(?<![A-Za-z])([A-Z]{2,5})\b(?<!\b[AP]M)")
_NOT_ZONE_NAMES = re.compile(rf"UTC|GMT|({MONTHS}|mon|tue|wed|thu|fri|sat|sun)[a-z]*", re.I)
# The years that every version of pandas holds.
_YEARS = (1678, 2261)
_ZONE = re.compile(r":\d\d(\.\d+)?\s*([ap]m)?\s*(Z|UTC|GMT|[+-]\d\d?(:?\d\d)?)( \d{4})?$", re.I)


def elapsed(
    cells: Sequence[Cell],
    units: np.ndarray,
    name: str,
    place: Place,
    dayfirst: bool | None,
    origin: Origin | None,
    time_unit: str | None,
) -> np.ndarray:
    """A column of dates or of durations as elapsed times in `time_unit`, with NaN for blanks.

    The first cell decides which of the two the column holds. Each distinct cell is parsed only
    once.

    Args:
        cells: the column.
        units: the unit of each row.
        name: the column's name, which may give the unit of its durations.
        place: says where a cell is, for an error.
        dayfirst: whether 01/02/2024 is in February. With None, the dates must show it.
        origin: the date of time 0. None is the same as "first", but gives a warning. Durations
            ignore it.
        time_unit: a key of `SECONDS`. With None, dates are turned into days.
    """
    pd = pandas()
    codes, distinct = pd.factorize(np.array([None if is_blank(c) else c for c in cells], object))
    distinct = [half_width(cell) if isinstance(cell, str) else cell for cell in distinct]

    def refuse(bad: np.ndarray | list[bool], problem: str) -> None:
        """Raise for the first of the distinct cells that is `bad`, if any is."""
        if np.any(bad):
            index = int(np.argmax(codes == np.argmax(bad)))
            raise ValueError(f"{place(index)} holds {cells[index]!r}, which {problem}")

    if is_duration(distinct[0]):
        return np.append(durations(distinct, name, time_unit, refuse), np.nan)[codes]
    time_unit = time_unit or "days"
    day_first = _day_comes_first(distinct) if dayfirst is None else dayfirst
    texts = [_unambiguous(cell, day_first) for cell in distinct]
    refuse(list(map(_lacks_year, texts)), "has no year. Write the dates in full, as 2024-01-31.")
    refuse(
        list(map(_names_zone, texts)),
        "names its time zone by an abbreviation. Write the offset instead, as +01:00.",
    )
    dates = _parse(texts)
    refuse(dates.isna(), "is not a date.")
    zoned = np.array(list(map(_has_zone, texts)))
    refuse(zoned.any() & ~zoned, "has no time zone, while other dates have. Make them alike.")
    if month := next((c for c in distinct if _MONTH_AND_YEAR.fullmatch(str(c))), None):
        warn(f"Dates such as {month!r} are read as a month and a year.")
    stamps = pd.Series(dates.take(codes, fill_value=pd.NaT, allow_fill=True))
    if origin is None:
        warn(
            f"Dates are read as {time_unit} since each unit's first date. Choose otherwise with ",
            Option("origin"),
            " and ",
            Option("time_unit"),
            ", or confirm with ",
            Option("origin", "first"),
            ".",
        )
    if origin is None or (isinstance(origin, str) and origin == "first"):
        zero = stamps.groupby(units).transform("min")
    else:
        zero = _origin(origin, day_first, texts, dates)
    return ((stamps - zero) / pd.Timedelta(seconds=SECONDS[time_unit])).to_numpy(float)


def _origin(
    origin: Origin, dayfirst: bool, texts: list[Cell], dates: "DatetimeIndex"
) -> "Timestamp":
    """The origin as an instant that can be subtracted from the parsed `dates`.

    If only the origin or only the dates have a time zone, both are taken to be on the same clock.
    """
    pd = pandas()
    given: Cell = pd.Timestamp(origin) if isinstance(origin, np.datetime64) else origin
    text = _unambiguous(given, dayfirst)
    if _names_zone(text):
        raise ValueError(f"origin must give its time zone as an offset, as +01:00, got {origin!r}.")
    if _lacks_year(text) or pd.isna(zero := _parse([text])[0]):
        raise ValueError(f'origin must be a date with its year, or "first", got {origin!r}.')
    if _has_zone(text) == _has_zone(texts[0]):
        return zero
    # An offset changes with summer time, so the nearest date's is the best guide.
    zone = "UTC" if _has_zone(text) else pd.Timestamp(texts[abs(dates - zero).argmin()]).tzinfo
    wall_clock = pd.Timestamp(text).tz_localize(None)
    return wall_clock.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


def _parse(texts: list[Cell]) -> "DatetimeIndex":
    dates = pandas().to_datetime(texts, format="mixed", errors="coerce", utc=True)
    # In nanoseconds, a difference of three centuries would overflow.
    return dates.where((dates.year >= _YEARS[0]) & (dates.year <= _YEARS[1])).as_unit("us")


def _unambiguous(cell: Cell, dayfirst: bool) -> Cell:
    """The date rewritten so that pandas reads it as it was meant, or None if it is not a date."""
    if not is_date(cell) or is_duration(cell):
        return None
    if not isinstance(cell, str):
        return cell
    # JavaScript adds the zone's name. And pandas takes GMT-5 to be east, as POSIX does.
    cell = re.sub(r"\s*(GMT|UTC)(?=[+-]\d)", " ", re.sub(r"\s*\([^()]*\)$", "", cell))
    # pandas 2 drops a fraction of a second that follows a comma.
    cell = re.sub(r"(:\d\d:\d\d),(?=\d)", r"\1.", cell)
    if match := _MONTH_AND_YEAR.fullmatch(cell):
        return f"1 {match[1]} {_full_year(match[2])}"
    if match := NUMERIC_MONTH.fullmatch(cell):
        return f"{match[1] or match[4]}-{int(match[2] or match[3]):02}-01"
    if match := SHORT_DATE.match(cell):
        day, month = (int(match[i]) for i in ((1, 3) if dayfirst else (3, 1)))
        rest = cell[match.end() :]
        return f"{_full_year(match[4])}-{month:02}-{day:02}{rest}" if month <= 12 else None
    return cell


def _full_year(digits: str) -> int:
    """A year of four digits. Two digits mean 1969 to 2068, as for `strptime`."""
    return int(digits) + (0 if len(digits) == 4 else 1900 if int(digits) > 68 else 2000)


def _lacks_year(text: Cell) -> bool:
    if not isinstance(text, str) or re.search(r"(?<![\d+:.-])\d{4}|[a-z]-\d{4}", text, re.I):
        return False
    return len(re.findall(r"\d+", _TIME_OF_DAY.sub("", text))) < 2


def _names_zone(text: Cell) -> bool:
    match = _ZONE_NAME.search(text) if isinstance(text, str) else None
    return match is not None and not _NOT_ZONE_NAMES.fullmatch(match[1])


def _has_zone(text: Cell) -> bool:
    if isinstance(text, str):
        return bool(_ZONE.search(text))
    return getattr(text, "tzinfo", None) is not None


def _day_comes_first(cells: Sequence[Cell]) -> bool:
    """Whether dates such as 01/02/2024 start with the day, which a number above 12 must show.

    If the order matters and the dates do not settle it, this raises a `ValueError`.
    """
    matches = [m for cell in cells if isinstance(cell, str) and (m := SHORT_DATE.match(cell))]
    day, month = (any(int(match[i]) > 12 for match in matches) for i in (1, 3))
    ambiguous = next((match for match in matches if int(match[1]) != int(match[3])), None)
    if ambiguous and day == month:
        raise ValueError(
            Message(
                f"The date {ambiguous.string!r} could have the day or the month first. "
                "Say which with ",
                Option("dayfirst", True),
                " or ",
                Option("dayfirst", False),
                ".",
            )
        )
    return day
