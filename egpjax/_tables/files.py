"""From a file's bytes to rows of cells."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Protocol

from .._messages import Message, Option
from .._progress import missing_extra
from .cells import Row, warn
from .workbooks import workbook_rows

MAX_BYTES = 2**28
# The first bytes of an .xlsx workbook, of an .xls or encrypted one, and of a PDF.
_ZIP_SIGNATURE = b"PK\x03\x04"
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_PDF_SIGNATURE = b"%PDF-"
# How many lines decide the delimiter. It only bounds the work.
_SAMPLE_LINES = 200
# Commas and spaces also occur within cells, so they count for less. The weights are empirical.
_DELIMITER_WEIGHTS = {" ": 0.3, ",": 0.8}
_DELIMITERS = ("\t", ";", "|", ",", " ")
_UNICODE = [
    "ascii",
    "utf_8",
    "utf_16",
    "utf_16_le",
    "utf_16_be",
    "utf_32",
    "utf_32_le",
    "utf_32_be",
]
_NOT_TEXT = Message(
    "This is not a text file or an .xlsx workbook. Save the table as CSV. If it is text, give its ",
    Option("encoding"),
    ".",
)


class _CsvReader(Protocol):
    """What `csv.reader` returns. The standard library has no public name for it."""

    @property
    def line_num(self) -> int: ...

    def __iter__(self) -> Iterator[list[str]]: ...


def read_rows(
    path: Path, delimiter: str | None, encoding: str | None, sheet: str | int | None
) -> tuple[list[Row], str | None]:
    """The rows of a workbook or a text file that are not blank, and the delimiter if it is text.

    The kind of file is told by its first bytes, not by its name. The other arguments are those of
    `read_inspections`.
    """
    size = path.stat().st_size
    with path.open("rb") as file:
        # A pipe has no size, so it is read up to the limit.
        content = b"" if size > MAX_BYTES else file.read(-1 if path.is_file() else MAX_BYTES + 1)
    if max(size, len(content)) > MAX_BYTES:
        raise ValueError(
            f"The file is larger than the limit of {MAX_BYTES >> 20} MiB. Load it yourself, and "
            "pass the columns to Inspections."
        )
    if content.startswith(_ZIP_SIGNATURE):
        return _without_blanks(workbook_rows(content, sheet)), None
    if content.startswith(_OLE_SIGNATURE):
        raise ValueError("This is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if content.startswith(_PDF_SIGNATURE):
        raise ValueError(_NOT_TEXT)
    text, assumed = _decode(content, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    # Other bytes may happen to decode, but then hold zeros or make no lines.
    if "\0" in text or not (text.isascii() or "\n" in text or "\r" in text):
        raise ValueError(_NOT_TEXT)
    if encoding is None and assumed not in _UNICODE:
        warn(
            f"The file is not Unicode, and was read as {assumed}. If names look wrong, give ",
            Option("encoding"),
            ".",
        )
    return _text_rows(text, delimiter)


def _text_rows(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows of delimited text, and its delimiter.

    If none is given, it comes from Excel's first line "sep=;", or else is the one that splits the
    lines most regularly.
    """
    lines = io.StringIO(text, newline=None).readlines()
    if lines and (hint := lines[0].strip('"\n')).lower().startswith("sep=") and len(hint) == 5:
        delimiter, lines[0] = delimiter or hint[4], "\n"
    if delimiter is None:
        sample = list(islice((line for line in lines if line.strip()), _SAMPLE_LINES))
        delimiter = max(_DELIMITERS, key=lambda mark: _regularity(sample, mark))
    elif len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, got {delimiter!r}.")
    reader = _split(lines, delimiter)
    try:
        return _without_blanks(_numbered(reader)), delimiter
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num} cannot be split: {error}. Check its quotes."
        ) from None


def _split(lines: list[str], delimiter: str) -> _CsvReader:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _numbered(reader: _CsvReader) -> Iterator[Row]:
    """Each row with the number of the line on which it ends."""
    previous = 0
    for cells in reader:
        # A quote that is never closed would swallow the rows after it.
        if reader.line_num - previous > 1 and cells[-1].endswith("\n"):
            raise ValueError(f"Line {previous + 1} opens a quote that is never closed.")
        previous = reader.line_num
        yield previous, cells


def _regularity(sample: list[str], delimiter: str) -> float:
    """A score for a delimiter: how many lines it splits, plus how many into the commonest width."""
    try:
        widths = Counter(len(cells) for cells in _split(sample, delimiter) if len(cells) > 1)
    except csv.Error:
        return 0
    weight = _DELIMITER_WEIGHTS.get(delimiter, 1)
    return weight * (max(widths.values(), default=0) + widths.total())


def _without_blanks(rows: Iterable[Row]) -> list[Row]:
    kept: list[Row] = []
    for number, raw in rows:
        cells = [cell.strip() if isinstance(cell, str) else cell for cell in raw]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            # The garbage collector soon stops visiting tuples, but would revisit every list.
            kept.append((number, tuple(cells)))
    return kept


def _decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    """The text of a file, and its encoding."""
    if encoding is not None:
        try:
            return content.decode(encoding), encoding
        except LookupError:
            raise ValueError(f"There is no encoding {encoding!r}.") from None
        except UnicodeError as error:
            raise ValueError(
                Message(f"The file is not valid {encoding}: give its ", Option("encoding"), ".")
            ) from error
    try:
        from charset_normalizer import from_bytes
    except ImportError:
        raise missing_extra("Reading a text file", "io") from None
    # The library judges bytes by how much they look like prose, which a table does not. Shown more
    # of the table, or offered more code pages, it passes over valid UTF-8.
    best = from_bytes(
        content,
        steps=1,
        chunk_size=32,
        threshold=10,
        cp_isolation=[*_UNICODE, "cp1252"],
        preemptive_behaviour=False,
    ).best()
    if best is None:
        raise ValueError(_NOT_TEXT)
    return str(best), best.encoding
