"""Cells as people write them: numbers in either convention, dates, labels and blanks."""

import datetime
import math
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._progress import missing_extra

Place = Callable[[int], str]
"""Says where the cell with this index is, for a message."""

_BLANKS = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "null",
    "none",
    "<na>",
    "nat",
    "-",
    "--",
    "–",
    "—",
    ".",
}
_SUMMARIES = {"total", "sum", "mean", "average"}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SPACED = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_GROUPED = {
    m: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{m}]\d{{3}})+([{d}]\d*)?") for m, d in (",.", ".,")
}
_NUMBER_IN_TEXT = re.compile(
    r"([^\d+\-−.,]*)([+\-−]?[\d.,][\d.,'’\s]*?(?:[eE][+-]?\d+)?)\s*([^\d.,]*)"
)
_SHORT_DATE = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2(\d{4}|\d{2})(?![\d.,])")
_DATE = re.compile(
    r"\d{4}([/.-])\d\d?\1\d\d?(?![\d.,])|.*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*\d",
    re.I,
)
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "years": 365.25 * 86400}


class ReadingWarning(UserWarning):
    """Something in a file was left out or assumed. The message says what."""


def say(message: str) -> None:
    warnings.warn(message, ReadingWarning, 2)


def pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise missing_extra("Reading a table", "io") from None
    return pandas


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().casefold() in _BLANKS
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def is_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_SHORT_DATE.match(cell) or _DATE.match(cell))
    return isinstance(cell, datetime.date | datetime.timedelta)


def affixes(cell: Any) -> tuple[str, str] | None:
    """The text before and after the number in a cell, or None if it does not hold just one."""
    if not isinstance(cell, str):
        return ("", "") if isinstance(cell, int | float) and not isinstance(cell, bool) else None
    match = _NUMBER_IN_TEXT.fullmatch(cell)
    return (match[1].strip(), match[3].strip()) if match and re.search(r"\d", match[2]) else None


def is_number(cell: Any) -> bool:
    return affixes(cell) == ("", "") and not is_date(cell)


def decimal_mark(cells: Iterable[Any], doubt_dots: bool) -> str:
    """The mark that the cells prove. `doubt_dots` says that 1.000 may well mean a thousand."""
    proof: dict[str, str] = {}
    doubtful = None
    for cell in cells:
        if not isinstance(cell, str) or ("," not in cell and ("." in proof or "." not in cell)):
            continue
        if not (match := _NUMBER_IN_TEXT.fullmatch(cell)) or is_blank(cell):
            continue
        text = match[2].replace("−", "-")
        marks = [mark for mark in ".," if _as_float(text, mark) is not None]
        if len(marks) == 1:
            proof.setdefault(marks[0], cell)
        elif marks and ("," in text or (doubt_dots and "." in text)):
            doubtful = doubtful or cell
    if len(proof) > 1:
        raise ValueError(
            f"Numbers have both decimal points and decimal commas: {proof['.']!r} and "
            f"{proof[',']!r}. Make them alike."
        )
    if doubtful and not proof:
        raise ValueError(
            f"{doubtful!r} could have a decimal mark or a thousands separator. "
            'Say which with decimal="." or decimal=",".'
        )
    return next(iter(proof), ".")


def _as_float(text: str, mark: str) -> float | None:
    if mark == "." and _PLAIN.fullmatch(text):
        return float(text)
    other = "," if mark == "." else "."
    text = _SPACED.sub("", text.replace("−", "-"))
    if other in text and not _GROUPED[other].fullmatch(text):
        return None
    text = text.replace(other, "").replace(mark, ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def numbers(cells: Sequence[Any], mark: str, place: Place) -> np.ndarray:
    """NaN for blanks. Text such as a unit of measure is allowed if every cell has the same."""
    forms = Counter(affixes(cell) for cell in cells[:100] if not is_blank(cell))
    shared = max(forms, key=forms.__getitem__, default=None)
    bare = shared in (None, ("", ""))

    def convert(index: int, cell: Any) -> float:
        value = None
        if isinstance(cell, str):
            if bare:
                value = _as_float(cell, mark)
            elif affixes(cell) == shared and (match := _NUMBER_IN_TEXT.fullmatch(cell)):
                value = _as_float(match[2], mark)
        elif is_number(cell):
            value = cell
        if value is None and not is_blank(cell):
            like = "" if bare else " written like the others in its column"
            raise ValueError(
                f"{place(index)} holds {cell!r}, which is not a number{like}. "
                "Correct it, or leave it empty."
            )
        return np.nan if value is None else value

    return np.array([convert(*pair) for pair in enumerate(cells)], float)


def labels(cells: Sequence[Any], place: Place) -> np.ndarray:
    """Whole numbers if all are written as such, else text."""
    texts = [str(int(c)) if isinstance(c, float) and c.is_integer() else c for c in cells]
    for index, text in enumerate(texts):
        if text == "" or (not isinstance(text, str) and is_blank(text)):
            raise ValueError(f"{place(index)} names no unit. Fill it in.")
    tidy = {text: " ".join(unicodedata.normalize("NFC", str(text)).split()) for text in set(texts)}
    for text, name in tidy.items():
        if name.casefold() in _SUMMARIES:
            raise ValueError(f"{place(texts.index(text))} holds {name!r}, not a unit. Remove it.")
    names = np.array([tidy[text] for text in texts], object)
    whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", name, re.ASCII) for name in set(names))
    return names.astype(np.int64 if whole else str)


def elapsed(
    cells: Sequence[Any],
    units: np.ndarray,
    place: Place,
    dayfirst: bool | None,
    origin: Any,
    time_unit: str,
) -> np.ndarray:
    """Dates, or durations, as times since `origin`. NaN for blanks."""
    pd = pandas()
    if time_unit not in _SECONDS:
        raise ValueError(f"time_unit must be one of {tuple(_SECONDS)}, got {time_unit!r}.")
    codes, distinct = pd.factorize(np.array([None if is_blank(c) else c for c in cells], object))
    tick = pd.Timedelta(seconds=_SECONDS[time_unit])
    if all(isinstance(cell, datetime.timedelta) for cell in distinct):
        return np.append([cell / tick for cell in distinct], np.nan)[codes]
    first = _day_comes_first(distinct) if dayfirst is None else dayfirst
    dates = _dates(distinct, first)
    if (bad := np.flatnonzero(dates.isna())).size:
        index = int(np.argmax(codes == bad[0]))
        raise ValueError(f"{place(index)} holds {cells[index]!r}, which is not a date.")
    stamps = pd.Series(dates.take(codes, fill_value=pd.NaT, allow_fill=True))
    if origin is None:
        say(
            f"Dates are read as {time_unit} since each unit's first date. Choose otherwise with "
            'origin= and time_unit=, or confirm with origin="first".'
        )
    if origin is None or origin == "first":
        zero = stamps.groupby(units).transform("min")
    elif pd.isna(zero := _dates([origin], first)[0]):
        raise ValueError(f'origin must be a date or "first", got {origin!r}.')
    return ((stamps - zero) / tick).to_numpy(float)


def _dates(cells: Any, dayfirst: bool) -> Any:
    def unambiguous(cell: Any) -> Any:
        if not is_date(cell):
            return None
        if isinstance(cell, str) and (match := _SHORT_DATE.match(cell)):
            day, month = (int(match[i]) for i in ((1, 3) if dayfirst else (3, 1)))
            year = int(match[4]) + (
                0 if len(match[4]) == 4 else 1900 if int(match[4]) > 68 else 2000
            )
            return f"{year}-{month:02}-{day:02}{cell[match.end() :]}" if month <= 12 else None
        return cell

    texts = [unambiguous(cell) for cell in cells]
    return pandas().to_datetime(texts, format="mixed", errors="coerce", utc=True)


def _day_comes_first(cells: Any) -> bool:
    matches = [m for cell in cells if isinstance(cell, str) and (m := _SHORT_DATE.match(cell))]
    day, month = (any(int(match[i]) > 12 for match in matches) for i in (1, 3))
    doubtful = next((match for match in matches if int(match[1]) != int(match[3])), None)
    if doubtful and day == month:
        raise ValueError(
            f"The date {doubtful.string!r} could have the day or the month first. "
            "Say which with dayfirst=True or dayfirst=False."
        )
    return day
