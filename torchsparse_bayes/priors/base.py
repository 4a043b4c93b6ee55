"""The prior interface."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from ..base.checks import check_type, readable
from ..base.part import Part, RunMode, altered, device_of, tensors_of, trusted, yielding
from ..base.tensors import Value, abs2, eps, like, rho_of, safe_sqrt, widened, working_dtype

Prepared = tuple[Callable[..., Tensor], list[Tensor]]


class Prior(Part):
    """Independent coefficients. Subclass it with ``posterior`` to use it in ``CCM`` or ``VAMP``.

    Add ``log_evidence`` for CCM's objective, ``moments`` if you know them, and
    ``log_prob`` and ``sample`` to draw training data. Store
    hyperparameters with ``declare``. Every method acts entry by entry, and hyperparameters broadcast.

    >>> import torch, torchsparse_bayes as tsb
    >>> class Signs(tsb.priors.Prior):
    ...     def posterior(self, t, noise_std):
    ...         mean = torch.tanh(t / noise_std**2)
    ...         return mean, 1 - mean**2
    >>> tsb.CCM(Signs(), noise_std=0.1)(torch.tensor([0.9, -1.2]), torch.eye(2))
    tensor([ 1., -1.])
    """

    real_only: ClassVar[bool] = False  # whether the posterior refuses complex values

    def log_prob(self, x: Tensor) -> Tensor:
        """Return the log density of each entry; at a point mass, the log of that mass."""
        raise NotImplementedError(f"{type(self).__name__} does not define log_prob(x).")

    def sample(
        self,
        shape: Sequence[int] = (),
        *,
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> Tensor:
        """Draw a tensor of ``shape`` broadcast with the hyperparameters. A complex dtype gives circular values."""
        reference = torch.empty((), dtype=dtype, device=device or device_of(self))
        return self.draw((shape,) if isinstance(shape, int) else tuple(shape), reference, generator)

    def draw(self, shape: tuple[int, ...], reference: Tensor, generator: torch.Generator | None) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} does not define sample(shape).")

    def posterior(self, t: Tensor, noise_std: Value) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of x given ``t = x + noise``, for ``noise_std > 0``."""
        raise NotImplementedError(f"{type(self).__name__} does not define posterior(t, noise_std).")

    def log_evidence(self, t: Tensor, noise_std: Value) -> Tensor:
        """Return the log density of ``t = x + noise``."""
        raise NotImplementedError(f"{type(self).__name__} does not define log_evidence(t, noise_std).")

    def mmse_penalty(self, x: Tensor, noise_std: Value) -> Tensor:
        """Return, for real ``x``, the penalty whose proximal map is the posterior mean; inf where no mean is ``x``."""
        if x.is_complex():
            raise ValueError("mmse_penalty takes real x, got a complex tensor.")
        noise_std = like(noise_std, x)
        with torch.no_grad():
            reach = (x.abs() + noise_std + moments_of(self, x)[1].sqrt()) * eps(x) ** -0.4
            low, high = -reach, reach
            inside = (self.posterior(low, noise_std)[0] <= x) & (x <= self.posterior(high, noise_std)[0])
            for _ in range(90):
                t = (low + high) / 2
                below = self.posterior(t, noise_std)[0] < x
                low, high = torch.where(below, t, low), torch.where(below, high, t)
        # The expression is stationary in t, so holding t fixed loses no gradient.
        return torch.where(inside, self.penalty_at(x, t, noise_std), torch.inf)

    def penalty_at(self, mean: Tensor, t: Tensor, noise_std: Tensor) -> Tensor:
        """The MMSE penalty at the posterior ``mean`` of ``t``."""
        return -abs2(t - mean) / 2 - noise_std.square() * self.log_evidence(t, noise_std) / (2 * rho_of(t))

    @yielding
    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the prior's mean and variance. By default they are read off the posterior as the noise grows."""
        mean, variance, settled = _probed_moments(self)
        if readable(settled) and not settled.all():
            raise ValueError(
                f"{type(self).__name__} gives no mean and variance: its posterior does not settle as the noise grows. "
                "Define moments() on it."
            )
        return mean, variance

    def reference_tensor(self) -> Tensor:
        """A tensor with the call's dtype and device; outside a call, with those of the hyperparameters."""
        if self.run_mode.y is not None:
            return self.run_mode.y
        return torch.empty((), dtype=working_dtype(*[t.dtype for _, t in tensors_of(self)]), device=device_of(self))

    def check_field(self, t: Tensor) -> None:
        if self.real_only and t.is_complex():
            raise ValueError(
                f"{type(self).__name__} is defined here for real values only, but these are complex; "
                "use BernoulliGaussian, Gaussian, GaussianMixture or Discrete."
            )

    def check_problem(self, y: Tensor, n_coefficients: int, validate: bool) -> None:
        self.check_field(y)
        if validate and not trusted(self):
            t = y.new_zeros(*y.shape[:-1], n_coefficients)
            if isinstance(self.posterior(t, torch.ones_like(t.real)), Tensor):  # which a batch of two would unpack
                raise TypeError(f"{type(self).__name__}.posterior must return the mean and the variance, not a tensor.")

    def check_noise(self, noise_std: Tensor) -> None:
        """Warn if the posterior is inaccurate at this noise level."""

    def prepared_mean(self, reference: Tensor, noise_std: Tensor) -> Prepared | None:
        """The posterior mean as ``formula(*constants, t)``, so that a sweep computes the constants only once."""
        return None

    def learnable(self) -> dict[str, tuple[int, ...]]:
        """The hyperparameters that a net can learn, each with the shape of its own axes."""
        shapes = {}
        for name, declared in self.declared.items():
            value = getattr(self, name)
            if value is not None and declared.per == "coefficient":
                shapes[name] = tuple(value.shape[-declared.event_dims :]) if declared.event_dims else ()
        return shapes

    def shift_unit(self, reference: Tensor) -> Tensor:
        return safe_sqrt(moments_of(self, reference)[1])


def check_posterior(prior: Prior, user: str) -> None:
    check_type("prior", prior, Prior, "tsb.priors.BernoulliGaussian(0.1)")
    if not prior.defines("posterior"):
        raise TypeError(f"{user} needs a prior with posterior(t, noise_std); {type(prior).__name__} has none.")


def moments_of(prior: Prior, reference: Tensor, *, strict: bool = False) -> tuple[Tensor, Tensor]:
    """The mean and variance in ``reference``'s precision. Unless ``strict``, a prior without any gives huge ones."""
    prior = prior if prior.run_mode.y is not None else altered(prior, run_mode=RunMode(reference))
    mean, variance = (
        type(prior).moments(prior) if strict or type(prior).moments is not Prior.moments else _probed_moments(prior)[:2]
    )
    return like(mean, reference), like(variance, reference)


def _probed_moments(prior: Prior) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior at t = 0, at the noise level where it changes least; and whether it has settled there.

    One huge level will not do, as a correct formula may cancel there.
    """
    reference = prior.reference_tensor()
    t = widened(reference).new_zeros(1)
    with torch.no_grad():
        rank = torch.broadcast_tensors(*prior.posterior(t, t.real + 1))[0].ndim
        levels = 10 ** torch.arange(12, -13, -1, dtype=t.real.dtype, device=t.device).reshape(-1, *[1] * rank)
        mean, variance = torch.broadcast_tensors(*prior.posterior(t + 0 * levels, levels))
        change = (variance.diff(dim=0).abs() + abs2(mean.diff(dim=0))) / variance[:-1]
        change = torch.where((variance[:-1] > 0) & (variance[:-1] < 1e-3 * levels[:-1] ** 2), change, torch.inf)
        least, best = change.nan_to_num(torch.inf).min(0)
        settled = (least < 1e-4) | (variance == 0).all(0)
        level = levels.flatten()[best * settled]
    mean, variance = prior.posterior(t + 0 * level, level)
    return like(mean, reference), like(variance, reference), settled
