"""The extended gamma process and its relatives, in JAX."""

from . import curves, inversion, random, samplers, special
from .process import ExtendedGammaProcess, GammaSum
