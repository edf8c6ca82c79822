"""Models as versioned JSON. `saving.load` reads it back."""

import dataclasses
import json
import math
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ... import curves as built_in
from ..._model import PANELS
from ..._numerics.trees import is_concrete
from ...curves import Curve
from ...process import ExtendedGammaProcess
from .._likelihood.covariates import Effect, Rescaled
from .._likelihood.degradation import DegradationModel
from .._likelihood.stress import Scheduled
from .._readings.backsteps import Outlier
from .._readings.inspections import Inspections

VERSION = 4
"""Version 2 adds a process's `panels`. Version 3 adds a fit's `outliers`, and a spread or a noise
of 0. Version 4 adds the stresses of rows with no reading, and a process under changing stress. A
file is written in the oldest version that holds it."""
_CURVES = [getattr(built_in, name) for name in built_in.__all__ if name != "Curve"]
CLASSES: dict[str, type] = {
    c.__name__: c
    for c in (*_CURVES, Rescaled, Scheduled, Effect, ExtendedGammaProcess, DegradationModel)
}
"""Those that a model may hold, by their names in a file."""


def write(path: str | os.PathLike[str], content: Any, version: int) -> None:
    """Replace the file in one step, so that a failure leaves an earlier one whole."""
    document = {"format": "egpjax", "version": version, "content": content}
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


def format_version(part: Inspections | Outlier | DegradationModel | ExtendedGammaProcess) -> int:
    """The oldest version that holds it."""
    if isinstance(part, Inspections):
        return 4 if part._unread else 1
    if isinstance(part, Outlier):
        return 3
    if isinstance(part, DegradationModel):
        return max(3 if part._vanished() else 1, format_version(part.process))
    if isinstance(part.shape, Scheduled):
        return 4
    return 1 if part.panels == PANELS else 2


def fields_of(node: Any) -> dict[str, Any]:
    return {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}


def record(kind: str, fields: Mapping[str, Any]) -> dict[str, Any]:
    """An object of the class named `kind`."""
    return {"type": kind, "fields": {name: encode(value) for name, value in fields.items()}}


def encode(node: Any) -> Any:
    """A part of a model as JSON.

    Finite numbers, strings and tuples are JSON's own kinds. Anything else is an object
    whose "type" names it. JSON has no NaN or infinity, so arrays hold those as text. A
    user's curve has the type "own".
    """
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
        items = [encode(item) for item in node]
        return items if isinstance(node, tuple) else {"type": "list", "items": items}
    if isinstance(node, Mapping) and all(isinstance(key, str) for key in node):
        return {"type": "mapping", "items": {key: encode(item) for key, item in node.items()}}
    if isinstance(node, Inspections):
        fields = {name: encode(value) for name, value in vars(node).items() if name[0] != "_"}
        if node._unread:
            fields["unread"] = encode(tuple(node._unread))
        return {"type": "Inspections", "fields": fields | {"unit": np.asarray(node.unit).tolist()}}
    name = type(node).__name__
    if CLASSES.get(name) is type(node):
        fields = fields_of(node)
        if isinstance(node, ExtendedGammaProcess) and fields.pop("panels") != PANELS:
            fields["panels"] = int(node.panels)
        return record(name, fields)
    if isinstance(node, Curve):
        return record("own", fields_of(node)) | {"name": name}
    if callable(node):
        raise ValueError(
            "A model that holds a plain function cannot be saved, since a file holds no code. "
            "Use one of egpjax.curves, or write the function as a subclass of curves.Curve."
        )
    raise ValueError(f"A {type(node).__name__} in a model cannot be saved: use numbers and arrays.")
