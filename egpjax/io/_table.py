"""A table's header, and what its names and contents say about each column's role."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple

from ._cells import affixes, is_blank, is_date, is_number, say
from ._files import Row

_WORDS = {
    "unit": "unit units id specimen path item sample device serial subject part component unite "
    "einheit probe unidad",
    "time": "time times t age hours hour h hr hrs days day weeks week months month years year "
    "minutes seconds cycles cycle kilocycles megacycles distance km miles mileage date datetime "
    "timestamp zeit datum stunden temps heures tiempo fecha",
    "value": "value values y wear degradation reading readings measurement measure increase "
    "decrease crack length depth level loss drift wert messwert verschleiss valeur usure valor",
}
LAYOUTS = ("long", "unit_columns", "unit_rows")


class Table(NamedTuple):
    """`lines` holds each row's number, and `noun` what such a number counts."""

    header: list[Any]
    columns: list[Sequence[Any]]
    lines: Sequence[Any]
    noun: str

    def names(self) -> list[str]:
        return [str(cell) for cell in self.header]

    def find(self, argument: str, name: Any) -> int:
        """The column with this name, whatever its case and spaces."""
        for form in (str, _words):
            found = [i for i, cell in enumerate(self.header) if form(cell) == form(name)]
            if len(found) == 1:
                return found[0]
        problem = "names several columns" if found else "is not a column"
        raise ValueError(f"{argument}={name!r} {problem}. The columns are {self.names()[:12]}.")

    def named(self, role: str, among: Sequence[int]) -> list[int]:
        """The columns called by the role's own name, or else by a word that suggests it."""
        exact = [i for i in among if _words(self.header[i]) == [role]]
        return exact or [i for i in among if role in _roles(self.header[i])]

    def is_numeric(self, index: int) -> bool:
        return all(is_blank(cell) or is_number(cell) for cell in self.columns[index][:1000])

    def repeats(self, index: int) -> bool:
        cells = [cell for cell in self.columns[index] if not is_blank(cell)]
        return len(set(cells)) < len(cells)


def table_of(rows: list[Row], noun: str) -> Table:
    """Find the header below any title, and put the rows under it into columns."""
    start = _header_row(rows)
    (_, header), body = rows[start], rows[start + 1 :]
    if not body:
        raise ValueError("There are no rows below the header.")
    if all(is_number(cell) or is_date(cell) for cell in header):
        raise ValueError(
            f"{noun} {rows[start][0]} is not a header. Add one, such as unit,time,value."
        )
    if any(sum(map(is_number, cells)) > 1 for _, cells in rows[:start]):
        say(f"The {start} rows above the header on {noun.lower()} {rows[start][0]} were left out.")
    width = max(len(cells) for _, cells in body)
    # R writes row names with no name of their own.
    numbered = len(body) > 1 and all(cells[0] == str(i + 1) for i, (_, cells) in enumerate(body))
    if width == len(header) + 1 and numbered:
        header = ["", *header]
    if width > len(header):
        line, cells = next(row for row in body if len(row[1]) > len(header))
        raise ValueError(
            f"{noun} {line} has {len(cells)} cells, and the header {len(header)}. If numbers have "
            "commas, quote them; if the cells are split wrongly, give delimiter=."
        )
    columns = list(zip_longest(*(cells for _, cells in body), fillvalue=""))
    columns += [("",) * len(body)] * (len(header) - width)
    kept = [i for i, name in enumerate(header) if name != "" or any(c != "" for c in columns[i])]
    return Table([header[i] for i in kept], [columns[i] for i in kept], [n for n, _ in body], noun)


def _header_row(rows: list[Row]) -> int:
    counts = [sum(cell != "" for cell in cells) for _, cells in rows[:200]]
    if max(counts, default=0) < 2:
        raise ValueError("There is no table here. If its cells are split wrongly, give delimiter=.")
    usual = Counter(count for count in counts if count > 1).most_common(1)[0][0]
    wide = [i for i, count in enumerate(counts) if count >= max(usual - 1, 2)]
    for index, following in pairwise(wide):
        own, below = rows[index][1], rows[following][1]
        below_is_data = any(is_number(cell) or is_date(cell) for cell in below)
        # A title that holds a delimiter is known by the better header under it.
        outranked = (
            counts[following] > counts[index]
            and bool(_roles(below[0]))
            and not any(map(_roles, own[1:]))
        )
        outranked &= not any(char.isdigit() for char in str(below[0]))
        if (below_is_data and not outranked) or _role_count(own) > max(_role_count(below), 2):
            return index
    return wide[0]


def _role_count(cells: Sequence[Any]) -> int:
    return len(set().union(*map(_roles, cells)))


def _words(name: Any) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", str(name))
    plain = "".join(
        c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c)
    )
    return re.findall(r"[^\W\d_]+|\d+", plain.casefold())


def _roles(name: Any) -> set[str]:
    """What is in brackets is a unit of measure, and counts only if the rest says nothing."""
    for text in (re.sub(r"[(\[].*", "", str(name)), name):
        words = set(_words(text))
        if roles := {role for role, known in _WORDS.items() if words & set(known.split())}:
            return roles
    return set()


def layout_of(table: Table, given: dict[str, Any]) -> str:
    """Long or wide, if the names and the contents agree on it."""
    every = range(len(table.header))
    if given["value"] is not None or None not in (given["unit"], given["time"]):
        return "long"
    texts = [table.header[i] for i in every if not _could_be_time(table.header[i])]
    forms = {affixes(cell) for cell in table.header[1:] if _could_be_time(cell)}
    time = (
        [table.find("time", given["time"])]
        if given["time"] is not None
        else table.named("time", every)
    )
    first_is_time = time[:1] == [0] and (len(time) == 1 or not _could_be_time(table.header[0]))
    if len(table.header) - len(texts) > 1 and len(forms) == 1 and not first_is_time:
        if len(time) != 1 and not table.repeats(0):
            worded = "" not in forms and any(form and form[0] for form in forms)
            if table.named("unit", [0]) or not table.is_numeric(0) or (time and not worded):
                return "unit_rows"
        if len(time) != 1:
            raise _which_layout()
    if len(time) != 1 or table.repeats(time[0]) or given["unit"] is not None:
        return "long"
    others = [i for i in every if i != time[0] and table.header[i] != ""]
    if len(others) < 2 or 1 in (len(table.named(role, others)) for role in ("unit", "value")):
        return "long"
    if len(others) <= 3 and any(_could_be_labels(table, i) for i in others):
        raise _which_layout()
    return "unit_columns"


def _could_be_time(cell: Any) -> bool:
    return is_date(cell) or affixes(cell) is not None


def _could_be_labels(table: Table, index: int) -> bool:
    whole = all(re.fullmatch(r"\d+(\.0)?", str(cell)) for cell in table.columns[index][:1000])
    return not table.is_numeric(index) or (whole and table.repeats(index))


def _which_layout() -> ValueError:
    return ValueError(
        'The layout is ambiguous. Give layout="unit_rows" if each row is a unit, '
        'layout="unit_columns" if each column is, or name the columns with unit=, time= and value=.'
    )


def long_roles(table: Table, given: dict[str, Any], taken: set[int]) -> dict[str, int | None]:
    """The column of each role: as given, else by its name, else as the only one left."""
    roles: dict[str, int | None] = {
        role: None if name is False else table.find(role, name)
        for role, name in given.items()
        if name is not None
    }

    def spare() -> list[int]:
        used = taken | set(roles.values())
        return [i for i, name in enumerate(table.header) if i not in used and name != ""]

    for _ in range(2):
        for role in ("time", "unit", "value"):
            if role not in roles and len(found := table.named(role, spare())) == 1:
                roles[role] = found[0]
    open_roles = [role for role in ("time", "value", "unit") if role not in roles]
    if "unit" in open_roles and len(spare()) < len(open_roles):
        roles["unit"] = None
        open_roles.remove("unit")
    if len(open_roles) == len(spare()) == 1:
        (role,), (index,) = open_roles, spare()
        time = roles.get("time")
        if (
            role != "unit"
            or not table.is_numeric(index)
            or (time is not None and table.repeats(time))
        ):
            if role == "unit":
                say(f"Column {table.names()[index]!r} is taken for the unit. Confirm with unit=.")
            return roles | {role: index}
    if open_roles:
        role = open_roles[0]
        rivals = [table.names()[i] for i in table.named(role, spare()) or spare()]
        single = " With one unit only, give unit=False." * (role == "unit")
        raise ValueError(
            f"Which column is the {role}? Name it with {role}=. "
            f"{'It could be' if rivals else 'The columns are'} "
            f"{(rivals or table.names())[:12]}.{single}"
        )
    return roles
