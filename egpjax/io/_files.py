"""From a file's bytes to rows of cells."""

import codecs
import csv
import io
import zipfile
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from .._messages import Message, Option
from .._progress import missing_extra
from ._cells import is_number, pandas, say

MAX_BYTES = 2**28
_MAX_UNPACKED_BYTES = 2**30
_DELIMITERS = ("\t", ";", "|", ",", " ")
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
]
Row = tuple[int, Sequence[Any]]
"""A line's number, and its cells up to the last that is not empty."""


def read_rows(
    path: Path, delimiter: str | None, encoding: str | None, sheet: Any
) -> tuple[list[Row], str | None]:
    """The rows that are not blank, and the delimiter if the file is text."""
    size = path.stat().st_size
    with path.open("rb") as file:
        content = b"" if size > MAX_BYTES else file.read(MAX_BYTES + 1)
    if max(size, len(content)) > MAX_BYTES:
        raise ValueError(
            f"The file is larger than the limit of {MAX_BYTES >> 20} MiB. Load it yourself, and "
            "pass the columns to Inspections."
        )
    if content.startswith(b"PK\x03\x04"):
        return _without_blanks(enumerate(_sheet(content, sheet), 1)), None
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("This is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    text = _decode(content, encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ValueError(
            Message("This is not a text file. If it is, give its ", Option("encoding"), ".")
        )
    lines = io.StringIO(text, newline=None).readlines()
    if lines and (hint := lines[0].strip('"\n')).lower().startswith("sep=") and len(hint) == 5:
        delimiter, lines[0] = delimiter or hint[4], "\n"
    if delimiter is None:
        sample = list(islice((line for line in lines if line.strip()), 200))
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


def _split(lines: list[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _numbered(reader: Any) -> Any:
    previous = 0
    for cells in reader:
        # A quote that is never closed would swallow the rows after it.
        if reader.line_num - previous > 1 and cells[-1].endswith("\n"):
            raise ValueError(f"Line {previous + 1} opens a quote that is never closed.")
        previous = reader.line_num
        yield previous, cells


def _regularity(sample: list[str], delimiter: str) -> float:
    """How many lines have the commonest number of cells. Spaces are the last resort."""
    try:
        widths = Counter(len(cells) for cells in _split(sample, delimiter) if len(cells) > 1)
    except csv.Error:
        return 0
    weight = {" ": 0.3, ",": 0.8}.get(delimiter, 1)
    return weight * (max(widths.values(), default=0) + widths.total())


def _without_blanks(rows: Any) -> list[Row]:
    kept: list[Row] = []
    for number, raw in rows:
        cells = [cell.strip() if isinstance(cell, str) else cell for cell in raw]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            # The garbage collector soon stops visiting tuples, but would revisit every list.
            kept.append((number, tuple(cells)))
    return kept


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:1000]:
        even, odd = (content[side:1000:2].count(0) for side in (0, 1))
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(
                Message(f"The file is not valid {encoding}: give its ", Option("encoding"), ".")
            ) from error
    lenient = content.decode("utf-8", errors="replace")
    if 4 * lenient.count("\ufffd") < len(lenient) - len(lenient.encode("ascii", errors="ignore")):
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise ValueError(
            Message(
                f"The file is UTF-8 except on line {line}. Correct it, or give ",
                Option("encoding"),
                ".",
            )
        )
    try:
        from charset_normalizer import from_bytes
    except ImportError:
        raise missing_extra("Reading a file that is not Unicode", "io") from None
    matches = from_bytes(content, cp_isolation=_CODE_PAGES)
    # A few accents fit many code pages equally well, and then the commonest is the best bet.
    western = any("cp1252" in match.could_be_from_charset for match in matches)
    best = matches.best()
    encoding = "cp1252" if western or best is None else best.encoding
    say(
        f"The file is not Unicode, and was read as {encoding}. If names look wrong, give ",
        Option("encoding"),
        ".",
    )
    return content.decode(encoding, errors="backslashreplace")


def _sheet(content: bytes, sheet: Any) -> list[list[Any]]:
    pd = pandas()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked <= _MAX_UNPACKED_BYTES:
            options = {"header": None, "dtype": object, "na_filter": False, "engine": "openpyxl"}
            frames = pd.read_excel(io.BytesIO(content), sheet_name=None, **options)
    except ImportError:
        raise missing_extra("Reading a workbook", "io") from None
    except Exception as error:  # openpyxl has no common class for what a damaged workbook raises.
        raise ValueError(f"This is not a readable .xlsx workbook ({error}).") from error
    if unpacked > _MAX_UNPACKED_BYTES:
        raise ValueError("The workbook unpacks to more than the limit of 1 GiB. Save it as CSV.")
    filled = [name for name, frame in frames.items() if any(map(is_number, frame.to_numpy().flat))]
    if sheet is None and len(filled) <= 1:
        return frames[filled[0]].to_numpy().tolist() if filled else []
    if isinstance(sheet, int) and 0 <= sheet < len(frames):
        sheet = list(frames)[sheet]
    if sheet not in frames:
        raise ValueError(
            Message(
                f"The workbook has the sheets {list(frames)}. Choose one with ",
                Option("sheet"),
                ".",
            )
        )
    return frames[sheet].to_numpy().tolist()
