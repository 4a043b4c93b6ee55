"""Penalties: ``penalty(x)`` gives the value, and ``penalty.prox(v, step)`` the proximal map."""

from .base import Penalty
from .concave import MCP, SCAD
from .convex import L1, ElasticNet
from .fused import Fused
from .group import Group
from .hard import Hard, HardRidge
from .linf import LInf
from .lp import Lp
from .overlapping import OverlappingGroup
from .tree import TreeGroup

__all__ = [
    "L1",
    "MCP",
    "SCAD",
    "ElasticNet",
    "Fused",
    "Group",
    "Hard",
    "HardRidge",
    "LInf",
    "Lp",
    "OverlappingGroup",
    "Penalty",
    "TreeGroup",
]
