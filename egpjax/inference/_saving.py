"""Models and fits as versioned JSON. Loading builds only the classes listed here, or given."""

import dataclasses
import json
import math
import os
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import curves as built_in
from .._model import PANELS
from .._numerics.trees import is_concrete
from ..curves import Curve
from ..process import ExtendedGammaProcess
from ._backsteps import Outlier
from ._covariates import Effect, Rescaled
from ._degradation import VANISHED, DegradationModel
from ._inspections import Inspections
from ._parameters import Parameters
from ._result import Fit
from ._stress import Scheduled, Unread

VERSION = 4
"""Version 2 adds a process's `panels`. Version 3 adds a fit's `outliers`, and a spread or a noise
of 0. Version 4 adds the stresses of rows with no reading, and a process under changing stress. A
file is written in the oldest version that holds it."""
_CURVES = [getattr(built_in, name) for name in built_in.__all__ if name != "Curve"]
_CLASSES = {
    c.__name__: c
    for c in (*_CURVES, Rescaled, Scheduled, Effect, ExtendedGammaProcess, DegradationModel, Fit)
}
Savable = Fit | DegradationModel | ExtendedGammaProcess


def save(model: Savable, path: str | os.PathLike[str]) -> None:
    """Write a fit, a `DegradationModel` or a process as JSON.

    The file is replaced in one step, so a failure leaves an earlier one whole. A model that holds
    a plain function is refused.
    """
    if not isinstance(model, Savable):
        raise ValueError(
            f"Only a fit, a model or a process can be saved, got {type(model).__name__}."
        )
    document = {"format": "egpjax", "version": _version(model), "content": _encode(model)}
    text = json.dumps(document, allow_nan=False)
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], curves: Sequence[type[Curve]] = ()) -> Any:
    """Read what `save` wrote. No code in the file is run.

    Args:
        curves: the classes of any curves of your own that the model uses.
    """
    try:
        document = json.loads(Path(path).read_text(encoding="utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a saved egpjax model: it is not JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != "egpjax":
        raise ValueError(f"{path} is not a saved egpjax model.")
    if document.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {document.get('version')}, and this egpjax reads up to "
            f"{VERSION}. Upgrade egpjax."
        )
    try:
        model = _decode(document["content"], {c.__name__: c for c in curves})
        _check(model)
    except (KeyError, TypeError, AttributeError, IndexError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {type(error).__name__}: {error}.") from None
    except ValueError as error:
        raise ValueError(f"{path} cannot be loaded: {error}") from None
    return model


def _version(model: Savable) -> int:
    if isinstance(model, Fit):
        own = 4 if model.inspections._unread else 3 if model.outliers else 1
        return max(own, _version(model.model))
    if isinstance(model, DegradationModel):
        return max(3 if model._vanished() else 1, _version(model.process))
    if isinstance(model.shape, Scheduled):
        return 4
    return 1 if model.panels == PANELS else 2


def _check(model: Any) -> None:
    if not isinstance(model, Savable):
        raise TypeError("it holds no model")
    (model.model if isinstance(model, Fit) else model)._cast()
    if isinstance(model, Fit):
        own = Parameters.of(model.model).only(model.names).free_names
        own += tuple(name for name in model.model._vanished() if name in model.names)
        if sorted(own) != sorted(model.names) or model.covariance.shape != (len(own), len(own)):
            raise TypeError("its names or covariance do not match its model")


def _encode(node: Any) -> Any:
    if node is None or isinstance(node, bool | int | str):
        return node
    if not is_concrete(node):
        raise ValueError(
            "A traced model cannot be saved. Return it from the jitted function first."
        )
    if isinstance(node, float | np.number | np.ndarray | jax.Array):
        array = np.asarray(node, float)
        items = [x if math.isfinite(x) else repr(x) for x in array.ravel().tolist()]
        finite_number = not array.ndim and np.isfinite(array)
        return (
            items[0] if finite_number else {"type": "array", "shape": array.shape, "items": items}
        )
    if isinstance(node, Outlier):
        return {"type": "Outlier", "fields": node._asdict()}
    if isinstance(node, list | tuple):
        items = [_encode(item) for item in node]
        return items if isinstance(node, tuple) else {"type": "list", "items": items}
    if isinstance(node, Mapping) and all(isinstance(key, str) for key in node):
        return {"type": "mapping", "items": {key: _encode(item) for key, item in node.items()}}
    if isinstance(node, Inspections):
        fields = {name: _encode(value) for name, value in vars(node).items() if name[0] != "_"}
        if node._unread:
            fields["unread"] = _encode(tuple(node._unread))
        return {"type": "Inspections", "fields": fields | {"unit": np.asarray(node.unit).tolist()}}
    own = _CLASSES.get(type(node).__name__) is type(node)
    if own or isinstance(node, Curve):
        fields = {f.name: _encode(getattr(node, f.name)) for f in dataclasses.fields(node)}
        if isinstance(node, ExtendedGammaProcess) and fields.pop("panels") != PANELS:
            fields["panels"] = int(node.panels)
        if isinstance(node, Fit) and not node.outliers:
            del fields["outliers"]
        kind = (
            {"type": type(node).__name__} if own else {"type": "own", "name": type(node).__name__}
        )
        return kind | {"fields": fields}
    if callable(node):
        raise ValueError(
            "A model that holds a plain function cannot be saved, since a file holds no code. "
            "Use one of egpjax.curves, or write the function as a subclass of curves.Curve."
        )
    raise ValueError(f"A {type(node).__name__} in a model cannot be saved: use numbers and arrays.")


def _decode(node: Any, curves: dict[str, type[Curve]]) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, curves) for item in node)
    if not isinstance(node, dict):
        return node
    kind = node["type"]
    if kind == "array":
        array = np.array(node["items"], float).reshape(node["shape"])
        return array if array.ndim else float(array)
    if kind == "list":
        return [_decode(item, curves) for item in node["items"]]
    if kind == "mapping":
        return {key: _decode(item, curves) for key, item in node["items"].items()}
    fields = {name: _decode(value, curves) for name, value in node["fields"].items()}
    if kind == "Inspections":
        return _inspections(**fields)
    if kind == "Outlier":
        return Outlier(**fields)
    if kind == "DegradationModel":
        fields |= {name: VANISHED for name in ("spread", "noise") if fields.get(name) == 0}
    if kind == "own" and node["name"] not in curves:
        raise ValueError(f"it uses a curve of your own. Pass curves=[{node['name']}] to load.")
    return (curves[node["name"]] if kind == "own" else _CLASSES[kind])(**fields)


def _inspections(
    unit: Any, labels: Any, initial: Any, missing: int, unread: Any = None, **others: Any
) -> Inspections:
    levels: Any = "unknown" if initial is None else dict(zip(labels, initial, strict=True))
    inspections = Inspections(np.array(labels)[np.array(unit)], initial=levels, **others)
    inspections._fill(missing=missing)
    if unread is not None:
        row, lead, covariates = unread
        inspections._fill(_unread=Unread(row.astype(np.int32), lead, covariates))
    return inspections
