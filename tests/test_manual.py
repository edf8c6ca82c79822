"""Every example in the README, the docs and the docstrings runs, in JAX's default precision."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import egpjax as egp
from tests.support import single_precision

pytestmark = pytest.mark.extra
ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text(encoding="utf-8"))
]
EXAMPLES = [
    example
    for module in pkgutil.walk_packages(egp.__path__, "egpjax.")
    for example in doctest.DocTestFinder().find(
        importlib.import_module(module.name),
        extraglobs={"jax": jax, "jnp": jnp, "np": np, "egp": egp},
    )
    if example.examples
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with single_precision():
        for block in BLOCK.findall(page.read_text(encoding="utf-8")):
            exec(compile(block, page.name, "exec"), names)
    pyplot.close("all")


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstring(example):
    with single_precision():
        assert doctest.DocTestRunner().run(example).failed == 0
