"""ISTA and FISTA."""

from typing import Unpack

from ...core import LinearOptions
from ...penalties import Penalty
from .proximal import Accelerated


class ProximalGradient(Accelerated):
    """Minimise ``|y - A x|^2 / 2 + penalty(x)`` by FISTA, or by ISTA without ``accelerate``.

    y is ``[..., M]`` and x ``[..., N]``, real or complex; A may be matrix-free. The measure is the length of one more
    step, in the units of y, divided by the smaller of ``|y|`` and 100 times the residual's norm. For a penalty that is
    not convex the answer is a stationary point. Extra: ``intercept`` ``[...]``, with ``fit_intercept=True``. Unrolled,
    it learns thresholds, steps and momenta, and on request "matrices".

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.ProximalGradient(tsb.penalties.MCP(1.0, 2.0))(torch.tensor([3.0, 0.5]), torch.eye(2))
    tensor([3., 0.])
    """

    def __init__(self, penalty: Penalty, *, accelerate: bool = True, **options: Unpack[LinearOptions]) -> None:
        super().__init__(**options)
        self.penalty, self.accelerate = penalty, accelerate
        self.check_parts()
