from typing import Any

Readings = Any


def log_likelihood(a, b): ...
