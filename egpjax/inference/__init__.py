"""Readings, their likelihood, and fits. The public names are exported by `egpjax`."""

from ._any_model import MaximumLikelihood, maximize_likelihood
from ._comparison import Comparison, LikelihoodRatio, compare, likelihood_ratio_test
from ._covariates import Effect
from ._degradation import DegradationModel
from ._fit import ConvergenceWarning, OutlierWarning, fit
from ._fleet import RemainingLife
from ._inspections import Inspections
from ._residuals import Residuals
from ._result import Fit
from ._saving import load, save
from ._uncertainty import Bootstrap, Estimate

__all__ = [
    "Bootstrap",
    "Comparison",
    "ConvergenceWarning",
    "DegradationModel",
    "Effect",
    "Estimate",
    "Fit",
    "Inspections",
    "LikelihoodRatio",
    "MaximumLikelihood",
    "OutlierWarning",
    "RemainingLife",
    "Residuals",
    "compare",
    "fit",
    "likelihood_ratio_test",
    "load",
    "maximize_likelihood",
    "save",
]
