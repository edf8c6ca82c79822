"""Rows that share their keys, laid out in columns so that what they share is computed once."""

from typing import Any, NamedTuple

import numpy as np


class Groups(NamedTuple):
    """A grid in which all the rows of a column have the same keys. A large group takes several
    columns, and spare slots repeat a row.

    Attributes:
        rows: the row in each slot, of shape (depth, columns).
        slots: each row's place in the flattened grid.
    """

    rows: Any
    slots: Any

    @classmethod
    def of(
        cls, keys: list[np.ndarray], shapes: list[tuple[int, int]] | None = None, cost: int = 600
    ) -> "Groups | None":
        """From concrete vectors. None if too few rows share their keys.

        Args:
            keys: what must be equal within a group.
            shapes: those that the grid may have, so that similar data share a compilation. The
                first that is large enough is taken. By default the cheapest shape is.
            cost: that of a column's shared work, in rows.
        """
        size = len(keys[0])
        order = np.lexsort(keys)
        is_first = np.any([np.diff(key[order], prepend=np.nan) != 0 for key in keys], 0)
        begins = np.flatnonzero(is_first)
        counts = np.diff(begins, append=size)
        if 4 * len(counts) > size or not size:
            return None

        def columns_at(depth: int) -> np.ndarray:
            return -(-counts // depth)

        if shapes is None:
            depths = {-(-counts.max() // 2**k) for k in range(int(counts.max()).bit_length())}
            shapes = sorted(
                ((depth, columns_at(depth).sum()) for depth in depths),
                key=lambda shape: (shape[0] + cost) * shape[1],
            )
        shape = next((shape for shape in shapes if columns_at(shape[0]).sum() <= shape[1]), None)
        if shape is None:
            return None
        taken, rank = columns_at(shape[0]), np.arange(size) - np.repeat(begins, counts)
        place, column = (
            rank % shape[0],
            np.repeat(np.cumsum(taken) - taken, counts) + rank // shape[0],
        )
        rows, slots = np.full(shape, order[0], np.int32), np.empty(size, np.int32)
        rows[:, column[place == 0]] = order[place == 0]
        rows[place, column], slots[order] = order, place * shape[1] + column
        return cls(rows, slots)

    def shared(self, column: Any) -> Any:
        """Each column's key."""
        return column[self.rows[0]]

    def spread(self, values: Any) -> Any:
        """From rows on the last axis to the grid on the last two."""
        return values[..., self.rows]

    def is_first(self) -> Any:
        """Which slots of the grid are no repeats."""
        return self.slots[self.rows] == np.arange(self.rows.size).reshape(self.rows.shape)

    def gathered(self, values: Any) -> Any:
        """The inverse of `spread`."""
        return values.reshape(*values.shape[:-2], -1)[..., self.slots]
