"""Kernels that run in place of the torch loop. Importing this registers them, but loads no compiler."""

from .numba import ccm, ccm_layer, gist, lasso, omp, patches, samplers, sbl
from .triton import ccm as ccm_on_cards
from .triton import gibbs as gibbs_on_cards
from .triton import lasso as lasso_on_cards
from .triton import omp as omp_on_cards
from .triton import sbl as sbl_on_cards

__all__ = ["ccm", "ccm_layer", "gist", "lasso", "omp", "patches", "samplers", "sbl"]
__all__ += ["ccm_on_cards", "gibbs_on_cards", "lasso_on_cards", "omp_on_cards", "sbl_on_cards"]
