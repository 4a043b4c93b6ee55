"""Training unrolled solvers with Lightning, and comparing them with classical ones."""

from .data.arrays import ArrayData
from .data.patches import PatchData
from .data.synthetic import SyntheticData
from .module import UnrolledModule
from .report import Report, compare

__all__ = ["ArrayData", "PatchData", "Report", "SyntheticData", "UnrolledModule", "compare"]
