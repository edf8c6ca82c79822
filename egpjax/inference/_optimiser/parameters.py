"""A model's numbers by name, and the unconstrained vector of those that are free."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._shell.checked import Checked, Domain
from ...curves import Curve, Linear, Power
from ...curves._formulas import _Formula
from ...process import ExtendedGammaProcess, GammaSum
from .._likelihood.degradation import DegradationModel


class Layout(NamedTuple):
    """What it takes to rebuild a model from all its numbers. It is hashable."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def build(self, values: Any) -> Any:
        ends = np.cumsum([0] + [int(np.prod(shape)) for shape in self.shapes])
        leaves = [
            values[first:last].reshape(shape)
            for first, last, shape in zip(ends[:-1], ends[1:], self.shapes, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)


@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    """An entry for each number in a model. A point has the free ones, the positive as logs."""

    layout: Layout
    names: tuple[str, ...]
    values: np.ndarray
    positive: np.ndarray
    free: np.ndarray
    settings: np.ndarray
    """Whether the entry is a setting, such as a gauge's step, which cannot be estimated."""

    @classmethod
    def of(cls, model: Any) -> "Parameters":
        leaves, structure = jax.tree_util.tree_flatten_with_path(model)
        entries = []
        for path, leaf in leaves:
            name, positive, free, setting = _describe(model, path)
            for index, value in np.ndenumerate(np.asarray(leaf, float)):
                label = f"{name}[{','.join(map(str, index))}]" if index else name
                entries.append((label, value, positive and value > 0, free, setting))
        names, *columns = zip(*entries, strict=True)
        layout = Layout(structure, tuple(np.shape(leaf) for _, leaf in leaves))
        return cls(layout, names, *map(np.array, columns))

    def choose(
        self, fixed: Collection[str] | Mapping[str, float], free: Collection[str]
    ) -> "Parameters":
        """With these names fixed, at their values if it is a mapping, and these freed."""
        mask, values = self.free.copy(), self.values.copy()
        for name in free:
            mask |= self._matching(name)
        for name in fixed:
            mask &= ~self._matching(name)
            if isinstance(fixed, Mapping):
                values[self._matching(name)] = np.ravel(fixed[name])
        if both := set(fixed) & set(free):
            raise ValueError(f"{both.pop()} cannot be both fixed and free.")
        return dataclasses.replace(self, free=mask, values=values)

    def only(self, names: Collection[str]) -> "Parameters":
        return dataclasses.replace(self, free=np.isin(self.names, list(names)))

    def _matching(self, name: str) -> np.ndarray:
        starts = (f"{name}.", f"{name}[")
        found = np.array([known == name or known.startswith(starts) for known in self.names])
        if not (found & ~self.settings).any():
            known = [n for n, setting in zip(self.names, self.settings, strict=True) if not setting]
            raise ValueError(
                f"There is no parameter {name!r}. The model has {', '.join(known[:20])}."
            )
        return found & ~self.settings

    @property
    def free_names(self) -> tuple[str, ...]:
        return tuple(name for name, free in zip(self.names, self.free, strict=True) if free)

    @property
    def has_user_curve(self) -> bool:
        """Whether a curve is the user's, which may have more parameters than the data settle."""
        process = self.layout.build(self.values).process
        curves = (process.shape, process.rate)
        return any(jax.tree.leaves(c) and not isinstance(c, _Formula) for c in curves)

    @property
    def in_logs(self) -> np.ndarray:
        return self.positive[self.free]

    def point(self) -> np.ndarray:
        values = self.values[self.free]
        return np.where(self.in_logs, np.log(np.where(self.in_logs, values, 1)), values)

    def values_at(self, points: np.ndarray) -> np.ndarray:
        """All the numbers, for points on the last axis."""
        values = np.tile(self.values, (*points.shape[:-1], 1))
        with np.errstate(over="ignore"):
            values[..., self.free] = np.where(self.in_logs, np.exp(points), points)
        return values

    def jacobian(self, values: np.ndarray) -> np.ndarray:
        """The derivative of each free value in its own coordinate."""
        return np.where(self.in_logs, values[..., self.free], 1)

    def model_at(self, point: np.ndarray) -> Any:
        """Single numbers become Python floats, which print well and suit either precision."""
        model = self.layout.build(self.values_at(point))
        return jax.tree.map(lambda leaf: leaf if leaf.ndim else float(leaf), model)


def _describe(model: Any, path: tuple[Any, ...]) -> tuple[str, bool, bool, bool]:
    """A leaf's name, and whether it is positive, free by default, and a setting."""
    keys = [next(getattr(k, a) for a in ("name", "key", "idx") if hasattr(k, a)) for k in path]
    if isinstance(model, DegradationModel):
        if keys[0] == "effects":
            setting = keys[2] == "reference"
            return f"{'reference' if setting else 'effect'}.{keys[1]}", False, not setting, setting
        if keys[0] != "process":
            return keys[0], True, keys[0] != "resolution", keys[0] == "resolution"
        return _describe(model.process, path[1:])
    name = ".".join(map(str, keys)) or "value"
    node, positive, free = model, False, True
    for key in keys:
        if isinstance(node, ExtendedGammaProcess):
            if key == "breaks":
                return name, False, False, True
            positive = key == "shape" and isinstance(node.shape, Linear) and keys[-1] == "slope"
        if isinstance(node, Curve):
            positive |= key in node.positive or (isinstance(node, Power) and key == "shift")
            free &= key not in node.fixed
        if isinstance(node, Checked) and key in node._domains:
            positive, free = True, _is_inside(node._domains[key], getattr(node, key))
        positive |= isinstance(node, GammaSum)
        node = node[key] if type(node) in (dict, list, tuple) else getattr(node, str(key), None)
    return name, positive, free, False


def _is_inside(domain: Domain, value: Any) -> bool:
    """Whether a parameter can move both ways."""
    value = np.asarray(value, float)
    margin = 1e-9 * np.abs(value) + 1e-300
    return bool(np.all(domain.holds(value - margin) & domain.holds(value + margin)))
