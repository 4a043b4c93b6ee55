"""The hierarchical priors of sparse Bayesian learning: Gaussians whose variance is itself drawn at random."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..base.checks import check_choice, require
from ..base.part import tensors_of
from ..base.random import normal, standard_gamma
from ..base.tensors import Value, abs2, like, nonzero, resize, rho_of, widened
from .base import Prior
from .scale import best_ratio, log_bessel_k, log_tricomi


class Rate(NamedTuple):
    """The rate of a variance g: ``top``, or ``top / (g + offset)``, or, with neither, one fitted to all of them."""

    top: Tensor | None
    offset: Tensor | None = None

    def at(self, variances: Tensor, concentration: Tensor) -> Tensor:
        if self.top is None:
            count = (concentration * (variances > 0)).sum(-1, keepdim=True)
            return (count - 1).relu() / nonzero(variances.sum(-1, keepdim=True))
        return self.top if self.offset is None else self.top / (variances + self.offset)


class ScaleMixture(Prior):
    """x is normal, with a variance drawn from a gamma distribution."""

    concentration: Value

    def variance_rate(self, unit: Tensor) -> Rate:
        """The rate, for variances that are counted in ``unit``."""
        raise NotImplementedError

    def _log_integral(self, r: Tensor, order: Tensor, rho: float) -> Tensor:
        """log of the integral over log g of g^order exp(-rho r^2 / g), times the rest of the density of g."""
        raise NotImplementedError

    def _log_constant(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """Whether the density of g is proper, and the log of its constant (zero if not)."""
        raise NotImplementedError

    def _draw_rate(self, shape: tuple[int, ...], reference: Tensor, generator: torch.Generator | None) -> Tensor:
        raise NotImplementedError

    def _require_proper(self, reference: Tensor) -> None:
        if not self._log_constant(reference)[0].all():
            raise ValueError(
                f"{self!r} is improper, so it has no density or samples; make its parameters positive, "
                "or use penalty(x), which needs no normalisation."
            )

    def log_prob(self, x: Tensor) -> Tensor:
        self._require_proper(x)
        return -self.penalty(x)

    def penalty(self, x: Tensor) -> Tensor:
        """Return minus the log density of each entry; for an improper prior, up to a constant."""
        r, rho = widened(x).abs(), rho_of(x)
        log_density = self._log_integral(r, like(self.concentration, r) - rho, rho) + self._log_constant(r)[1]
        return like(-log_density - rho * math.log(rho / math.pi), x)

    def _precision(self, r: Tensor, rho: float) -> Tensor:
        """E[1 / variance] given |x| = r > 0."""
        order = like(self.concentration, r) - rho
        return (self._log_integral(r, order - 1, rho) - self._log_integral(r, order, rho)).exp()

    def threshold(self, t: Tensor, noise_std: Value, *, kind: Literal["type1", "type2"] = "type2") -> Tensor:
        """Estimate x from ``t = x + noise``, for ``noise_std > 0``. The phase of ``t`` is kept.

        "type1" is the mode of x's posterior nearest to ``t``. "type2" is the mean of x at the most probable variance,
        which is what the SBL solvers give for orthonormal columns.
        """
        check_choice("kind", kind, ("type1", "type2"))
        size, rho = widened(t).abs(), rho_of(t)
        noise = like(noise_std, size).square()
        require(noise > 0, "noise_std", noise_std, "positive")
        self._log_constant(size)  # refuses a rate that is left to be learned
        if kind == "type1":
            return resize(widened(t), size, self._mode(nonzero(size), noise, rho) * (size > 0)).to(t.dtype)
        rate, concentration, ratio = self.variance_rate(noise), like(self.concentration, size), torch.zeros_like(size)
        require(concentration <= 1 + rho, "concentration", concentration, f"at most {1 + rho:g} for these values")
        for _ in range(1 if rate.offset is None else 50):
            ratio = best_ratio(abs2(widened(t)) / noise, rate.at(ratio, concentration), 1 - concentration, rho)
        return t * like(ratio / (1 + ratio), t)

    def _mode(self, size: Tensor, noise: Tensor, rho: float) -> Tensor:
        """The largest root of r (1 + noise E[1 / variance | r]) = size, or zero."""

        def excess(r: Tensor) -> Tensor:
            return r * (1 + noise * self._precision(r, rho)) - size

        with torch.no_grad():
            low, high = torch.zeros_like(excess(size)), size
            for part in [*(1 - i / 48 for i in range(1, 48)), *(10.0**-i for i in range(2, 10))]:
                low = torch.where((low == 0) & (excess(part * size) <= 0), part * size, low)
                high = torch.where(low == 0, part * size, high)
            exists = low > 0
            for _ in range(44):
                middle = (low + high) / 2
                below = excess(middle) <= 0
                low, high = torch.where(below, middle, low), torch.where(below, high, middle)
            slope = (excess(high * (1 + 1e-5)) - excess(high * (1 - 1e-5))) / (2e-5 * high)
        left = excess(high)  # zero at the root, but it carries the gradient
        return exists * (high - (left - left.detach()) / nonzero(slope))

    def draw(self, shape: tuple[int, ...], reference: Tensor, generator: torch.Generator | None) -> Tensor:
        self._require_proper(reference)
        shape = torch.broadcast_shapes(shape, *(tensor.shape for _, tensor in tensors_of(self)))
        wide = widened(reference)
        variance = standard_gamma(self.concentration, shape, wide, generator) / self._draw_rate(shape, wide, generator)
        return normal(shape, reference, generator) * like(variance.sqrt(), reference)


class BesselK(ScaleMixture):
    """The two-layer prior: x is normal, real or circular, with a variance drawn from Gamma(concentration, rate).

    The density is proportional to ``|x|^nu K_nu(2 sqrt(rho rate) |x|)``, with rho 1/2 (real) or 1 (complex) and
    ``nu = concentration - rho``. Both parameters broadcast with x ``[..., N]``. A smaller concentration is sparser.

    ``BesselK(0, 0)`` is the log-sum penalty, ``BesselK(1, 0)`` the relevance vector machine, and a concentration of
    ``rho + 1/2`` the Laplace prior. With ``rate=None`` an SBL solver learns one rate for each problem.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.priors.BesselK(1.0, 0.5).threshold(torch.tensor([0.5, 3.0]), 1.0, kind="type1")
    tensor([0., 2.])
    """

    rate: Value | None

    def __init__(self, concentration: Value, rate: Value | None) -> None:
        super().__init__()
        require(concentration is not None, "concentration", concentration, "given")
        self.declare("concentration", concentration, "nonnegative", required=True)
        self.declare("rate", rate, "nonnegative")

    def variance_rate(self, unit: Tensor) -> Rate:
        return Rate(None if self.rate is None else like(self.rate, unit) * unit)

    def _known_rate(self, reference: Tensor) -> Tensor:
        if self.rate is None:
            raise ValueError("BesselK with rate=None is only for an SBL solver, which learns the rate; give one.")
        return like(self.rate, reference)

    def _log_integral(self, r: Tensor, order: Tensor, rho: float) -> Tensor:
        rate, square = self._known_rate(r), rho * nonzero(r).square()
        eta, size = nonzero(rate), nonzero(order.abs())
        general = math.log(2) + order / 2 * (square / eta).log() + log_bessel_k(order, 2 * (square * eta).sqrt())
        at_zero = torch.where(order > 0, size.lgamma() - order * eta.log(), torch.inf)
        # At rate zero the integral diverges for order >= 0, and is then flat in r.
        power_law = torch.where(r > 0, size.lgamma() + order * square.log(), torch.inf)
        return torch.where(rate > 0, torch.where(r > 0, general, at_zero), torch.where(order < 0, power_law, 0))

    def _precision(self, r: Tensor, rho: float) -> Tensor:
        power_law = (rho - like(self.concentration, r)).relu() / (rho * r.square())
        return torch.where(self._known_rate(r) > 0, super()._precision(r, rho), power_law)

    def _log_constant(self, r: Tensor) -> tuple[Tensor, Tensor]:
        concentration, rate = like(self.concentration, r), self._known_rate(r)
        proper = (concentration > 0) & (rate > 0)
        return proper, proper * (concentration * nonzero(rate).log() - nonzero(concentration).lgamma())

    def _draw_rate(self, shape: tuple[int, ...], reference: Tensor, generator: torch.Generator | None) -> Tensor:
        return self._known_rate(reference)


class ThreeLayer(ScaleMixture):
    """:class:`BesselK` with each coefficient's rate drawn from Gamma(hyper_concentration, hyper_rate).

    Its tails fall as a power, so it shrinks large values less. ``hyper_rate`` has the units of x squared. The
    parameters broadcast with x ``[..., N]``. The SBL solvers need ``concentration + hyper_concentration >= 1``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.priors.ThreeLayer(1.0, 1.0, 0.1).threshold(torch.tensor([2.0, 20.0]), 1.0).round()
    tensor([ 0., 20.])
    """

    hyper_concentration: Value
    hyper_rate: Value

    def __init__(self, concentration: Value, hyper_concentration: Value, hyper_rate: Value) -> None:
        super().__init__()
        self.declare("concentration", concentration, "nonnegative", required=True)
        self.declare("hyper_concentration", hyper_concentration, "positive", required=True)
        self.declare("hyper_rate", hyper_rate, "positive", required=True)
        for name in self.declared:
            require(getattr(self, name) is not None, name, None, "given")

    def bounds(self, reference: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        concentration, a, b = (like(getattr(self, name), reference) for name in self.declared)
        return concentration, a, b

    def variance_rate(self, unit: Tensor) -> Rate:
        concentration, a, b = self.bounds(unit)
        return Rate((concentration + a - 1).clamp(min=0), b / unit)

    def _log_integral(self, r: Tensor, order: Tensor, rho: float) -> Tensor:
        concentration, a, b = self.bounds(r)
        first, size = concentration + a - order, nonzero(order.abs())
        general = log_tricomi(first, 1 - order, rho * nonzero(r).square() / b)
        at_zero = torch.where(order > 0, first.lgamma() + size.lgamma() - (first + size).lgamma(), torch.inf)
        return torch.where(r > 0, general, at_zero) - first * b.log()

    def _log_constant(self, r: Tensor) -> tuple[Tensor, Tensor]:
        concentration, a, b = self.bounds(r)
        log_beta = nonzero(concentration).lgamma() + a.lgamma() - (concentration + a).lgamma()
        return concentration > 0, (concentration > 0) * (a * b.log() - log_beta)

    def _draw_rate(self, shape: tuple[int, ...], reference: Tensor, generator: torch.Generator | None) -> Tensor:
        return standard_gamma(self.hyper_concentration, shape, reference, generator) / like(self.hyper_rate, reference)
