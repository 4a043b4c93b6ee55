"""The lines in a series: how many, and their frequencies, amplitudes and phases."""

from ._estimate import estimate
from ._spectrum import Spectrum

__all__ = ["Spectrum", "estimate"]
