"""Readings from files and tables. The public names are exported by `egpjax`."""

from ._cells import ReadingWarning
from ._reader import read_inspections

__all__ = ["ReadingWarning", "read_inspections"]
