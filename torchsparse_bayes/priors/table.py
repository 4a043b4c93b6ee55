"""The CCM paper's lookup table."""

import torch
from torch import Tensor

from ..base.checks import check_count, check_type, on_host, require
from ..base.devices import moved
from ..base.part import device_of, tensors_of
from ..base.tensors import Value, like
from .base import Prior, moments_of


class LookupTable(Prior):
    """A real ``prior`` whose posterior at one noise level is interpolated in a table, to avoid a costly formula.

    The table covers ``|t| <= limit`` at ``noise_std``, the noise on a coefficient (that of the measurements divided by
    the column's norm). Elsewhere the prior itself is evaluated. The posterior mean has a jump that narrows as the
    square of the noise level, so low noise needs many points. The prior's hyperparameters must be constants, one for
    all.

    >>> import torch, torchsparse_bayes as tsb
    >>> table = tsb.priors.LookupTable(tsb.priors.BernoulliUniform(0.2, 3.0, 6.0), 1.0, limit=10.0)
    >>> table.posterior(torch.tensor([2.0]), 1.0)[0]
    tensor([0.3844])
    """

    table: Tensor
    real_only = True
    sealed = True  # a call cannot override the prior behind the table

    def __init__(self, prior: Prior, noise_std: float, *, limit: float, n_points: int = 4096) -> None:
        super().__init__()
        check_type("prior", prior, Prior, "tsb.priors.BernoulliUniform(0.1, 3, 6)")
        require(noise_std > 0, "noise_std", noise_std, "positive")
        require(limit > 0, "limit", limit, "positive")
        self.prior, self.noise_std, self.limit = prior, float(noise_std), float(limit)
        self.n_points = check_count("n_points", n_points, 2)
        grid = torch.linspace(-self.limit, self.limit, n_points, dtype=torch.float64, device="cpu")
        grid = moved(grid, device_of(prior) or torch.get_default_device())
        if moments_of(prior, grid)[1].numel() > 1 or any(tensor.requires_grad for _, tensor in tensors_of(prior)):
            raise ValueError("A table serves one fixed prior; use the prior itself if it varies or is trained.")
        self.register_buffer("table", torch.stack(prior.posterior(grid, self.noise_std)))

    def posterior(self, t: Tensor, noise_std: Value) -> tuple[Tensor, Tensor]:
        self.check_field(t)
        noise_std = like(noise_std, t)
        place = (t / self.limit + 1) * ((self.n_points - 1) / 2)
        covered = (t.abs() <= self.limit) & ((noise_std / self.noise_std - 1).abs() < 1e-5)
        covered = covered & (not (noise_std.requires_grad and torch.is_grad_enabled()))
        place = torch.where(covered, place, 0)
        left, table = place.detach().long().clamp(max=self.n_points - 2), like(self.table, t)
        mean, variance = torch.lerp(table[:, left], table[:, left + 1], place - left)
        if on_host(t) and covered.all():
            return mean, variance
        exact_mean, exact_variance = self.prior.posterior(t, noise_std)
        return torch.where(covered, mean, exact_mean), torch.where(covered, variance, exact_variance)

    def log_evidence(self, t: Tensor, noise_std: Value) -> Tensor:
        return self.prior.log_evidence(t, noise_std)

    def log_prob(self, x: Tensor) -> Tensor:
        return self.prior.log_prob(x)

    def draw(self, shape: tuple[int, ...], reference: Tensor, generator: torch.Generator | None) -> Tensor:
        return self.prior.sample(shape, generator=generator, dtype=reference.dtype, device=reference.device)

    def defines(self, method: str) -> bool:
        return self.prior.defines(method)

    def moments(self) -> tuple[Tensor, Tensor]:
        return self.prior.moments()

    def check_noise(self, noise_std: Tensor) -> None:
        self.prior.check_noise(noise_std)
