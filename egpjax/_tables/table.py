"""A table's header and columns, and the roles that they could have."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from .._messages import Message, Option
from .cells import Cell, Row, half_width, is_blank, is_date, is_number, label, listed, warn
from .names import is_kind, roles_of, words

# How many rows are looked at to tell what a column holds, to find the header, and to find a row of
# units of measure. They only bound the work.
SAMPLE_ROWS = 1000
_HEADER_SAMPLE = 200
_MOST_TITLE_ROWS = 50
# Short rows are padded to the header's width. This bounds the padding, beyond the table's own size.
_MAX_PADDING = 2**22
_UNIT_OF_MEASURE = re.compile(
    r"[(\[].*[)\]]|[-–#%‰]|[kmµμun]?(m|s|g|v|a|ah|w|wh|n|pa|ohms?|Ω)|cm|in|inch(es)?|mils?|h|hrs?"
    r"|hours?|d|days?|weeks?|months?|years?|min|minutes?|sec|seconds?|k?cycles|miles|°?[cfk]"
    r"|deg ?[cf]|percent|ppm|db|id|no\.?|hh?:mm(:ss)?|mm:ss",
    re.I,
)


class Table(NamedTuple):
    """A header, and the columns of cells under it.

    Attributes:
        header: the cell at the head of each column.
        columns: the cells below those, all of one length.
        lines: each row's number in the file, or its label in a data frame's index.
        noun: what a message calls a row, "Line" or "Row".
        measures: the unit of measure that stood under a column's name.
    """

    header: list[Cell]
    columns: list[Sequence[Cell]]
    lines: Sequence[object]
    noun: str
    measures: Mapping[Cell, Cell]

    def names(self) -> list[str]:
        return [str(cell) for cell in self.header]

    def without(self, dropped: Collection[int]) -> "Table":
        kept = [i for i in range(len(self.header)) if i not in dropped]
        return self._replace(
            header=[self.header[i] for i in kept], columns=[self.columns[i] for i in kept]
        )

    def matches(self, name: object) -> list[int]:
        """The columns with this name, or else with it in another case and spacing."""
        exact = [i for i, cell in enumerate(self.header) if str(cell) == str(name)]
        return exact or [i for i, cell in enumerate(self.header) if words(cell) == words(name)]

    def find(self, argument: str, name: object) -> int:
        """The index of the one column that `matches` a name, which the option `argument` gave."""
        if len(found := self.matches(name)) == 1:
            return found[0]
        problem = "names several columns" if found else "is not a column"
        raise ValueError(
            Message(Option(argument, name), f" {problem}. The columns are {listed(self.names())}.")
        )

    def named(self, role: str, among: Sequence[int]) -> list[int]:
        """The columns `among` these that are called `role`, or else by a word that suggests it."""
        exact = [i for i in among if words(self.header[i]) == [role]]
        return exact or [i for i in among if role in roles_of(self.header[i])]

    def is_numeric(self, index: int) -> bool:
        return all(is_blank(cell) or is_number(cell) for cell in self.columns[index][:SAMPLE_ROWS])

    def repeats(self, index: int) -> bool:
        """Whether any value occurs twice in this column."""
        cells = [cell for cell in self.columns[index] if not is_blank(cell)]
        return len(set(cells)) < len(cells)


def is_text(cells: Sequence[Cell]) -> bool:
    """Whether a column holds words, and nothing that starts as a number does."""
    texts = [str(cell) for cell in cells[:SAMPLE_ROWS] if not is_blank(cell)]
    return bool(texts) and not any(re.match(r"\W*\d", text) for text in texts)


def holds_measures(cells: Sequence[Cell]) -> bool:
    """Whether a column holds units of measure, such as mm. Letters alone are names."""
    texts = {str(cell) for cell in cells[:SAMPLE_ROWS] if not is_blank(cell)}
    return all(map(_UNIT_OF_MEASURE.fullmatch, texts)) and any(len(text) > 1 for text in texts)


def has_fractions(cells: Sequence[Cell]) -> bool:
    """Whether a column holds numbers that are not whole, and so is measured and not counted."""
    return any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", str(cell)) for cell in cells[:SAMPLE_ROWS])


def numbers_rows(name: Cell, cells: Sequence[Cell]) -> bool:
    """Whether a column only numbers the rows, as its name says or a long count shows."""
    if is_kind(name, "row"):
        return len(set(cells)) == len(cells) and not has_fractions(cells)
    start = int(label(cells[0]) == "1")
    return len(cells) > 8 and all(label(cell) == str(n) for n, cell in enumerate(cells, start))


def table_of(rows: list[Row], noun: str, times_expected: bool) -> Table:
    """Find the header below any title, and put the rows under it into columns.

    A row of units of measure under the header is set aside. A header of numbers alone is refused,
    unless `times_expected` or it looks like the times of a table with a row for each unit.
    """
    measures: dict[Cell, Cell] = {}
    for index, ((_, above), (_, below)) in enumerate(pairwise(rows[:_MOST_TITLE_ROWS])):
        if holds_units_of_measure(below, above):
            measures = dict(zip(above, below, strict=False))
            rows = rows[: index + 1] + rows[index + 2 :]
            break
    start = _header_row(rows)
    (_, header), body = rows[start], rows[start + 1 :]
    if not body:
        raise ValueError("There are no rows below the header.")
    nameless = all(is_number(cell) or is_date(cell) for cell in header)
    if nameless and not (times_expected or _are_times(header, body)):
        raise ValueError(
            Message(
                f"{noun} {rows[start][0]} is not a header. Add one, such as unit,time,value. "
                "If it holds the times, and each row below it is a unit, give ",
                Option("layout", "unit_rows"),
                ".",
            )
        )
    if any(sum(map(is_number, cells)) > 1 for _, cells in rows[:start]):
        warn(f"The {start} rows above the header on {noun.lower()} {rows[start][0]} were left out.")
    return Table(*_in_columns(header, body, noun), [n for n, _ in body], noun, measures)


def _in_columns(
    header: Sequence[Cell], body: list[Row], noun: str
) -> tuple[list[Cell], list[Sequence[Cell]]]:
    """The header and the columns. Short rows are padded, and wholly empty columns dropped."""
    width = max(len(cells) for _, cells in body)
    # R writes row names with no name of their own.
    numbered = len(body) > 1 and all(cells[0] == str(i + 1) for i, (_, cells) in enumerate(body))
    if width == len(header) + 1 and numbered:
        header = ["", *header]
    if width > len(header):
        line, cells = next(row for row in body if len(row[1]) > len(header))
        splitting = Message(
            " If numbers have commas, quote them; if the cells are split wrongly, give ",
            Option("delimiter"),
            ".",
        )
        raise ValueError(
            Message(
                f"{noun} {line} has {len(cells)} cells, and the header {len(header)}. Remove "
                f"{cells[-1]!r} if it is stray, or name its column.",
                splitting if noun == "Line" else "",
            )
        )
    if len(header) * len(body) > _MAX_PADDING + 16 * sum(len(cells) for _, cells in body):
        raise ValueError(
            f"The header has {len(header)} cells, up to {header[-1]!r}, and most rows have far "
            "fewer. Remove what is stray."
        )
    columns = list(zip_longest(*(cells for _, cells in body), fillvalue=""))
    columns += [("",) * len(body)] * (len(header) - width)
    kept = [i for i, name in enumerate(header) if name != "" or any(c != "" for c in columns[i])]
    return [header[i] for i in kept], [columns[i] for i in kept]


def holds_units_of_measure(cells: Sequence[Cell], header: Sequence[Cell]) -> bool:
    """Whether a row gives the units of measure, such as h and mm, of the names above it."""
    filled = [str(cell) for cell in cells if cell not in ("", None)]
    if not filled or len(cells) > len(header) or not all(map(_UNIT_OF_MEASURE.fullmatch, filled)):
        return False
    # A header such as hours,mm may also stand under a title, which names fewer roles.
    unlike_names = (
        len(set(filled)) < len(filled) or len(filled) < len(cells) or filled[0][0] in "(["
    )
    return _role_count(header) >= (1 if unlike_names else 2)


def _are_times(header: Sequence[Cell], body: list[Row]) -> bool:
    """Whether a first row of numbers rises as times do, and is unlike the rows below it.

    It needs three dates or four numbers. The numbers must be evenly spaced, or else end over three
    times higher or lower than every row below. These limits are empirical.
    """
    if all(map(is_date, header)):
        return len(header) > 2 and not any(map(is_date, body[0][1]))

    def magnitude(cell: Cell) -> float:
        digits = re.sub(r"[^\d.]", "", half_width(str(cell)).replace(",", "."))
        return float(digits) if re.fullmatch(r"\d+\.?\d*|\.\d+", digits) else np.nan

    times = np.array([magnitude(cell) for cell in header])
    gaps = np.diff(times)
    if len(times) < 4 or not (gaps > 0).all():
        return False
    below = [magnitude(cells[len(times) - 1]) for _, cells in body if len(cells) >= len(times)]
    alike = any(times[-1] / 3 < last < 3 * times[-1] for last in below)
    return bool(np.allclose(gaps, gaps[0])) or not alike


def _header_row(rows: list[Row]) -> int:
    """The index of the header, which may lie below a title.

    Only rows with at most one cell fewer than is usual are considered. The header is the first that
    has data below it, or that names all three roles where the row below does not.
    """
    counts = [sum(cell != "" for cell in cells) for _, cells in rows[:_HEADER_SAMPLE]]
    if max(counts, default=0) < 2:
        raise ValueError(
            Message(
                "There is no table here. If its cells are split wrongly, give ",
                Option("delimiter"),
                ".",
            )
        )
    usual = Counter(count for count in counts if count > 1).most_common(1)[0][0]
    wide = [i for i, count in enumerate(counts) if count >= max(usual - 1, 2)]
    for index, following in pairwise(wide):
        candidate, below = rows[index][1], rows[following][1]
        below_is_data = any(is_number(cell) or is_date(cell) for cell in below)
        # A title that holds a delimiter is known by the better header under it.
        outranked = (
            counts[following] > counts[index]
            and bool(roles_of(below[0]))
            and not any(map(roles_of, candidate[1:]))
        )
        outranked &= not any(char.isdigit() for char in str(below[0]))
        if (below_is_data and not outranked) or _role_count(candidate) > max(_role_count(below), 2):
            return index
    return wide[0]


def _role_count(cells: Sequence[Cell]) -> int:
    """How many of the roles unit, time and value these names suggest."""
    return len(set().union(*map(roles_of, cells)))
