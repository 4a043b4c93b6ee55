"""The best linear estimate."""

from typing import Any, Unpack

import torch
from torch import Tensor

from ...base.checks import check_type, readable, require
from ...base.devices import hosted
from ...base.linalg import apply, cholesky, identity
from ...base.tensors import Value, eps, nonzero, safe_sqrt, widened
from ...core import DirectSolver, Options, Problem, State
from ...operators.base import around, careful_ridge, dense
from ...operators.derived import scaled_columns
from ...priors import Prior
from ...priors.base import moments_of


class LMMSE(DirectSolver):
    """The linear estimate of least mean squared error: ``m + C A^H (A C A^H + noise_std^2 I)^-1 (y - A m)``.

    Give a ``prior``, whose mean and variances are m and C; or a full ``covariance`` ``[N, N]`` with its ``mean``.
    y is ``[..., M]`` and x ``[..., N]``, real or complex. With a prior, A may be matrix-free.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.LMMSE(tsb.priors.Gaussian(), noise_std=1.0)(torch.tensor([3.0, 0.5]), torch.eye(2))
    tensor([1.5000, 0.2500])
    """

    noise_std: Tensor
    mean: Tensor | None
    covariance: Tensor | None
    least_squares = True
    nearest_unrolled = "VAMP"

    def __init__(
        self,
        prior: Prior | None = None,
        *,
        noise_std: Value,
        mean: Any = None,
        covariance: Any = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        if (prior is None) == (covariance is None) or (prior is not None and mean is not None):
            raise ValueError("LMMSE takes either a prior, such as tsb.priors.Gaussian(), or covariance= with mean=.")
        require(noise_std is not None, "noise_std", noise_std, "given: LMMSE cannot estimate it")
        self.prior = prior
        self.declare("noise_std", noise_std, "nonnegative", per="problem", required=True)
        if prior is None:
            self.declare("mean", mean, "any")
            self.declare("covariance", covariance, "any", per="batch", event_dims=2)
        self.check_parts()

    def check_parts(self) -> None:
        if self.prior is not None:
            check_type("prior", self.prior, Prior, "tsb.priors.Gaussian()")

    def config(self) -> dict[str, Any]:
        return {name: value for name, value in super().config().items() if value is not None}

    def start(self, problem: Problem) -> State:
        A, ridge = problem.A, self.noise_std.square().expand_as(problem.y_norm)
        if self.prior is None:
            mean = torch.zeros_like(problem.initial()) + (0 if self.mean is None else self.mean)
            root = self._root(problem)
            scaled = around(dense(A, "LMMSE with a covariance").matrix @ root)
            return State(mean + apply(root, careful_ridge(scaled, problem.residual(mean), ridge)))
        mean, variance = moments_of(self.prior, problem.y, strict=True)
        mean = torch.zeros_like(problem.initial()) + mean
        if variance.ndim == 0 or variance.shape[-1] == 1:
            return State(mean + (variance > 0) * careful_ridge(A, problem.residual(mean), ridge / nonzero(variance)))
        std = safe_sqrt(variance)
        return State(mean + std * careful_ridge(scaled_columns(A, std), problem.residual(mean), ridge))

    def _root(self, problem: Problem) -> Tensor:
        """A matrix F with F F^H = covariance."""
        n, covariance = problem.A.shape[-1], self.covariance
        assert covariance is not None
        require(covariance.shape[-2:] == (n, n), "covariance", list(covariance.shape), f"of shape [..., {n}, {n}]")
        # The load is the rounding of the entries, so that a singular covariance still factorises.
        diagonal = covariance.diagonal(dim1=-2, dim2=-1).real.detach()
        load = eps(covariance) * n**0.5 * torch.where(diagonal > 0, diagonal, eps(diagonal) * diagonal.amax(-1, True))
        wide = widened(covariance)
        root = cholesky((wide + wide.mH) / 2 + 4 * load.unsqueeze(-1) * identity(n, wide))
        if problem.validate and readable(root) and not root.isfinite().all():
            least = float(hosted(torch.linalg.eigvalsh)(wide.detach()).min())
            raise ValueError(f"covariance must be positive semi-definite, but it has the eigenvalue {least:.3g}.")
        return root.to(problem.y.dtype)
