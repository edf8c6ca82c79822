"""From a table, long or wide, to `Inspections`."""

import dataclasses
import os
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from .._messages import Message, message_of
from ..inference._inspections import Initial, Inspections
from ..inference._stress import find_unread
from . import _cells
from ._cells import Cell, is_blank, is_date, warn
from ._dates import Origin, elapsed
from ._files import read_rows
from ._layouts import ARRANGEMENTS, Column
from ._roles import LAYOUTS, GivenColumns, layout_of
from ._table import Table, holds_units_of_measure, table_of

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True)
class _Options:
    """The options of `read_inspections` that apply to a table from any source."""

    unit: str | Literal[False] | None = None
    time: str | None = None
    value: str | None = None
    covariates: Sequence[str] | None = None
    layout: str | None = None
    initial: Initial = 0.0
    decreasing: bool = False
    decimal: str | None = None
    dayfirst: bool | None = None
    origin: Origin | None = None
    time_unit: str = "days"


def read_inspections(
    path: str | os.PathLike[str],
    *,
    unit: str | Literal[False] | None = None,
    time: str | None = None,
    value: str | None = None,
    covariates: Sequence[str] | None = None,
    layout: Literal["long", "unit_columns", "unit_rows"] | None = None,
    initial: Initial = 0.0,
    decreasing: bool = False,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    origin: Origin | None = None,
    time_unit: Literal["seconds", "minutes", "hours", "days", "years"] = "days",
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Inspections:
    """Read a CSV, TSV or .xlsx file of up to 256 MiB. It needs the `io` extra.

    What is left as None is taken from the file. Where the file does not settle it, the error names
    the argument that does. What is left out or assumed is told by a `ReadingWarning`.

    Args:
        path: the file.
        unit: the name of the column of units, or False if there is only one unit.
        time: the name of the column of times or dates.
        value: the name of the column of readings.
        covariates: the names of the covariates; by default every other column of numbers.
        layout: a row for each reading, a column for each unit, or a row for each unit.
        initial: the level at time 0 of units that have no reading there, as for `Inspections`.
        decreasing: whether the measure falls with wear.
        decimal: the decimal mark. The other mark may then separate thousands.
        dayfirst: whether 01/02/2024 is in February.
        origin: the date at which time is 0, or "first" for each unit's first date.
        time_unit: the unit into which dates are turned.
        delimiter: the character between cells.
        encoding: the name of the text encoding.
        sheet: the name or position of the sheet in a workbook.

    Raises:
        ValueError: if the file is not a table of readings, or is ambiguous.
        OSError: if it cannot be opened.
        ImportError: if the `io` extra is not installed.
    """
    _cells.pandas()
    options = _Options(
        unit,
        time,
        value,
        covariates,
        layout,
        initial,
        decreasing,
        decimal,
        dayfirst,
        origin,
        time_unit,
    )
    try:
        rows, delimiter = read_rows(Path(path), delimiter, encoding, sheet)
        table = table_of(rows, "Line" if delimiter else "Row", layout == "unit_rows")
        return _inspections(table, options, delimiter == ";")
    except ValueError as error:
        raise ValueError(Message(f"{os.fspath(path)}: ", message_of(error))) from None


def inspections_from_frame(frame: "DataFrame", **options: Any) -> Inspections:
    """Read a data frame as a file's table is read. `options` are the fields of `_Options`."""
    if not isinstance(frame, _cells.pandas().DataFrame):
        raise ValueError(f"frame must be a pandas DataFrame, got {type(frame).__name__}.")
    if unknown := set(options) - {field.name for field in dataclasses.fields(_Options)}:
        raise TypeError(f"from_frame has no option {unknown.pop()!r}.")
    lines = frame.index
    if named := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(named)
    cells = frame.astype(object).where(frame.notna(), None)
    columns: list[Sequence[Cell]] = [list(map(_plain, column)) for column in cells.to_numpy().T]
    header = ["" if str(name).startswith("Unnamed: ") else name for name in frame.columns.tolist()]
    if len(lines) > 1 and holds_units_of_measure([column[0] for column in columns], header):
        columns, lines = [column[1:] for column in columns], lines[1:]
    return _inspections(Table(header, columns, lines, "Row"), _Options(**options), False)


def _plain(cell: Any) -> Cell:
    """A data frame's cell as one that a file could hold."""
    if isinstance(cell, float | int | None) and not isinstance(cell, np.number):
        return cell
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, np.datetime64):
        return _cells.pandas().Timestamp(cell)
    if isinstance(cell, np.number):
        return cell.item()
    if isinstance(cell, Decimal | Fraction):
        return float(cell)
    return cell.to_timestamp() if isinstance(cell, _cells.pandas().Period) else cell


def _inspections(table: Table, options: _Options, dot_may_group: bool) -> Inspections:
    """Arrange a table's cells by reading, convert them, and leave out the rows with no value.

    `dot_may_group` is as for `decimal_mark`.
    """
    if options.layout not in (None, *LAYOUTS):
        raise ValueError(f"layout must be one of {LAYOUTS}, got {options.layout!r}.")
    if options.decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {options.decimal!r}.')
    unit, time, value, stresses = _arrange(table, options)

    dated = is_date(next((cell for cell in time.cells if not is_blank(cell)), None))
    numeric = [value, *stresses.values()] if dated else [time, value, *stresses.values()]
    mark = options.decimal or _cells.decimal_mark(chain(*(c.cells for c in numeric)), dot_may_group)
    values = _cells.numbers(value.cells, mark, value.place)
    # A row with no value need not name a unit.
    names = [
        "?" if np.isnan(v) and is_blank(c) else c for c, v in zip(unit.cells, values, strict=True)
    ]
    row_units = _cells.labels(names, unit.place)
    if dated:
        times = elapsed(
            time.cells, row_units, time.place, options.dayfirst, options.origin, options.time_unit
        )
    else:
        times = _cells.numbers(time.cells, mark, time.place)

    present = ~np.isnan(values)
    _report_gaps(time, value, times, present)
    units = row_units
    if not present.all():
        units = _cells.labels(np.array(unit.cells, object)[present].tolist(), unit.place)
    columns = _covariates(stresses, mark, present, optional=options.covariates is None)
    readings = Inspections(
        units,
        times[present],
        values[present],
        {name: column[present] for name, column in columns.items()},
        initial=options.initial,
        decreasing=options.decreasing,
    )
    # A row with no value may mark a change of stress.
    unread = find_unread(row_units, times, columns, present)
    if unread is not None:
        # Without those rows the labels may have become numbers, which sort in another way.
        by_row = np.lexsort((times[present], row_units[present]))
        by_reading = np.argsort(np.lexsort((times[present], np.asarray(units))))
        rows = by_reading[by_row][unread.row].astype(np.int32)
        order = np.argsort(rows, kind="stable")
        unread = jax.tree.map(lambda column: column[order], unread._replace(row=rows))
    readings._fill(missing=int(np.sum(~present)), _unread=unread)
    _cells.warn_of_lookalikes(readings.labels)
    return readings


def _arrange(table: Table, options: _Options) -> tuple[Column, Column, Column, dict[str, Column]]:
    """The cells of the unit, the time, the value and the covariates, with one for each reading.

    Unless the covariates are named, they are all the other columns of numbers.
    """
    given: GivenColumns = {"unit": options.unit, "time": options.time, "value": options.value}
    names = [options.covariates] if isinstance(options.covariates, str) else options.covariates
    wanted = {name: table.find("covariates", name) for name in names or ()}
    layout = options.layout or layout_of(table, given)
    (unit, time, value), others = ARRANGEMENTS[layout](table, given, set(wanted.values()))
    stresses = {name: others[index] for name, index in wanted.items()}
    if names is None:
        stresses = {
            table.names()[i]: column
            for i, column in others.items()
            if table.is_numeric(i) or (layout == "unit_columns" and _are_measured(column.cells))
        }
    return unit, time, value, stresses


def _report_gaps(time: Column, value: Column, times: np.ndarray, present: np.ndarray) -> None:
    """Raise for a value that has no time, and warn of the values that are not `present`."""
    if (timeless := present & np.isnan(times)).any():
        raise ValueError(
            f"{time.place(int(np.argmax(timeless)))} has no time. Fill it in, or remove the row."
        )
    if not present.all():
        first = value.place(int(np.argmin(present)))
        warn(
            f"{np.sum(~present)} missing readings were left out. "
            f"The first is at {first[0].lower()}{first[1:]}."
        )


def _are_measured(cells: Sequence[Cell]) -> bool:
    """Whether all are numbers with one unit of measure after them, as in 65C."""
    form, *others = set(map(_cells.affixes, cells))
    return not others and form is not None and not form[0]


def _covariates(
    stresses: dict[str, Column], mark: str, present: np.ndarray, optional: bool
) -> dict[str, np.ndarray]:
    """The covariates as numbers. Each needs a value wherever a reading is `present`.

    One that fails raises a `ValueError`, or if they are `optional` is dropped with a warning.
    """
    columns = {}
    for name, column in stresses.items():
        try:
            numbers = _cells.numbers(column.cells, mark, column.place)
            if (gaps := present & np.isnan(numbers)).any():
                raise ValueError(f"{column.place(int(np.argmax(gaps)))} is empty.")
            columns[name] = numbers
        except ValueError as error:
            if not optional:
                raise
            if not all(map(is_blank, column.cells)):
                warn(f"{name!r} is not kept as a covariate. {error}")
    return columns
