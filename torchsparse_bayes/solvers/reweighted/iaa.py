"""The iterative adaptive approach of Yardibi, Li, Stoica, Xue and Baggeroer."""

import torch
from torch import Tensor

from ...base.tensors import nonzero
from ...core import Layer, Problem, State
from ..variances import marginal
from .base import Reweighting

_LOADING = 1e-8
_WHOLE_STEPS = 15


class IAA(Reweighting):
    """Fit each column to y by itself, weighted by the inverse of ``A diag(|x|^2) A^H``, until x converges.

    y is ``[..., M]`` and x ``[..., N]``, real or complex. The answer is a sharp spectrum, not a sparse one, and
    ``tol=0, max_iter=15`` is usual. With ``paired``, columns k and k + N / 2 share a variance and are fitted together,
    as the cosines and sines of ``Sinusoids`` need. The measure is the last step's length, relative to y.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.IAA()(torch.tensor([3.0, 0.5]), torch.eye(2))
    tensor([3.0000, 0.5000])
    """

    def start(self, problem: Problem) -> State:
        return State(self.first(problem))

    def step(self, problem: Problem, state: State, layer: Layer) -> State:
        x = self._refit(problem, state)
        # Whole steps can swing between two points for good; shorter ones have the same fixed points.
        return State(x if problem.plain or layer.index < _WHOLE_STEPS else 0.8 * x + 0.2 * state.x)

    def _refit(self, problem: Problem, state: State) -> Tensor:
        (matrix, y), variances, n = self.normalised(problem), self.power(problem, state.x), state.x.shape[-1]
        if self.paired:
            # Each pair's sum rides along at variance zero, to give the pair's cross term.
            matrix = torch.cat([matrix, torch.add(*matrix.chunk(2, -1))], -1)
            variances = torch.nn.functional.pad(variances, (0, n // 2))
        _, Q, S, _ = marginal(matrix, y, variances, torch.full_like(problem.y_norm, _LOADING), with_s=True)
        assert S is not None
        if not self.paired:
            return self.restored(problem, Q / nonzero(S))
        (c, s, _), (cc, ss, both) = Q.chunk(3, -1), S.chunk(3, -1)
        cs, load = (both - cc - ss) / 2, 1e-6 * (cc + ss)  # the load is for a column of zeros
        cc, ss = cc + load, ss + load
        determinant = nonzero(cc * ss - cs * cs)
        fit = torch.cat([(ss * c - cs * s) / determinant, (cc * s - cs * c) / determinant], -1)
        return self.restored(problem, fit)
