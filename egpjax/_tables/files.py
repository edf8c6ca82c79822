"""From a file's bytes to rows of cells."""

import codecs
import csv
import io
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Protocol

from .._messages import Message, Option
from .._progress import missing_extra
from .cells import Cell, is_number, pandas, warn

MAX_BYTES = 2**28
_MAX_UNPACKED_BYTES = 2**30
# The first bytes of an .xlsx workbook, and of an .xls or encrypted one.
_ZIP_SIGNATURE = b"PK\x03\x04"
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
# How many lines decide the delimiter. It only bounds the work.
_SAMPLE_LINES = 200
# Commas and spaces also occur within cells, so they count for less. The weights are empirical.
_DELIMITER_WEIGHTS = {" ": 0.3, ",": 0.8}
_DELIMITERS = ("\t", ";", "|", ",", " ")
_BYTE_ORDER_MARKS = (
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
Row = tuple[int, Sequence[Cell]]
"""A line's number, and its cells up to the last that is not empty."""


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
        content = b"" if size > MAX_BYTES else file.read(MAX_BYTES + 1)
    if max(size, len(content)) > MAX_BYTES:
        raise ValueError(
            f"The file is larger than the limit of {MAX_BYTES >> 20} MiB. Load it yourself, and "
            "pass the columns to Inspections."
        )
    if content.startswith(_ZIP_SIGNATURE):
        return _without_blanks(enumerate(_sheet(content, sheet), 1)), None
    if content.startswith(_OLE_SIGNATURE):
        raise ValueError("This is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    text = _decode(content, encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ValueError(
            Message("This is not a text file. If it is, give its ", Option("encoding"), ".")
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


def _decode(content: bytes, encoding: str | None) -> str:
    """The text of a file.

    Unless it is given, the encoding comes from a byte-order mark. Without one it is UTF-16 if there
    are zero bytes near the start, else UTF-8, and failing that a code page.
    """
    encoding = encoding or next(
        (name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None
    )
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
    _refuse_damaged_utf8(content)
    return _decode_code_page(content)


def _refuse_damaged_utf8(content: bytes) -> None:
    """Raise if the content is UTF-8 except in a few places, which a code page would garble.

    That is taken to be so if under a quarter of its non-ASCII characters are invalid. The share is
    empirical: in a code page, nearly all of them would be.
    """
    text = content.decode("utf-8", errors="replace")
    non_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    if 4 * text.count("\ufffd") < non_ascii:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise ValueError(
            Message(
                f"The file is UTF-8 except on line {line}. Correct it, or give ",
                Option("encoding"),
                ".",
            )
        )


def _decode_code_page(content: bytes) -> str:
    """Decode with the likeliest of Windows's code pages, and warn of the guess."""
    try:
        from charset_normalizer import from_bytes
    except ImportError:
        raise missing_extra("Reading a file that is not Unicode", "io") from None
    matches = from_bytes(content, cp_isolation=_CODE_PAGES)
    # A few accents fit many code pages equally well, and then the commonest is the best bet.
    western = any("cp1252" in match.could_be_from_charset for match in matches)
    best = matches.best()
    encoding = "cp1252" if western or best is None else best.encoding
    warn(
        f"The file is not Unicode, and was read as {encoding}. If names look wrong, give ",
        Option("encoding"),
        ".",
    )
    return content.decode(encoding, errors="backslashreplace")


def _sheet(content: bytes, sheet: str | int | None) -> list[list[Cell]]:
    """The cells of one sheet of an .xlsx workbook, by rows.

    With no `sheet` given, it is the only one that holds numbers. The archive's unpacked size is
    checked before anything is unpacked.
    """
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
