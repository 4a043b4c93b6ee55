"""Penalties: ``penalty(x)`` gives the value, and ``penalty.prox(v, step)`` the proximal map."""

from .base import Penalty
from .concave import MCP, SCAD
from .convex import L1, ElasticNet
from .group import Group
from .hard import Hard, HardRidge
from .linf import LInf
from .lp import Lp

__all__ = ["L1", "MCP", "SCAD", "ElasticNet", "Group", "Hard", "HardRidge", "LInf", "Lp", "Penalty"]
