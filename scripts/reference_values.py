"""Regenerate values of tests/reference/laws.json and lifetimes.json with mpmath alone.

    python scripts/reference_values.py               # a sample, in about a minute
    python scripts/reference_values.py --count 100   # a larger one; --all for every value

A tanh-sinh rule in time (Takahasi and Mori 1974) turns an increment into a sum of gamma variables
with shapes w and rates b. With K(s) = −Σ w log(1 + s/b), its density is the Bromwich integral of
exp(sx + K(s)), which the trapezoid rule takes on a hyperbola through the saddle point. Both rules
are refined until the result stops changing. The curves must be smooth inside the interval, but may
follow any power law at its start. They take and return mpmath numbers.
"""

import argparse
import itertools
import json
import random
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mpmath import mp

TABLES = Path(__file__).parents[1] / "tests" / "reference"
DIGITS = 50
SETTLED = 1e-10
"""The change that ends a refinement. Each one squares the error, so what is left is far less."""
LEAN = 0.4
"""The hyperbola's angle from the vertical."""

Curve = Callable[[Any], Any]
Atoms = Sequence[tuple[Any, Any]]


class LogValues(NamedTuple):
    logpdf: float
    logcdf: float
    logsf: float


@mp.workdps(DIGITS)
def gamma_sum(shapes: Sequence[float], rates: Sequence[float], x: float) -> LogValues:
    """The law at x of a sum of independent gamma variables."""
    atoms = [(mp.mpf(w), mp.mpf(b)) for w, b in zip(shapes, rates, strict=True)]
    return LogValues(*map(float, _log_values(atoms, mp.mpf(x))))


@mp.workdps(DIGITS)
def increment(shape: Curve, rate: Curve, start: float, stop: float, x: float) -> LogValues:
    """The law at x of the rise over (start, stop]."""
    rules = _time_rules(shape, rate, mp.mpf(start), mp.mpf(stop))
    return LogValues(*map(float, _limit(_log_values(atoms, mp.mpf(x)) for atoms in rules)))


@mp.workdps(DIGITS)
def lifetime_logpdf(shape: Curve, rate: Curve, margin: float, t: float, start: float = 0) -> float:
    """The log-density at t of the time from `start` until the path has risen by `margin`.

    It is −∂F/∂t for the rise's cdf F, whose transform gains the factor a′(t) log(1 + s/b(t)).
    """
    stop = mp.mpf(start) + t
    slope, last = _slope(shape, stop), rate(stop)

    def log_density(atoms: Atoms) -> list[Any]:
        # The atom with no shape keeps the contour clear of the factor's branch point.
        contour = _Contour([*atoms, (0, last)], mp.mpf(margin))
        return contour.log_integrals(lambda s: [slope * mp.log(1 + s / last) / s])

    return float(_limit(map(log_density, _time_rules(shape, rate, mp.mpf(start), stop)))[0])


def _limit(estimates: Iterator[list[Any]]) -> list[Any]:
    for old, new in itertools.pairwise(estimates):
        if all(abs(a - b) <= SETTLED * max(1, abs(b)) for a, b in zip(old, new, strict=True)):
            return new
    raise ArithmeticError("The quadrature did not converge. Are the curves smooth?")


def _slope(shape: Curve, t: Any) -> Any:
    """Differences in log t stay clear of the origin."""
    return mp.diff(lambda y: shape(t * mp.exp(y)), 0) / t


def _time_rules(shape: Curve, rate: Curve, start: Any, stop: Any) -> Iterator[Atoms]:
    """Ever finer rules, each continued outwards until its weights are negligible."""
    negligible = (shape(stop) - shape(start)) * mp.mpf(10) ** -25
    for level in range(3, 10):
        step, atoms = mp.mpf(2) ** -level, []
        for indices in (itertools.count(0), itertools.count(-1, -1)):
            for u in (k * step for k in indices):
                odds = mp.exp(mp.pi * mp.sinh(u))
                t = start + (stop - start) * odds / (1 + odds)
                width = (stop - start) * step * mp.pi * mp.cosh(u) * odds / (1 + odds) ** 2
                weight = width * _slope(shape, t)
                if abs(u) > 3 and weight < negligible:
                    break
                atoms.append((weight, rate(t)))
        yield atoms


def _log_values(atoms: Atoms, x: Any) -> list[Any]:
    contour = _Contour(atoms, x)
    density, tail = contour.log_integrals(lambda s: [1, contour.side / s])
    other = mp.log1p(-mp.exp(tail))
    return [density, tail, other] if contour.side > 0 else [density, other, tail]


class _Contour:
    """It passes the pole at 0 on the right for the cdf, and on the left for the survival function.

    A rate that starts at 0 leaves no room on the left. The spare digits then pay for 1 − cdf.
    """

    def __init__(self, atoms: Atoms, x: Any) -> None:
        self.atoms, self.x = atoms, x
        least = min(b for _, b in atoms)
        self.side = -1 if x > mp.fsum(w / b for w, b in atoms) and least * x > 1 else 1
        # Unit shapes at the pole and at the branch point keep the saddle clear of both.
        poles = [*atoms, (1, 0), (1, least)]
        lower, upper = (-least, 0) if self.side < 0 else (0, mp.fsum(w for w, _ in poles) / x)
        for _ in range(40):
            self.saddle = (lower + upper) / 2
            short = mp.fsum(w / (b + self.saddle) for w, b in poles) > x
            lower, upper = (self.saddle, upper) if short else (lower, self.saddle)
        self.width = 1 / mp.sqrt(mp.fsum(w / (b + self.saddle) ** 2 for w, b in poles))

    def log_integrals(self, factors: Callable[[Any], list[Any]]) -> list[Any]:
        """log ∫ factor(s) exp(sx + K(s)) ds / 2πi, for each factor."""
        known: dict[Any, tuple[Any, list[Any]]] = {}

        def at(u: Any) -> tuple[Any, list[Any]]:
            if u not in known:
                angle = mp.mpc(u, LEAN)
                s = self.saddle + self.width * (mp.sin(LEAN) + 1j * mp.sinh(angle))
                exponent = s * self.x - mp.fsum(w * mp.log(1 + s / b) for w, b in self.atoms)
                term = mp.exp(exponent) * self.width * mp.cosh(angle) / mp.pi
                known[u] = abs(term), [(term * factor).real for factor in factors(s)]
            return known[u]

        def trapezoid(level: int) -> list[Any]:
            step, (peak, first) = mp.mpf(2) ** -level, at(mp.zero)
            nodes = (at(k * step) for k in itertools.count(1))
            rows = [row for _, row in itertools.takewhile(lambda n: n[0] > mp.eps * peak, nodes)]
            sums = [
                step * (mp.fsum(column) - column[0] / 2)
                for column in zip(first, *rows, strict=True)
            ]
            return [mp.log(total) if total > 0 else mp.nan for total in sums]

        return _limit(map(trapezoid, range(3, 9)))


class Entry(NamedTuple):
    """Values of a table, and the function that regenerates them."""

    label: str
    expected: dict[str, float]
    compute: Callable[[], Sequence[float]]


def _curves(case: dict[str, Any]) -> list[Curve]:
    names = {name: getattr(mp, name) for name in ("exp", "log", "sin", "cos", "sqrt")}
    return [eval(f"lambda t: {case[role]}", names) for role in ("shape", "rate")]


def _reliability(case: dict[str, Any], t: float) -> list[float]:
    start, margin = case["start"], case["threshold"] - case["level"]
    return [float(mp.exp(increment(*_curves(case), start, start + t, margin).logcdf))]


def _tenth_percentile(case: dict[str, Any]) -> list[float]:
    """One Newton step from the table's value, which squares its error."""
    t, margin = case["ppf_10"], case["threshold"] - case["level"]
    density = mp.exp(lifetime_logpdf(*_curves(case), margin, t, case["start"]))
    return [float(t + (_reliability(case, t)[0] - 0.9) / density)]


def entries(tables: Path = TABLES) -> list[list[Entry]]:
    """The increments, the gamma sums and the lifetimes."""
    laws, lives = (json.loads((tables / f"{n}.json").read_text()) for n in ("laws", "lifetimes"))

    def points(case: dict[str, Any], label: str, law: Callable[..., Any]) -> Iterator[Entry]:
        for i, x in enumerate(case["x"]):
            expected = {name: case[name][i] for name in LogValues._fields}
            yield Entry(f"{label}, x = {x}", expected, partial(law, x))

    increments, sums, lifetimes = [], [], []
    for case in laws["processes"]:
        law = partial(increment, *_curves(case), case["start"], case["stop"])
        increments += points(case, "a = {shape}, b = {rate}, ({start}, {stop}]".format(**case), law)
    for case in laws["gamma_sums"]:
        law = partial(gamma_sum, case["shapes"], case["rates"])
        sums += points(case, "shapes {shapes}, rates {rates}".format(**case), law)
    for case in lives["lifetimes"]:
        label = "a = {shape}, b = {rate}, life from {level} at {start} to {threshold}".format(
            **case
        )
        for t, sf in zip(case["t"], case["sf"], strict=True):
            lifetimes.append(Entry(f"{label}, t = {t}", {"sf": sf}, partial(_reliability, case, t)))
        lifetimes.append(Entry(label, {"ppf_10": case["ppf_10"]}, partial(_tenth_percentile, case)))
    return [increments, sums, lifetimes]


def agrees(entry: Entry) -> bool:
    """Print the regenerated values beside the table's. The lifetimes have only nine digits."""
    print(entry.label)
    verdicts = []
    for (name, expected), value in zip(entry.expected.items(), entry.compute(), strict=True):
        allowed = 1e-12 * max(1, abs(expected)) if name.startswith("log") else 2e-9 * expected
        verdicts.append(abs(value - expected) <= allowed)
        mark = "" if verdicts[-1] else "  DISAGREES"
        print(f"  {name:7}{value:24.16g}  table {expected:24.16g}{mark}", flush=True)
    return all(verdicts)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=24, help="entries of each of the three kinds")
    parser.add_argument("--all", action="store_true", help="every entry")
    parser.add_argument("--seed", type=int, default=0, help="chooses the sample")
    parser.add_argument("--tables", type=Path, default=TABLES, help="the folder of the tables")
    options = parser.parse_args(arguments)
    if options.count < 1:
        parser.error(f"--count must be at least 1, got {options.count}.")
    choose = random.Random(options.seed).sample
    verdicts = [
        agrees(entry)
        for kind in entries(options.tables)
        for entry in (kind if options.all else choose(kind, min(options.count, len(kind))))
    ]
    print(f"{sum(verdicts)} of {len(verdicts)} entries agree.")
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
