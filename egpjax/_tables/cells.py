"""Cells as people write them: numbers in either convention, dates, labels and blanks."""

import datetime
import math
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import cast

import numpy as np

from .._messages import Message, Option
from .._progress import missing_extra

Cell = str | float | datetime.date | datetime.time | datetime.timedelta | None
"""What a cell holds. A text file gives only strings; a workbook or a data frame gives the rest."""

Row = tuple[int, Sequence[Cell]]
"""A line's number, and its cells up to the last that is not empty."""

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
# How many cells at the top of a column decide its format. It only bounds the work.
_FORMAT_SAMPLE = 100
_MOST_LISTED = 40
_SUMMARIES = {"total", "sum", "mean", "average"}
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SPACED = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_GROUPED = {
    m: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{m}]\d{{3}})+([{d}]\d*)?") for m, d in (",.", ".,")
}
_NUMBER_IN_TEXT = re.compile(
    r"([^\d+\-−.,]*)([+\-−]?[\d.,][\d.,'’\s]*?(?:[eE][+-]?\d+)?)\s*([^\d.,]*)"
)
MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
SHORT_DATE = re.compile(r"(\d{1,2})([/.-])(\d{1,2})\2(\d{4}|\d{2})(?![\d.,])")
NUMERIC_MONTH = re.compile(r"((?:19|20)\d\d)[/-](0[1-9]|1[0-2])|(0?[1-9]|1[0-2])/((?:19|20)\d\d)")
# 12:30, 12:30:15.5, and "5 days 12:30:15" as Python and pandas print it.
CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_DATE = re.compile(
    rf"\d{{4}}([/.-])\d\d?\1\d\d?(?![\d.,])|.*\b({MONTHS})[a-z]*\b(?=.*\d)"
    rf"|\d\d?[ ./-]({MONTHS})[a-z]*$",
    re.I,
)
_FULL_WIDTH = {0xFF01 + i: 0x21 + i for i in range(94)} | {0x3000: 0x20}


class ReadingWarning(UserWarning):
    """Something in a file was left out or assumed. The message says what."""


def warn(*parts: str | Option) -> None:
    """Issue a `ReadingWarning` whose text is joined from these parts."""
    warnings.warn(Message(*parts), ReadingWarning, 2)


def listed(items: Sequence[object]) -> str:
    """A list for a message: whole or, if it is very long, its start and its length."""
    more = len(items) - _MOST_LISTED
    return f"{list(items[:_MOST_LISTED])}" + f" and {more} more, {len(items)} in all" * (more > 0)


def half_width(text: str) -> str:
    """The text with East Asian full-width digits and signs replaced by their ASCII forms."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def pandas() -> ModuleType:
    """The pandas module, which is optional and so is imported only when it is needed."""
    try:
        import pandas
    except ImportError:
        raise missing_extra("Reading a table", "io") from None
    return pandas


def is_blank(cell: Cell) -> bool:
    if isinstance(cell, str):
        return cell.strip().casefold() in _BLANKS
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def is_date(cell: Cell) -> bool:
    """Whether the cell is, or is written like, a date, a time of day or a duration."""
    if isinstance(cell, str):
        text = half_width(cell)
        whole = CLOCK.fullmatch(text) or NUMERIC_MONTH.fullmatch(text)
        return bool(whole or SHORT_DATE.match(text) or _DATE.match(text))
    return isinstance(cell, datetime.date | datetime.time | datetime.timedelta)


def affixes(cell: Cell) -> tuple[str, str] | None:
    """The text before and after the number in a cell, or None if it does not hold just one."""
    if not isinstance(cell, str):
        return ("", "") if isinstance(cell, int | float) and not isinstance(cell, bool) else None
    match = _NUMBER_IN_TEXT.fullmatch(half_width(cell))
    return (match[1].strip(), match[3].strip()) if match and re.search(r"\d", match[2]) else None


def is_number(cell: Cell) -> bool:
    return affixes(cell) == ("", "") and not is_date(cell)


def decimal_mark(cells: Iterable[Cell], dot_may_group: bool) -> str:
    """The decimal mark of a table's numbers: "." or ",".

    A cell that is a number under only one of the marks, such as 1,5, proves that mark. One such as
    1,000 is a number under both. With no evidence at all, the mark is ".".

    Args:
        cells: all the cells that should hold numbers.
        dot_may_group: whether 1.000 is as ambiguous as 1,000. It is in a file with semicolons
            between its cells, which usually comes from a locale with decimal commas.

    Raises:
        ValueError: if both marks are proved, or if neither is and some cell is ambiguous.
    """
    proof: dict[str, str] = {}
    ambiguous = None
    for cell in cells:
        if not isinstance(cell, str):
            continue
        cell = half_width(cell)
        if "," not in cell and ("." in proof or "." not in cell):
            continue
        if not (match := _NUMBER_IN_TEXT.fullmatch(cell)) or is_blank(cell):
            continue
        text = match[2].replace("−", "-")
        marks = [mark for mark in ".," if _as_float(text, mark) is not None]
        if len(marks) == 1:
            proof.setdefault(marks[0], cell)
        elif marks and ("," in text or (dot_may_group and "." in text)):
            ambiguous = ambiguous or cell
    if len(proof) > 1:
        raise ValueError(
            f"Numbers have both decimal points and decimal commas: {proof['.']!r} and "
            f"{proof[',']!r}. Make them alike."
        )
    if ambiguous and not proof:
        raise ValueError(
            Message(
                f"{ambiguous!r} could have a decimal mark or a thousands separator. "
                "Give the mark with ",
                Option("decimal", "."),
                " or ",
                Option("decimal", ","),
                " to say which.",
            )
        )
    return next(iter(proof), ".")


def _as_float(text: str, mark: str) -> float | None:
    """The number that `text` is under this decimal mark, or None if it is not one.

    The other mark, spaces and apostrophes may separate groups of three digits.
    """
    if mark == "." and _PLAIN.fullmatch(text):
        return float(text)
    other = "," if mark == "." else "."
    text = _SPACED.sub("", text.replace("−", "-"))
    if other in text and not _GROUPED[other].fullmatch(text):
        return None
    text = text.replace(other, "").replace(mark, ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def numbers(cells: Sequence[Cell], mark: str, place: Place) -> np.ndarray:
    """A column's cells as floats, with NaN for blanks.

    Text around a number, such as a unit of measure, is allowed if every cell has the same. Any
    other cell raises a `ValueError` that gives its `place`.
    """
    forms = Counter(affixes(cell) for cell in cells[:_FORMAT_SAMPLE] if not is_blank(cell))
    shared = max(forms, key=forms.__getitem__, default=None)
    bare = shared in (None, ("", ""))

    def convert(index: int, cell: Cell) -> float:
        value = None
        if isinstance(cell, str):
            if bare:
                value = _as_float(half_width(cell), mark)
            elif affixes(cell) == shared and (match := _NUMBER_IN_TEXT.fullmatch(half_width(cell))):
                value = _as_float(match[2], mark)
        elif is_number(cell):
            value = cast(float, cell)
        if value is None and not is_blank(cell):
            like = "" if bare else " written like the others in its column"
            raise ValueError(
                f"{place(index)} holds {cell!r}, which is not a number{like}. "
                "Correct it, or leave it empty."
            )
        return np.nan if value is None else value

    return np.array([convert(*pair) for pair in enumerate(cells)], float)


def label(cell: object) -> str:
    """A cell as a name, in which the number 1.0 is "1" and spaces and accents have one form."""
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    return " ".join(unicodedata.normalize("NFC", text).split())


def is_nameless(cell: Cell) -> bool:
    """Whether a cell is empty. Unlike a number, a name may be "NA"."""
    return cell == "" if isinstance(cell, str) else is_blank(cell)


def labels(cells: Sequence[Cell], place: Place) -> np.ndarray:
    """A column's cells as the labels of units: integers if all are written as such, else text.

    An empty cell, or the name of a summary row such as "total", raises a `ValueError`.
    """
    tidy = {cell: label(cell) for cell in dict.fromkeys(cells)}
    for cell, name in tidy.items():
        if is_nameless(cell):
            raise ValueError(f"{place(cells.index(cell))} names no unit. Fill it in.")
        if name.rpartition("|")[2].casefold() in _SUMMARIES:
            raise ValueError(f"{place(cells.index(cell))} holds {name!r}, not a unit. Remove it.")
    names = np.array([tidy[cell] for cell in cells], object)
    whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", name, re.ASCII) for name in set(names))
    return names.astype(np.int64 if whole else str)


def warn_of_lookalikes(names: Sequence[object]) -> None:
    """Warn of unit names that differ only in case, width, spacing, punctuation or leading zeros."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for name in names:
        if isinstance(name, str):
            folded = unicodedata.normalize("NFKC", name).casefold()
            # Letters run together across punctuation. Numbers do not: 1-11 is not 11-1.
            words = re.findall(r"\d+|\D+", folded)
            key = (w.lstrip("0") if w.isdigit() else re.sub(r"[\s.,;:_/'’-]", "", w) for w in words)
            groups.setdefault(tuple(filter(None, key)), []).append(name)
    if alike := [" and ".join(map(repr, group)) for group in groups.values() if len(group) > 1]:
        more = f", as are {len(alike) - 3} more such pairs" * (len(alike) > 3)
        warn(
            f"{'; '.join(alike[:3])} are read as different units{more}. "
            "If they are one, spell them alike."
        )
