"""Training unrolled solvers with Lightning, and comparing them with classical ones."""

from .data.arrays import ArrayData, DatasetData
from .data.images import ImageData
from .data.ofdm import OFDMData
from .data.patches import PatchData
from .data.sinusoids import SinusoidData
from .data.synthetic import SyntheticData
from .module import UnrolledModule
from .predictions import PredictionWriter
from .report import Report, compare
from .rivals import baselines

__all__ = [
    "ArrayData",
    "DatasetData",
    "ImageData",
    "OFDMData",
    "PatchData",
    "PredictionWriter",
    "Report",
    "SinusoidData",
    "SyntheticData",
    "UnrolledModule",
    "baselines",
    "compare",
]
