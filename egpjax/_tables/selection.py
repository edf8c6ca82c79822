"""The part of a table that the options ask for, with one column for the name of the unit."""

from collections.abc import Collection, Mapping, Sequence
from itertools import compress

from .._messages import Message, Option
from .cells import Cell, is_nameless, label, listed, warn
from .layouts import unmerged
from .names import is_kind, roles_of
from .roles import filled_down
from .table import Table


def selected(
    table: Table, where: Mapping[str, object], ignore: Sequence[str], needed: Collection[str]
) -> Table:
    """The rows that match `where`, without the columns in `ignore`.

    A column of `where` has then done its job, unless it names the units or is `needed` by another
    option.
    """
    if not isinstance(where, Mapping):
        raise ValueError(
            f"where must map a column to an entry, such as {{'metric': 'wear'}}, got {where!r}."
        )
    dropped = {table.find("ignore", name) for name in ignore}
    if where:
        kept = {i for name in needed for i in table.matches(name)}
        units = {i for i, name in enumerate(table.header) if is_kind(name, "unit", "batch")}
        measured = {i for i, name in enumerate(table.header) if roles_of(name) - {"unit"}}
        # The row that carries a unit's name may be among those that go.
        for index in sorted((units | kept) - measured):
            if index in units or not table.is_numeric(index):
                table = unmerged(table, index, measured)
        for name, entry in where.items():
            index = table.find("where", name)
            table = _matching(table, index, entry)
            dropped |= {index} - kept - units
    return table.without(dropped)


def _matching(table: Table, index: int, entry: object) -> Table:
    name, cells = table.names()[index], filled_down(table.columns[index])
    labels = {cell: label(cell) for cell in dict.fromkeys(cells) if cell != ""}
    wanted = {cell for cell, text in labels.items() if _are_equal(text, label(entry))}
    if not wanted:
        raise ValueError(
            Message(
                Option("where", {name: entry}),
                f" leaves no rows. The column holds {listed(list(labels.values()))}.",
            )
        )
    if empty := cells.count(""):
        warn(f"{empty} rows were left out, since they are empty in column {name!r}.")
    keep = [cell in wanted for cell in cells]
    columns: list[Sequence[Cell]] = [list(compress(column, keep)) for column in table.columns]
    return table._replace(columns=columns, lines=list(compress(table.lines, keep)))


def _are_equal(text: str, entry: str) -> bool:
    """Whether they are the same text, or an entry such as 80 is the number in a cell "80.0"."""
    if not any(mark in text for mark in ".,"):
        return text == entry
    return text == entry or text.replace(",", ".").rstrip("0").rstrip(".") == entry


def with_joined_unit(table: Table, names: Sequence[str]) -> tuple[Table, str]:
    """The table with a new first column that joins these, as in "1|7", and that column's name.

    A spreadsheet would take a label with a slash or a dash for a date.
    """
    indices = [table.find("unit", name) for name in names]
    paths: list[Cell] = [""] * len(table.lines)
    for depth, index in enumerate(indices):
        # A bar within a name is doubled, or "a|b" and "c" would be one with "a" and "b|c".
        parts = {cell: label(cell).replace("|", "||") for cell in set(table.columns[index])}
        stems = [f"{path}|" * bool(depth) for path in paths]
        cells = zip(stems, table.columns[index], strict=True)
        merged = filled_down(["" if is_nameless(c) else stem + parts[c] for stem, c in cells])
        # A merged cell does not reach beyond its group, and no part of a name may be missing.
        paths = [
            path if stem != "|" and str(path).startswith(stem) else ""
            for stem, path in zip(stems, merged, strict=True)
        ]
    for row, path in enumerate(paths):
        if path == "" and not all(is_nameless(table.columns[i][row]) for i in indices):
            raise ValueError(
                f"{table.noun} {table.lines[row]} names no unit: it needs an entry in each of "
                f"{listed(names)}. Fill it in."
            )
    name = "|".join(table.names()[i] for i in indices)
    measured = {i for i, head in enumerate(table.header) if roles_of(head) - {"unit"}}
    for index in indices:
        table = unmerged(table, index, measured)
    return table._replace(header=[name, *table.header], columns=[paths, *table.columns]), name
