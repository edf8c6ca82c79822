"""What users can rely on, described as data, and how a later version may differ from it.

`reference/released.json` is the output of `python tests/surface.py`, with the released egpjax first
on PYTHONPATH. Write it anew only at a release. It holds only what the manual shows, apart from the
generated API reference. Between releases, an entry goes only with an upgrade step in CHANGELOG.md.
"""

import argparse
import ast
import dataclasses
import functools
import importlib
import inspect
import io
import json
import os
import pkgutil
import re
import runpy
import sys
from contextlib import redirect_stdout, suppress
from pathlib import Path
from unittest import mock

import egpjax as egp

ATTRIBUTE = "attribute"
# With these, the output has every part.
FULL_RUN = ["--history", "3", "--threshold", "45", "--bootstrap", "20"]
_OPERATORS = {"__call__", "__len__", "__iter__", "__getitem__", "_repr_html_"}


def names():
    """Each public name, with its signature if it can be called."""
    parts = [part.name for part in pkgutil.iter_modules(egp.__path__) if part.name[0] != "_"]
    found = {}
    for module in [egp, *(importlib.import_module(f"egpjax.{part}") for part in parts)]:
        for name in module.__all__:
            path, member = f"{module.__name__}.{name}", getattr(module, name)
            found[path] = signature(member)
            if inspect.isclass(member):
                found |= _members(path, member)
    for call, result in _results().items():
        found |= _members(call, type(result))
    return dict(sorted(found.items()))


def _results():
    """Objects whose class is not exported, or is not the caller's to choose."""
    process = egp.ExtendedGammaProcess(egp.curves.Saturating(2.0, 1.0), 3.0)
    fit = egp.load(Path(__file__).parent / "inference" / "version_1.json")
    return {
        "process.marginal()": process.marginal(1.0),
        "process.increment()": process.increment(1.0, 2.0),
        "process.lifetime()": process.lifetime(1.0),
        "process.limit()": process.limit(),
        "model.lifetime()": egp.DegradationModel(process).lifetime(1.0),
        "model_with_spread.lifetime()": egp.DegradationModel(process, spread=0.1).lifetime(1.0),
        "fit.summary()": fit.summary(),
    }


def _members(path, cls):
    """Whichever of egpjax's classes they come from, but not those of tuple or of NumPyro."""
    own = [base for base in cls.__mro__ if base.__module__.split(".")[0] == "egpjax"]
    found = {}
    for name in {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}:
        if name[0] != "_" or name in _OPERATORS:
            member = inspect.getattr_static(cls, name, None)
            if isinstance(member, classmethod | staticmethod):
                found[f"{path}.{name}"] = signature(getattr(cls, name))
            elif callable(member) and name not in getattr(cls, "__dataclass_fields__", ()):
                found[f"{path}.{name}"] = signature(functools.partial(member, None))
            else:
                found[f"{path}.{name}"] = ATTRIBUTE
    if issubclass(cls, tuple):
        # One more field would break the code that unpacks it.
        found[f"{path}[:]"] = ", ".join(cls._fields)
    return found


def signature(member):
    if inspect.isclass(member) and issubclass(member, Warning):
        return next(base.__name__ for base in member.__mro__ if base.__module__ == "builtins")
    if not callable(member):
        return ATTRIBUTE
    bare = [
        parameter.replace(
            annotation=parameter.empty,
            default=parameter.empty
            if parameter.default is parameter.empty
            else _Source(_source(parameter.default)),
        )
        for parameter in inspect.signature(member).parameters.values()
    ]
    return str(inspect.Signature(bare))


class _Source(str):
    __repr__ = str.__str__


def _source(value):
    """A default as it would be typed, with no module, address or field left at its own default."""
    if hasattr(value, "__name__"):
        return value.__name__.strip("<>")
    if isinstance(value, tuple):
        return f"({', '.join(map(_source, value))}{',' * (len(value) == 1)})"
    if dataclasses.is_dataclass(value):
        given = [
            f"{field.name}={_source(getattr(value, field.name))}"
            for field in dataclasses.fields(value)
            if getattr(value, field.name) != field.default
        ]
        return f"{type(value).__name__}({', '.join(given)})"
    return repr(value).strip("<>")


def accepts_every_call(new, old):
    """Whether each call that fits the signature `old` means the same under `new`."""
    if not (old.startswith("(") and new.startswith("(")):
        return new == old
    (old_order, old_names, old_defaults), (order, keywords, defaults) = map(_parameters, (old, new))
    added = defaults.keys() - old_defaults.keys()
    return (
        order[: len(old_order)] == old_order
        and keywords >= old_names
        and all(
            name in defaults and default in (None, defaults[name])
            for name, default in old_defaults.items()
        )
        and all(defaults[name] is not None for name in added)
    )


def _parameters(text):
    """The positional ones in order, those that can be named, and the default of each or None."""
    found = ast.parse(f"def f{text}: pass").body[0].args
    order = [argument.arg for argument in found.posonlyargs + found.args]
    only_named = [argument.arg for argument in found.kwonlyargs]
    values = [None] * (len(order) - len(found.defaults)) + found.defaults + found.kw_defaults
    defaults = {
        name: value and ast.unparse(value)
        for name, value in zip(order + only_named, values, strict=True)
    }
    keywords = {*order[len(found.posonlyargs) :], *only_named, *["**"] * bool(found.kwarg)}
    return order + ["*"] * bool(found.vararg), keywords, defaults


def _command(*arguments):
    # runpy warns if the module has been imported, as it is to collect the docstrings.
    sys.modules.pop("egpjax.__main__", None)
    with (
        mock.patch("sys.argv", ["egpjax", *arguments]),
        mock.patch.dict(os.environ),
        redirect_stdout(io.StringIO()) as output,
        suppress(SystemExit),
    ):
        runpy.run_module("egpjax", run_name="__main__")
    return output.getvalue()


def flags():
    """Each of the command's arguments, from the parser that it is about to use."""
    with mock.patch.object(
        argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit
    ) as parse:
        _command()
    found = {}
    for action in parse.call_args.args[0]._actions:
        about = {"values": 1 if action.nargs is None else action.nargs}
        if action.default != argparse.SUPPRESS:
            about["default"] = action.default
        if action.const is not None:
            about["sets"] = action.const
        if action.choices:
            about["choices"] = list(action.choices)
        found |= dict.fromkeys(action.option_strings or [action.dest], about)
    return found


def flag_is_kept(new, old):
    """It may have gained choices, or stopped being limited to them."""
    choices = set(new.get("choices", ()))
    return {**new, "choices": None} == {**old, "choices": None} and (
        not choices or ("choices" in old and choices >= set(old["choices"]))
    )


def keys(node, path=""):
    """The path to every key in nested JSON."""
    if isinstance(node, list):
        return {key for item in node for key in keys(item, f"{path}[]")}
    if isinstance(node, dict):
        paths = {f"{path}/{name}": item for name, item in node.items()}
        return set(paths).union(*(keys(item, key) for key, item in paths.items()))
    return set()


def shown(entries, root=Path(__file__).parents[1]):
    """The names or keys whose last word is in the code of a page or a notebook, and the order of
    each tuple's fields."""
    code = []
    for page in (root / "README.md", *root.glob("docs/*.md")):
        code += re.findall(r"```.*?```|`.*?`", page.read_text(encoding="utf-8"), re.DOTALL)
    for notebook in root.glob("notebooks/*.ipynb"):
        cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
        code += ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    words = {*re.findall(r"\w+", " ".join(code)), *_OPERATORS, "[:]"}
    return [entry for entry in entries if re.findall(r"\w+|\[:]", entry)[-1] in words]


if __name__ == "__main__":
    output = json.loads(_command(*FULL_RUN, "--json"))
    found = names()
    surface = {"version": egp.__version__, "names": {n: found[n] for n in shown(found)}}
    surface["flags"] = flags()
    print(json.dumps(surface | {"json": sorted(shown(keys(output)))}, indent=1))
