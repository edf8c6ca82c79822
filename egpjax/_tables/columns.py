"""From a table, long or wide, to columns of numbers with a row for each reading."""

from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from itertools import chain
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from .cells import Cell, affixes, decimal_mark, is_blank, is_date, labels, numbers, pandas, warn
from .dates import Origin, elapsed
from .layouts import ARRANGEMENTS, Column
from .roles import LAYOUTS, GivenColumns, layout_of
from .table import Table, holds_units_of_measure

if TYPE_CHECKING:
    from pandas import DataFrame


class Options(NamedTuple):
    """The options of `read_inspections` that say how to read a table from any source."""

    unit: str | Literal[False] | None
    time: str | None
    value: str | None
    covariates: Sequence[str] | None
    layout: str | None
    decimal: str | None
    dayfirst: bool | None
    origin: Origin | None
    time_unit: str


class Columns(NamedTuple):
    """A row for each reading, with NaN for the value of one that is missing.

    `reading_unit` has the labels of only the rows that have a value. They are numbers if they all
    can be, even where a missing row makes `row_unit` text.
    """

    row_unit: np.ndarray
    reading_unit: np.ndarray
    time: np.ndarray
    value: np.ndarray
    covariates: dict[str, np.ndarray]


def columns_of_frame(frame: "DataFrame", options: Options) -> Columns:
    """Read a data frame as a file's table is read."""
    if not isinstance(frame, pandas().DataFrame):
        raise ValueError(f"frame must be a pandas DataFrame, got {type(frame).__name__}.")
    lines = frame.index
    if named := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(named)
    cells = frame.astype(object).where(frame.notna(), None)
    columns: list[Sequence[Cell]] = [list(map(_plain, column)) for column in cells.to_numpy().T]
    header = ["" if str(name).startswith("Unnamed: ") else name for name in frame.columns.tolist()]
    if len(lines) > 1 and holds_units_of_measure([column[0] for column in columns], header):
        columns, lines = [column[1:] for column in columns], lines[1:]
    return columns_of(Table(header, columns, lines, "Row"), options, dot_may_group=False)


def _plain(cell: Any) -> Cell:
    """A data frame's cell as one that a file could hold."""
    if isinstance(cell, float | int | None) and not isinstance(cell, np.number):
        return cell
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, np.datetime64):
        return pandas().Timestamp(cell)
    if isinstance(cell, np.number):
        return cell.item()
    if isinstance(cell, Decimal | Fraction):
        return float(cell)
    return cell.to_timestamp() if isinstance(cell, pandas().Period) else cell


def columns_of(table: Table, options: Options, dot_may_group: bool) -> Columns:
    """Arrange a table's cells by reading, and convert them.

    `dot_may_group` is as for `decimal_mark`.
    """
    if options.layout not in (None, *LAYOUTS):
        raise ValueError(f"layout must be one of {LAYOUTS}, got {options.layout!r}.")
    if options.decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {options.decimal!r}.')
    unit, time, value, stresses = _arrange(table, options)

    dated = is_date(next((cell for cell in time.cells if not is_blank(cell)), None))
    numeric = [value, *stresses.values()] if dated else [time, value, *stresses.values()]
    mark = options.decimal or decimal_mark(chain(*(c.cells for c in numeric)), dot_may_group)
    values = numbers(value.cells, mark, value.place)
    # A row with no value need not name a unit.
    names = [
        "?" if np.isnan(v) and is_blank(c) else c for c, v in zip(unit.cells, values, strict=True)
    ]
    row_units = labels(names, unit.place)
    if dated:
        times = elapsed(
            time.cells, row_units, time.place, options.dayfirst, options.origin, options.time_unit
        )
    else:
        times = numbers(time.cells, mark, time.place)

    present = ~np.isnan(values)
    _report_gaps(time, value, times, present)
    units = row_units
    if not present.all():
        units = labels(np.array(unit.cells, object)[present].tolist(), unit.place)
    columns = _covariates(stresses, mark, present, optional=options.covariates is None)
    return Columns(row_units, units, times, values, columns)


def _arrange(table: Table, options: Options) -> tuple[Column, Column, Column, dict[str, Column]]:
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
    form, *others = set(map(affixes, cells))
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
            stress = numbers(column.cells, mark, column.place)
            if (gaps := present & np.isnan(stress)).any():
                raise ValueError(f"{column.place(int(np.argmax(gaps)))} is empty.")
            columns[name] = stress
        except ValueError as error:
            if not optional:
                raise
            if not all(map(is_blank, column.cells)):
                warn(f"{name!r} is not kept as a covariate. {error}")
    return columns
