"""EM's step from products with A alone, for an operator that is too large to build.

With D the square roots of the variances over the noise, and B = I + D A^H A D, the posterior mean is
D B^-1 D A^H y. Each posterior variance over its prior's lies on the diagonal of B^-1, which a few probes estimate.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...base.linalg import conjugate_gradients
from ...base.part import tensors_of
from ...base.random import scattered
from ...base.tensors import abs2, energy, eps, inner, nonzero, safe_sqrt, widened
from ...core import Problem
from ...operators.base import check_size
from ...operators.views import cached
from .model import Fit, Model, Moments

_PROBES, _NORM_PROBES, _VARIANCE_PROBES = 4, 64, 16
_PRECISION, _MOST_STEPS = 1e-4, 200  # of conjugate gradients
_NOISE_FROM, _PRIOR_FROM = 5, 10  # the steps at which the noise starts to move, and the prior to pull to zero
_LEAST_SHARE = 0.1  # of what the data would determine of a coefficient if its column stood alone
_PRUNE_BELOW = 1e-4  # a variance over the noise's


@dataclass(frozen=True)
class Probed(Fit):
    solved: Tensor  # [..., L + probes, N], from which the next solves start
    change: Tensor  # [..., 1], the measure


def model_of(solver: Any, problem: Problem) -> Model:
    """The model, with estimated column norms. Its matrix must not be asked for."""

    def build() -> tuple[Tensor, Tensor | None]:
        A, m = problem.A, problem.A.shape[-2]
        ones = problem.y.new_ones(*A.shape[:-2], m)
        centre = widened(A.adjoint(ones).conj() / m) if solver.fit_intercept else None
        total = torch.zeros((), device=ones.device)
        for first in range(0, _NORM_PROBES, _PROBES):
            signs = _signs(first, m, ones)
            signs = signs - signs.mean(-1, keepdim=True) if solver.fit_intercept else signs
            total = total + abs2(widened(A.adjoint(signs.view(-1, *[1] * (ones.ndim - 1), m) * ones))).sum(0)
        norms = safe_sqrt(total / _NORM_PROBES)
        if centre is None:
            return norms, None
        return norms * (norms > 100 * eps(ones) * m**0.5 * centre.abs()), centre.unsqueeze(-2)

    norms, centre = cached(problem.A, f"probed norms {solver.fit_intercept}", build)
    return Model.around(problem, problem.A, norms, centre, solver.prior, solver.noise_std, solver.shared_support)


class _System:
    """B at a fit's variances and noise, for vectors ``[..., count, N]``. Only the products are in the user's dtype."""

    def __init__(self, model: Model, fit: Fit) -> None:
        self.model, self.std = model, safe_sqrt(fit.variances / fit.noise).unsqueeze(-2)
        self.scales = self.std * ((model.norms > 0) / nonzero(model.norms)).unsqueeze(-2)
        self.weight = 1 / (1 + self.std.square())  # over B's diagonal

    def _through(self, product: Any, values: Tensor) -> Tensor:
        return widened(product(values.movedim(-2, 0).to(self.model.dtype))).movedim(0, -2)

    def forward(self, v: Tensor) -> Tensor:
        image = self._through(self.model.centred.forward, self.scales * v)
        return image if self.model.centre is None else image - image.mean(-1, keepdim=True)

    def adjoint(self, r: Tensor) -> Tensor:
        return self.scales * self._through(self.model.centred.adjoint, r)

    def solve(self, targets: Tensor, start: Tensor) -> Tensor:
        def multiply(v: Tensor) -> Tensor:
            return v + self.adjoint(self.forward(v))

        enough, rest = _PRECISION * safe_sqrt(inner(targets, self.weight * targets)), targets - multiply(start)
        return start + conjugate_gradients(multiply, rest, _MOST_STEPS, target=enough, weight=self.weight)[0]


def step(solver: Any, problem: Problem, state: Fit, index: int) -> Probed:
    """Refit at the state's variances and noise, and update them."""
    model, old = model_of(solver, problem), state.variances
    system, snapshots, probes = _System(model, state), model.y.shape[-2], _signs(0, old.shape[-1], model.y)
    targets = torch.cat([system.adjoint(model.y), probes.expand(*old.shape[:-1], -1, -1)], -2)
    solved = system.solve(targets, state.solved if isinstance(state, Probed) else torch.zeros_like(targets))

    mean, alone = system.std * solved[..., :snapshots, :], 1 - system.weight.squeeze(-2)
    determined = 1 - (probes * solved[..., snapshots:, :]).real.mean(-2)
    misfit = energy(model.y - system.forward(solved[..., :snapshots, :])).mean(-2)
    noise = state.noise if model.noise is not None or index < _NOISE_FROM else model.next_noise(misfit, determined)
    determined = determined.clamp(_LEAST_SHARE * alone, alone)
    k = 1 - model.concentration
    k, rate = k.clamp(max=0 if index < _PRIOR_FROM else math.inf), model.rate.at(old, model.concentration)
    new = model.next_variances(old, Moments(abs2(mean).mean(-2), determined, misfit), k, rate, "mackay")
    if index >= _PRIOR_FROM:
        new = new * ~((new < _PRUNE_BELOW * noise) & (new < old) & (model.concentration <= 1))
    x = model.answer(mean)
    # Probed variances jitter, so it is the answer's move that is measured.
    moved = model.power_of(x - state.x).sum(-1, keepdim=True) / nonzero(model.power_of(x).sum(-1, keepdim=True))
    change = moved.clamp(max=1e6) + (index <= _PRIOR_FROM)
    return Probed(x, new, noise, solved, change)


def check(solver: Any, problem: Problem) -> None:
    """Refuse a net, and a gradient: solves that start at the last answer and stop early would give a wrong one."""
    given = (problem.y, problem.x0, *(tensor for part in (problem.A, solver) for _, tensor in tensors_of(part)))
    if problem.plan is not None:
        check_size(problem.A, "An unrolled EMSBL", problem.A.shape)
    if torch.is_grad_enabled() and any(tensor is not None and tensor.requires_grad for tensor in given):
        raise ValueError(
            f"EMSBL has no gradient for an operator of shape {list(problem.A.shape)}, which is too large to build. "
            "Call it under torch.no_grad(), or use Lasso or ProximalGradient."
        )


def extras(solver: Any, problem: Problem, state: Probed) -> dict[str, Any]:
    """Those that need no factorisation."""
    model = model_of(solver, problem)
    coefficients = model.by_snapshot(state.x)
    system, total = _System(model, state), torch.zeros_like(state.variances)
    for first in range(0, _VARIANCE_PROBES, _PROBES):
        # Scaled to a unit diagonal, so that a small variance is estimated as well as a large one.
        targets = _signs(first, total.shape[-1], model.y) / system.weight.sqrt()
        total = total + (system.solve(targets, torch.zeros_like(targets)) / targets).real.sum(-2)
    share = (total / _VARIANCE_PROBES).clamp(min=system.weight.squeeze(-2)).clamp(max=1)
    found = model.summary(state, 1 - share, coefficients, solver.noise_std)
    return found | {"support": (coefficients != 0).any(-2)}


def _signs(first: int, size: int, reference: Tensor) -> Tensor:
    """``[_PROBES, size]``, the same in every call."""
    return scattered(_PROBES, size, reference.dtype, reference.device, first).sign().to(reference.dtype)
