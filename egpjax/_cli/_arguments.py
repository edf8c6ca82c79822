"""The command's flags."""

import argparse
import math
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from ..io._roles import LAYOUTS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"egpjax: error: {message} (see --help)\n")


def number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def level(text: str) -> float | str:
    return text if text == "unknown" else number(text)


def setting(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, got {text!r}")
    return name, number(value)


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="egpjax",
        description="Fit the standard and the extended gamma process to readings of wear, say "
        "which they prefer, and predict when units fail.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("file", nargs="?", help="CSV, TSV or .xlsx readings (default: simulated ones)")
    add("--threshold", type=number, metavar="L", help="the level at which a unit fails")
    add("--plot", metavar="OUT.png", help="draw the readings, the bands and the reliability")
    add("--save", metavar="OUT.json", help="save the preferred fit, for egpjax.load")
    add("--json", action="store_true", help="print the results as JSON")
    add(
        "--no-cache", dest="cache", action="store_false", help="neither keep nor reuse compilations"
    )
    add("--version", action="version", version=f"egpjax {__version__}")

    add = parser.add_argument_group("model").add_argument
    add("--shape", choices=["power", "linear", "exponential", "saturating"], default="power")
    add("--rate", choices=["exponential", "power"], default="exponential", help="when it varies")
    add("--noise", action="store_true", help="estimate measurement error (negative increments)")
    add("--resolution", type=number, metavar="STEP", help="the gauge's step (zero increments)")
    add("--spread", action="store_true", help="estimate differences between units")
    many = {"action": "append", "default": []}
    add("--covariate", metavar="NAME[:LAW]", help="LAW is linear, power or arrhenius", **many)  # type: ignore[arg-type]
    add("--fix", type=setting, metavar="NAME=VALUE", help="such as shape.exponent=1", **many)  # type: ignore[arg-type]
    add("--free", metavar="NAME", help="such as shape.shift", **many)  # type: ignore[arg-type]

    add = parser.add_argument_group("prediction").add_argument
    add("--at", type=setting, metavar="NAME=VALUE", help="a covariate (default: its mean)", **many)  # type: ignore[arg-type]
    add("--level", type=number, help="a new unit's level at time 0 (default: as in the file)")
    add("--history", metavar="UNIT", help="also give this unit's remaining life")
    add("--confidence", type=number, default=0.95, help="of the intervals (default: 0.95)")
    add("--bootstrap", type=int, default=0, metavar="N", help="add intervals from N refits")
    add("--seed", type=int, default=0, help="of all simulations (default: 0)")

    add = parser.add_argument_group("file").add_argument
    for role in ("unit", "time", "value"):
        add(f"--{role}", metavar="COLUMN", help=f"the name of the {role} column")
    add("--one-unit", dest="unit", action="store_const", const=False, help="no column of units")
    add("--layout", choices=LAYOUTS)
    add("--initial", type=level, default=0.0, help='the level at time 0 if unread, or "unknown"')
    add("--decreasing", action="store_true", help="the measure falls with wear")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    add(
        "--day-first", dest="dayfirst", action="store_const", const=True, help="dates as 31/12/2024"
    )
    add("--month-first", dest="dayfirst", action="store_const", const=False, help="as 12/31/2024")
    add("--origin", metavar="DATE", help='the date of time 0, or "first" for each unit\'s first')
    add("--time-unit", choices=["seconds", "minutes", "hours", "days", "years"], default="days")
    add("--delimiter", metavar="CHARACTER")
    add("--encoding", metavar="NAME")
    add("--sheet", metavar="NAME")

    options = parser.parse_args(arguments)
    if not 0 < options.confidence < 1:
        parser.error(f"--confidence must be between 0 and 1, got {options.confidence}")
    if options.bootstrap < 0 or not 0 <= options.seed < 2**63:
        parser.error("--bootstrap and --seed must be whole numbers from 0 on")
    if options.history is not None and options.file and options.threshold is None:
        parser.error("--history needs --threshold")
    return options
