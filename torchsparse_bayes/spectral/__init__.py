"""The lines in a series: how many, and their frequencies, amplitudes and phases."""

from .estimation import estimate
from .spectrum import Spectrum

__all__ = ["Spectrum", "estimate"]
