"""Whether a table is long or wide, and which column plays which role."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from .._messages import Message, Option
from .cells import Cell, affixes, is_blank, is_date, is_number, warn
from .table import SAMPLE_ROWS, Table, words

GivenColumns = dict[str, str | Literal[False] | None]
"""The column that the user named for "unit", "time" and "value". False means that there is none."""

LAYOUTS = ("long", "unit_columns", "unit_rows")
_QUANTITIES = (
    "capacity resistance impedance temperature temp voltage current power energy pressure "
    "humidity load force torque speed vibration thickness diameter width depth length mass weight "
    "wear crack luminosity lumen efficiency soh soc stress strain flow viscosity"
)
_UNLIKE_SIZES = 30
"""Columns whose sizes differ by this factor are hardly units of one kind. It is empirical."""


def layout_of(table: Table, given: GivenColumns) -> str:
    """Which of the `LAYOUTS` a table has, from its names and its contents. In order:

    - It is long if the user named the value column, or both the unit and the time columns.
    - It has a row for each unit if its header is times alone.
    - It has a column for each unit if it is several such tables, stacked.
    - It has a row for each unit if its header is mostly times, and its first column holds labels.
    - It is long unless there is one time column, with no repeats and several other columns.
    - Otherwise it has a column for each unit.

    Raises:
        ValueError: if the evidence conflicts, or the columns look like different quantities.
    """
    all_columns = range(len(table.header))
    if given["value"] is not None or None not in (given["unit"], given["time"]):
        return "long"
    if has_only_times(table) and given["time"] is None:
        return "unit_rows"
    texts = [table.header[i] for i in all_columns if not _could_be_time(table.header[i])]
    forms = {affixes(cell) for cell in table.header[1:] if _could_be_time(cell)}
    time = (
        [table.find("time", given["time"])]
        if given["time"] is not None
        else table.named("time", all_columns)
    )
    if len(time) == 1 and given["unit"] is None and _is_stacked(table, time[0]):
        return "unit_columns"
    first_is_time = time[:1] == [0] and (len(time) == 1 or not _could_be_time(table.header[0]))
    if len(table.header) - len(texts) > 1 and len(forms) == 1 and not first_is_time:
        if len(time) != 1 and not table.repeats(0):
            has_prefix = "" not in forms and any(form and form[0] for form in forms)
            if table.named("unit", [0]) or not table.is_numeric(0) or (time and not has_prefix):
                return "unit_rows"
        if len(time) != 1:
            raise _which_layout(table)
    if len(time) != 1 or table.repeats(time[0]) or given["unit"] is not None:
        return "long"
    others = [i for i in all_columns if i != time[0] and table.header[i] != ""]
    if len(others) < 2 or 1 in (len(table.named(role, others)) for role in ("unit", "value")):
        return "long"
    if len(others) <= 3 and any(_could_be_labels(table, i) for i in others):
        raise _which_layout(table)
    if _are_quantities(table, others):
        raise ValueError(
            Message(
                f"The columns {[table.names()[i] for i in others][:12]} look like different "
                "quantities. Which is the value? Name it with ",
                Option("value"),
                ". If each is a unit, give ",
                Option("layout", "unit_columns"),
                ".",
            )
        )
    return "unit_columns"


def has_only_times(table: Table) -> bool:
    """Whether the header is times alone, such as 0,50,100 or 0h,50h, with no column of units."""
    forms = {("", "") if is_date(cell) else affixes(cell) for cell in table.header}
    form = forms.pop()
    return not forms and form is not None and not form[0] and table.is_numeric(0)


def block_columns(table: Table, time: int) -> list[int]:
    """Where wide tables are stacked, so that times repeat: the columns that tell them apart."""
    if not table.repeats(time):
        return []

    def is_constant_in_blocks(index: int) -> bool:
        cells = filled_down(table.columns[index])
        return index != time and "" not in cells and 1 < len(set(cells)) <= len(cells) / 2

    found = [
        i
        for i, name in enumerate(table.header)
        if name != "" and affixes(name) is None and is_constant_in_blocks(i)
    ]
    keys = set(
        zip(table.columns[time], *(filled_down(table.columns[i]) for i in found), strict=True)
    )
    return found if len(keys) == len(table.lines) else []


def filled_down(cells: Sequence[Cell]) -> list[Cell]:
    """If a name stands only on the first of its rows, as in merged cells, repeat it."""
    cells = ["" if cell is None else cell for cell in cells]
    named: list[Cell] = [cell for cell in cells if cell != ""]
    if len(named) == len(cells) or cells[0] == "" or len(set(named)) < len(named):
        return list(cells)
    return [named[i] for i in np.cumsum([cell != "" for cell in cells]) - 1]


def _is_stacked(table: Table, time: int) -> bool:
    """Whether times repeat in blocks, under columns that are plainly numbered specimens."""
    rest = [i for i in range(len(table.header)) if i != time and table.header[i] != ""]
    units = table.named("unit", rest)
    numbered = [
        i for i in rest if is_number(table.header[i]) or (i in units and affixes(table.header[i]))
    ]
    if not numbered and not set(units) & set(blocks := block_columns(table, time)):
        others = [i for i in rest if i not in blocks]
        numbered = others if _are_consecutive([str(table.header[i]) for i in others]) else []
    if len(numbered) < 2 or len(numbered) == len(rest):
        return False
    return set(block_columns(table, time)) == set(rest) - set(numbered)


def _are_consecutive(names: list[str]) -> bool:
    """Whether they run A, B, C, or S1, S2, S3 with any stem."""
    stem = names[0][:-1] if names else ""
    letters = [stem + chr(ord("A") + k) for k in range(len(names))]
    return names in (letters, [f"{stem}{k + 1}" for k in range(len(names))])


def _are_quantities(table: Table, columns: list[int]) -> bool:
    """Whether columns differ in their names' quantity or measure, or grossly in size."""
    names = [table.names()[i] for i in columns if table.is_numeric(i)]
    stems = {tuple(word for word in words(name) if not word.isdigit()) for name in names}
    if len(stems) < 2 or all(len("".join(stem)) < 2 for stem in stems):  # T1 and T2, or A and B
        return False
    quantities = {frozenset(stem) & set(_QUANTITIES.split()) for stem in stems}
    measures = {m[1] for name in names if (m := re.search(r"[(\[](\D{1,4})[)\]]$", name))}
    sizes = [size for i in columns if (size := _size(table, i))]
    unlike = bool(sizes) and max(sizes) > _UNLIKE_SIZES * min(sizes)
    return len(quantities) > 1 or len(measures) > 1 or unlike


def _size(table: Table, index: int) -> float:
    """The greatest magnitude in a column of plain numbers, or 0."""
    try:
        cells = [cell for cell in table.columns[index][:SAMPLE_ROWS] if not is_blank(cell)]
        return max(abs(float(str(cell).replace(",", "."))) for cell in cells)
    except ValueError:
        return 0


def _could_be_time(cell: Cell) -> bool:
    return is_date(cell) or affixes(cell) is not None


def _could_be_labels(table: Table, index: int) -> bool:
    """Whether a column might name units: it holds text, or whole numbers that repeat."""
    whole = all(
        re.fullmatch(r"\d+(\.0)?", str(cell)) for cell in table.columns[index][:SAMPLE_ROWS]
    )
    return not table.is_numeric(index) or (whole and table.repeats(index))


def _which_layout(table: Table) -> ValueError:
    return ValueError(
        Message(
            f"The layout is ambiguous. If each row is a reading, say which of "
            f"{table.names()[:12]} is which with ",
            Option("unit"),
            ", ",
            Option("time"),
            " and ",
            Option("value"),
            ". Give ",
            Option("layout", "unit_rows"),
            " if each row is a unit, or ",
            Option("layout", "unit_columns"),
            " if each column is.",
        )
    )


def long_roles(table: Table, given: GivenColumns, taken: set[int]) -> dict[str, int | None]:
    """The index of the unit, the time and the value column in a long table.

    Each is as `given`, else the one column whose name suggests it, else the only column left. The
    unit's is None if the table is of a single unit. The columns in `taken` are covariates.

    Raises:
        ValueError: if that does not settle a role.
    """
    roles: dict[str, int | None] = {
        role: None if name is False else table.find(role, name)
        for role, name in given.items()
        if name is not None
    }

    def spare() -> list[int]:
        used = taken | set(roles.values())
        return [i for i, name in enumerate(table.header) if i not in used and name != ""]

    # Twice, since a column that one role takes may leave a single candidate for another.
    for _ in range(2):
        for role in ("time", "unit", "value"):
            if role not in roles and len(found := table.named(role, spare())) == 1:
                roles[role] = found[0]
    open_roles = [role for role in ("time", "value", "unit") if role not in roles]
    time_column = roles.get("time")
    one_series = (
        open_roles == ["unit"]
        and time_column is not None
        and not table.repeats(time_column)
        and not any(_could_be_labels(table, i) or table.named("unit", [i]) for i in spare())
    )
    if one_series or ("unit" in open_roles and len(spare()) < len(open_roles)):
        roles["unit"] = None
        open_roles.remove("unit")
    if len(open_roles) == len(spare()) == 1:
        (role,), (index,) = open_roles, spare()
        if (
            role != "unit"
            or not table.is_numeric(index)
            or (time_column is not None and table.repeats(time_column))
        ):
            if role == "unit":
                warn(
                    f"Column {table.names()[index]!r} is taken for the unit. Confirm with ",
                    Option("unit"),
                    ".",
                )
            return roles | {role: index}
    if open_roles:
        raise _which_columns(table, open_roles, spare())
    return roles


def _which_columns(table: Table, open_roles: list[str], spare: list[int]) -> ValueError:
    """The error that asks for all the `open_roles` at once, so that one answer settles them."""
    role = open_roles[0]
    candidates = [table.names()[i] for i in table.named(role, spare) or spare]
    others = [
        Message(f" Name the {other} too, with ", Option(other), ".") for other in open_roles[1:]
    ]
    single = Message(" With one unit only, give ", Option("unit", False), ".")
    return ValueError(
        Message(
            f"Which column is the {role}? Name it with ",
            Option(role),
            f". {'It could be' if candidates else 'The columns are'} "
            f"{(candidates or table.names())[:12]}.",
            *others,
            single if "unit" in open_roles else "",
        )
    )
