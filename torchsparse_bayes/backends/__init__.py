"""Kernels that run in place of the torch loop. Importing this registers them, but loads no compiler."""

from .numba import ccm, ccm_layer, gist, lasso, omp, patches, samplers, sbl

__all__ = ["ccm", "ccm_layer", "gist", "lasso", "omp", "patches", "samplers", "sbl"]
