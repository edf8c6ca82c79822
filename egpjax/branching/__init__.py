"""Branching processes with heavy-tailed offspring and immigration, discrete and continuous."""

from ._continuous import StableCBI
from ._counts import CountLaw
from ._feller import FellerTransition
from ._galton_watson import GaltonWatson
from ._jump import IntegratedTailJump, JumpLaw, SizeBiasedJump
from ._laws import DiscreteStable, Sibuya, Tabulated
from ._mixed_poisson import MixedPoisson
from ._offspring import CriticalOffspring, StableOffspring
from ._polya import polya

__all__ = [
    "CountLaw",
    "CriticalOffspring",
    "DiscreteStable",
    "FellerTransition",
    "GaltonWatson",
    "IntegratedTailJump",
    "JumpLaw",
    "MixedPoisson",
    "Sibuya",
    "SizeBiasedJump",
    "StableCBI",
    "StableOffspring",
    "Tabulated",
    "polya",
]
