"""Linear maps from coefficients ``[..., N]`` to measurements ``[..., M]``. Compose them with ``@``."""

from .base import Dense, Operator
from .convolution import Convolution
from .diagonal import Diagonal
from .foreign import Function
from .fourier import SubsampledDCT, SubsampledFFT
from .masked import Masked
from .sinusoids import Sinusoids
from .stack import Stack
from .wavelet import Wavelet

__all__ = [
    "Convolution",
    "Dense",
    "Diagonal",
    "Function",
    "Masked",
    "Operator",
    "Sinusoids",
    "Stack",
    "SubsampledDCT",
    "SubsampledFFT",
    "Wavelet",
]
