"""From an .xlsx workbook to rows of cells."""

import datetime
import io
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from .._messages import Message, Option
from .._progress import missing_extra
from .cells import Cell, Row, is_number, listed

_MAX_UNPACKED_BYTES = 2**30
_LAST_ROW = 2**20
# openpyxl pads each row up to its last cell. This bounds that padding, beyond the sheet's own size.
_MAX_PADDING = 2**25

_Sheet = dict[int, dict[int, Cell]]
"""The cells that hold something, by row and column."""


def workbook_rows(content: bytes, sheet: str | int | None) -> list[Row]:
    """The rows of one sheet, without the rows and columns that are empty.

    With no `sheet` given, it is the only one that holds numbers. The archive's unpacked size is
    checked before anything is unpacked.
    """
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise missing_extra("Reading a workbook", "io") from None
    with _damage_reported(), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise ValueError(
            "This is not a text file or an .xlsx workbook. Unpack it, or save the table as CSV."
        )
    if sum(member.file_size for member in members) > _MAX_UNPACKED_BYTES:
        raise ValueError("The workbook unpacks to more than the limit of 1 GiB. Save it as CSV.")
    with _damage_reported():
        book = load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    with closing(book):
        cells = _chosen({page.title: page for page in book.worksheets}, sheet)
    place = {column: i for i, column in enumerate(sorted(set().union(*cells.values())))}
    rows: list[Row] = []
    for number, filled in cells.items():
        row: list[Cell] = [""] * (place[max(filled)] + 1)
        for column, cell in filled.items():
            row[place[column]] = cell
        rows.append((number, row))
    return rows


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # openpyxl has no common class for what a damaged workbook raises.
        cause = str(error) or type(error).__name__
        raise ValueError(
            f"This is not a readable .xlsx workbook ({cause}). Save it again, or as CSV."
        ) from error


def _chosen(pages: dict[str, Any], sheet: str | int | None) -> _Sheet:
    if isinstance(sheet, int) and 0 <= sheet < len(pages):
        sheet = list(pages)[sheet]
    if sheet in pages:
        return _cells(pages[sheet])
    if sheet is None:
        numeric = filter(_holds_numbers, map(_cells, pages.values()))
        first, second = next(numeric, None), next(numeric, None)
        if first is None:
            raise ValueError("There is no table here: no sheet of the workbook holds numbers.")
        if second is None:
            return first
    raise ValueError(
        Message(
            f"The workbook has the sheets {listed(list(pages))}. Choose one with ",
            Option("sheet"),
            ".",
        )
    )


def _holds_numbers(sheet: _Sheet) -> bool:
    return any(is_number(cell) for row in sheet.values() for cell in row.values())


def _cells(page: Any) -> _Sheet:
    # The declared size may be false, and would then pad every row or cut rows off.
    page.reset_dimensions()
    sheet: _Sheet = {}
    room = _MAX_PADDING
    with _damage_reported():
        for number, row in enumerate(page.iter_rows(), 1):
            filled = {cell.column: _value(cell) for cell in row if cell.value is not None}
            if filled:
                sheet[number] = filled
            room += 16 * len(filled) - len(row)
            if room < 0 or number > _LAST_ROW:
                break
        else:
            return sheet
    raise ValueError(
        f"Sheet {page.title!r} has stray cells far outside its table. Delete the columns and rows "
        "around the table, or copy it to a new workbook."
    )


def _value(cell: Any) -> Cell:
    value = cell.value
    if cell.data_type == "e":
        return float("nan")
    if isinstance(value, float) and value.is_integer():
        return int(value)
    # In a format such as h:mm, a duration of a day or more arrives as one of the earliest dates.
    early = isinstance(value, datetime.datetime) and value.year < 1930
    if early and "y" not in cell.number_format.lower():
        from openpyxl.utils.datetime import to_excel

        days = to_excel(value, cell.parent.parent.epoch)
        return datetime.timedelta(seconds=round(86400 * days, 3))
    return value
