"""Tables that read well in a terminal and in a notebook."""

import dataclasses
import html
import math
from typing import Any

from ..curves import Curve
from ._backsteps import describe

_MAX_ROWS = 16
ROUGH = (
    "The likelihood is imprecise here, since long runs of readings differ by noise alone. The "
    "estimates are rough, and their intervals too narrow. Fewer readings, or their means, may help."
)


@dataclasses.dataclass(frozen=True, repr=False)
class Table:
    """Text in rows, of which the first is the header, with lines above and below."""

    above: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    below: tuple[str, ...] = ()

    def __repr__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = [
            "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in self.rows
        ]
        return "\n".join([*self.above, *lines, *self.below])

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: tuple[str, ...]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        rows = "".join(
            f"<tr>{tagged('td' if i else 'th', row)}</tr>" for i, row in enumerate(self.rows)
        )
        return f"{tagged('p', self.above)}<table>{rows}</table>{tagged('p', self.below)}"


def is_rough(fit: Any) -> bool:
    """Whether the noise seems better known than it could be with the true levels in hand, which
    shows that the curvature is that of the lattice's error."""
    noise = fit.parameters.get("noise", 0)
    least = noise / math.sqrt(2 * len(fit.inspections))
    return bool(noise and fit.standard_errors["noise"] < 0.6 * least)


def curve_name(curve: Any) -> str:
    return type(curve).__name__ if isinstance(curve, Curve) else "function"


def parameter_rows(fit: Any, confidence: float) -> tuple[tuple[str, ...], ...]:
    own = fit._parameters()
    rows = [("parameter", "estimate", "std. error", f"{100 * confidence:g} % interval")]
    errors = fit.standard_errors
    for name, (value, lower, upper) in fit.intervals(confidence).items():
        known = fit.converged and name not in fit.undetermined
        spread = (f"{errors[name]:.4g}", f"{lower:.5g} to {upper:.5g}") if known else ("-", "-")
        rows.append((name, f"{value:.6g}", *spread))
    for name, value, free, setting in zip(
        own.names, own.values, own.free, own.settings, strict=True
    ):
        if not (free or setting) and value != 0:
            rows.append((name, f"{value:.6g}", "fixed", ""))
    if len(rows) > _MAX_ROWS + 1:
        rows[_MAX_ROWS:] = [(f"and {len(rows) - _MAX_ROWS} more", "", "", "")]
    return tuple(rows)


def summary(fit: Any, confidence: float) -> Table:
    model, readings = fit.model, fit.inspections
    missing = f" ({readings.missing} missing readings left out)" if readings.missing else ""
    units = len(readings.labels)
    above = [
        f"{curve_name(model.process.shape)} shape, {curve_name(model.process.rate)} rate: "
        f"{fit.increments} increments of {units} unit{'s' * (units != 1)}{missing}"
    ]
    below = [
        f"{name}: {effect.law} law on {effect.acts_on}, reference {effect.reference:.6g}"
        for name, effect in model.effects.items()
    ]
    if model.resolution is not None:
        below.append(f"gauge resolution {model.resolution:.6g}")
    if fit.outliers:
        below.append(f"set aside as gross errors: {describe(fit.outliers)}")
    below.append(f"log-likelihood {fit.log_likelihood:.5f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}")
    if not fit.converged:
        above.append(f"NOT CONVERGED. {fit.message}")
    elif is_rough(fit):
        above.append(ROUGH)
    return Table(tuple(above), parameter_rows(fit, confidence), tuple(below))
