"""Priors on the hidden state of each coefficient: ``cost``, ``minimise``, ``soft`` and ``sample``."""

from .base import StatePrior
from .chain import Chain
from .independent import Bernoulli, Categorical
from .ising import Ising
from .submodular import Submodular
from .tree import Tree

__all__ = ["Bernoulli", "Categorical", "Chain", "Ising", "StatePrior", "Submodular", "Tree"]
