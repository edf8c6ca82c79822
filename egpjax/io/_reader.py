"""From a table, long or wide, to `Inspections`."""

import dataclasses
import os
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from ..inference._inspections import Initial, Inspections
from . import _cells
from ._cells import Place, is_blank, is_date, say
from ._files import read_rows
from ._table import LAYOUTS, Table, layout_of, long_roles, table_of


@dataclasses.dataclass(frozen=True)
class _Options:
    unit: Any = None
    time: Any = None
    value: Any = None
    covariates: Sequence[str] | None = None
    layout: str | None = None
    initial: Initial = 0.0
    decreasing: bool = False
    decimal: str | None = None
    dayfirst: bool | None = None
    origin: Any = None
    time_unit: str = "days"


class _Column(NamedTuple):
    """A cell for each reading, and where each came from."""

    cells: Sequence[Any]
    place: Place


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
    origin: Any = None,
    time_unit: Literal["seconds", "minutes", "hours", "days", "years"] = "days",
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Inspections:
    """Read a CSV, TSV or .xlsx file of up to 256 MiB. It needs the `io` extra.

    What is left as None is taken from the file. Where the file does not settle it, the error names
    the argument that does. What is left out or assumed is told by a `ReadingWarning`.

    Args:
        unit: the name of the column of units, or False if there is only one unit.
        time: the name of the column of times or dates.
        value: the name of the column of readings.
        covariates: the names of the covariates; by default every other column of numbers.
        layout: a row for each reading, a column for each unit, or a row for each unit.
        initial: as for `Inspections`.
        decreasing: as for `Inspections`.
        decimal: the decimal mark. The other mark may then separate thousands.
        dayfirst: whether 01/02/2024 is in February.
        origin: the date at which time is 0, or "first" for each unit's first date.
        time_unit: the unit into which dates are turned.
        delimiter: the character between cells.
        encoding: the name of the text encoding.
        sheet: the name or position of the sheet in a workbook.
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
        return _inspections(
            table_of(rows, "Line" if delimiter else "Row"), options, delimiter == ";"
        )
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def inspections_from_frame(frame: Any, **options: Any) -> Inspections:
    if not isinstance(frame, _cells.pandas().DataFrame):
        raise ValueError(f"frame must be a pandas DataFrame, got {type(frame).__name__}.")
    if unknown := set(options) - {field.name for field in dataclasses.fields(_Options)}:
        raise TypeError(f"from_frame has no option {unknown.pop()!r}.")
    lines = frame.index
    if named := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(named)
    cells = frame.astype(object).where(frame.notna(), None)
    columns: list[Sequence[Any]] = [
        [
            cell.strip()
            if isinstance(cell, str)
            else cell.item()
            if isinstance(cell, np.number)
            else cell
            for cell in column
        ]
        for column in cells.to_numpy().T
    ]
    header = ["" if str(name).startswith("Unnamed: ") else name for name in frame.columns.tolist()]
    return _inspections(Table(header, columns, lines, "Row"), _Options(**options), False)


def _inspections(table: Table, options: _Options, doubt_dots: bool) -> Inspections:
    if options.layout not in (None, *LAYOUTS):
        raise ValueError(f"layout must be one of {LAYOUTS}, got {options.layout!r}.")
    if options.decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {options.decimal!r}.')
    given = {"unit": options.unit, "time": options.time, "value": options.value}
    names = [options.covariates] if isinstance(options.covariates, str) else options.covariates
    wanted = {name: table.find("covariates", name) for name in names or ()}
    arrange = {"long": _long, "unit_columns": _unit_columns, "unit_rows": _unit_rows}
    (unit, time, value), others = arrange[options.layout or layout_of(table, given)](
        table, given, set(wanted.values())
    )
    dated = is_date(next((cell for cell in time.cells if not is_blank(cell)), None))
    stresses = {name: others[index] for name, index in wanted.items()}
    if names is None:
        stresses = {table.names()[i]: column for i, column in others.items() if table.is_numeric(i)}
    numeric = [value, *stresses.values()] if dated else [time, value, *stresses.values()]
    mark = options.decimal or _cells.decimal_mark(chain(*(c.cells for c in numeric)), doubt_dots)
    values = _cells.numbers(value.cells, mark, value.place)
    units = _cells.labels(
        [
            "?" if np.isnan(v) and is_blank(c) else c
            for c, v in zip(unit.cells, values, strict=True)
        ],
        unit.place,
    )
    if dated:
        times = _cells.elapsed(
            time.cells, units, time.place, options.dayfirst, options.origin, options.time_unit
        )
    else:
        times = _cells.numbers(time.cells, mark, time.place)
    present = ~np.isnan(values)
    if (timeless := present & np.isnan(times)).any():
        raise ValueError(
            f"{time.place(int(np.argmax(timeless)))} has no time. Fill it in, or remove the row."
        )
    if not present.all():
        first = value.place(int(np.argmin(present)))
        say(
            f"{np.sum(~present)} missing readings were left out. "
            f"The first is at {first[0].lower()}{first[1:]}."
        )
        units = _cells.labels(np.array(unit.cells, object)[present].tolist(), unit.place)
    columns = _covariates(stresses, mark, present, optional=names is None)
    readings = Inspections(
        units,
        times[present],
        values[present],
        columns,
        initial=options.initial,
        decreasing=options.decreasing,
    )
    readings._fill(missing=int(np.sum(~present)))
    return readings


def _covariates(
    stresses: dict[str, _Column], mark: str, present: np.ndarray, optional: bool
) -> dict[str, np.ndarray]:
    columns = {}
    for name, column in stresses.items():
        try:
            numbers = _cells.numbers(column.cells, mark, column.place)
            if (gaps := present & np.isnan(numbers)).any():
                raise ValueError(f"{column.place(int(np.argmax(gaps)))} is empty.")
            columns[name] = numbers[present]
        except ValueError as error:
            if not optional:
                raise
            if not all(map(is_blank, column.cells)):
                say(f"{name!r} is not kept as a covariate. {error}")
    return columns


Arranged = tuple[tuple[_Column, _Column, _Column], dict[int, _Column]]


def _column(table: Table, index: int, copies: int = 1) -> _Column:
    def place(row: int) -> str:
        return (
            f"{table.noun} {table.lines[row % len(table.lines)]}, column {table.names()[index]!r}"
        )

    return _Column(list(table.columns[index]) * copies, place)


def _long(table: Table, given: dict[str, Any], taken: set[int]) -> Arranged:
    roles = long_roles(table, given, taken)
    if len(set(roles.values())) < 3:
        raise ValueError("unit, time and value must be different columns.")
    unit, time, value = (
        _Column([1] * len(table.lines), str)
        if (index := roles[role]) is None
        else _column(table, index)
        for role in ("unit", "time", "value")
    )
    clock: Any = roles["time"]
    if (
        given["time"] is None
        and "date" in table.names()[clock].casefold()
        and table.is_numeric(clock)
    ):
        raise ValueError(
            f"Column {table.names()[clock]!r} holds numbers, which may be a spreadsheet's dates. "
            "Format them as dates or, if they are ages, name the column with time=."
        )
    rest = [i for i, name in enumerate(table.header) if i not in roles.values() and name != ""]
    return (unit, time, value), {i: _column(table, i) for i in [*rest, *taken]}


def _melted(table: Table, key: int, readings: list[int]) -> tuple[_Column, _Column, _Column]:
    """For each cell of the `readings` columns: its row's key, its column's name, and itself."""
    if not readings:
        raise ValueError(f"No column holds readings. The columns are {table.names()[:12]}.")
    rows = len(table.lines)
    heads = _Column(
        [table.header[i] for i in readings for _ in range(rows)], lambda _: "The header"
    )
    cells = [cell for i in readings for cell in table.columns[i]]
    values = _Column(cells, lambda n: _column(table, readings[n // rows]).place(n))
    return _column(table, key, len(readings)), heads, values


def _key_column(table: Table, role: str, name: Any) -> int:
    if name is not None:
        return table.find(role, name)
    found = table.named(role, range(len(table.header)))
    return found[0] if len(found) == 1 else 0


def _unit_columns(table: Table, given: dict[str, Any], taken: set[int]) -> Arranged:
    if taken:
        raise ValueError("A table with a column for each unit has no place for covariates.")
    key = _key_column(table, "time", given["time"])
    readings = [i for i, name in enumerate(table.header) if i != key and (name != "" or i > key)]
    for index in list(readings):
        filled = [cell for cell in table.columns[index] if not is_blank(cell)]
        if filled and not any(map(_cells.affixes, filled)):
            say(f"Column {table.names()[index]!r} holds no numbers, and was left out.")
            readings.remove(index)
    time, unit, value = _melted(table, key, readings)
    return (unit, time, value), {}


def _unit_rows(table: Table, given: dict[str, Any], taken: set[int]) -> Arranged:
    key = _key_column(table, "unit", given["unit"])
    others = [i for i in range(len(table.header)) if i != key]
    timed = [i for i in others if is_date(table.header[i]) or _cells.affixes(table.header[i])]
    readings = [i for i in timed if i not in taken]
    rest = [i for i in others if i not in readings and (table.header[i] != "" or i > key)]
    if readings and (
        stray := [i for i in rest if readings[0] < i < readings[-1] and i not in taken]
    ):
        raise ValueError(
            f"The header holds {table.header[stray[0]]!r} among its times. Correct it."
        )
    return _melted(table, key, readings), {i: _column(table, i, len(readings)) for i in rest}
