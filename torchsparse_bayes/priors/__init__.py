"""Priors on the coefficients: ``log_prob``, ``sample``, and the scalar ``posterior`` that solvers shrink with."""

from .base import Prior
from .bessel import BesselK, ThreeLayer
from .custom import Custom
from .democratic import Democratic
from .discrete import Discrete, PointMass
from .gaussian import BernoulliGaussian, Gaussian, GaussianMixture
from .laplace import Laplace
from .table import LookupTable
from .uniform import BernoulliUniform

__all__ = [
    "BernoulliGaussian",
    "BernoulliUniform",
    "BesselK",
    "Custom",
    "Democratic",
    "Discrete",
    "Gaussian",
    "GaussianMixture",
    "Laplace",
    "LookupTable",
    "PointMass",
    "Prior",
    "ThreeLayer",
]
