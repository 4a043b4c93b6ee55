"""The problem as SBL works on it: centred, free of units, with an axis of snapshots, in double precision."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...base.checks import readable
from ...base.tensors import abs2, energy, eps, like, nonzero, rho_of, safe_sqrt, widened
from ...core import Problem, State
from ...core.problem import WeightedProblem
from ...operators import Dense
from ...operators.base import around, dense
from ...operators.views import cached, is_lasting
from ...priors.bessel import Rate, ScaleMixture
from ..rank import n_empty, n_rows
from ..variances import marginal


@dataclass(frozen=True)
class Fit(State):
    variances: Tensor  # [..., N], in the model's units
    noise: Tensor  # [..., 1], a variance in those units


class Moments(NamedTuple):
    """What the updates need of a posterior."""

    power: Tensor  # |mean|^2, averaged over the snapshots
    determined: Tensor  # 1 - posterior variance / prior variance
    misfit: Tensor  # the residual's energy per snapshot, [..., 1]


@dataclass(frozen=True)
class Model:
    centred: Any  # a Dense, or as given if it is too large to build
    norms: Tensor  # [..., N], of its columns
    centre: Tensor | None  # [..., 1, N], the means that they had, if there is an intercept
    y: Tensor  # [..., L, M], of mean energy one or zero
    scale: Tensor  # [..., 1], that it was divided by
    level: Tensor | None  # [..., L, 1], the means that it had
    noise: Tensor | None  # [..., 1], the variance if it is known
    concentration: Tensor
    rate: Rate
    snapshots: bool  # whether the user's y has the axis L
    dtype: torch.dtype  # the user's
    empty: Tensor | int  # [..., 1], how many directions hold nothing, that of an intercept included
    rows: float  # the most that a problem has, with the repeats that weights stand for
    weight: Tensor | int  # [..., 1], of all rows together

    @staticmethod
    def of(problem: Problem, prior: ScaleMixture, noise_std: Tensor | None, intercept: bool, shared: bool) -> "Model":
        given = dense(problem.A)
        A, norms, centre = cached(given, f"sbl {intercept}", lambda: _centred(given, intercept))
        return Model.around(problem, A, norms, centre, prior, noise_std, shared)

    @staticmethod
    def around(
        problem: Problem, A: Any, norms: Tensor, centre: Tensor | None, prior: ScaleMixture, noise_std: Tensor | None,
        shared: bool,
    ) -> "Model":  # fmt: skip
        intercept = centre is not None
        y = widened(problem.y if shared else problem.y.unsqueeze(-2))
        level = y.mean(-1, keepdim=True) if intercept else None
        y = y if level is None else y - level
        scale = nonzero(safe_sqrt(energy(y).mean(-2)))
        # Beyond about 117 dB, rounding would decide which columns join.
        m, counted = y.shape[-1], n_rows(problem)
        rows = max(float(counted.max()), m) if isinstance(counted, Tensor) and readable(y) and y.numel() else m
        floor = eps(y) ** 0.75 / rows
        noise = None if noise_std is None else (widened(noise_std) / scale).square().clamp(min=floor)
        rate = prior.variance_rate((scale / nonzero(norms)).square())
        concentration = torch.as_tensor(prior.concentration).to(scale.dtype)
        y = y / scale.unsqueeze(-1)
        empty = (counted > 1) * int(intercept) + (n_empty(problem, A, y, intercept) if noise is None else m - counted)
        weight = widened(problem.weights).sum(-1, keepdim=True) if isinstance(problem, WeightedProblem) else m
        return Model(
            A, norms, centre, y, scale, level, noise, concentration, rate, shared, problem.y.dtype, empty, rows, weight
        )

    @property
    def A(self) -> Dense:
        """The matrix with columns of norm one or zero. The kernel does without this copy."""
        A = self.centred
        return cached(A, "unit", lambda: around(A.matrix / nonzero(self.norms).unsqueeze(-2), is_lasting(A)))

    @property
    def rho(self) -> float:
        """Half the number of real values that share each variance."""
        return rho_of(self.y) * self.y.shape[-2]

    @property
    def degrees(self) -> Tensor | int:
        """The noise's degrees of freedom in a snapshot."""
        return self.y.shape[-1] - self.empty

    @property
    def constant(self) -> Tensor:
        """What the units and the normal's constant take from the log evidence, over rho."""
        return self.degrees * (math.log(math.pi / rho_of(self.y)) + 2 * self.scale.log())

    @property
    def least_noise(self) -> float:
        """The floor of a learned variance, about 98 dB below y."""
        return eps(self.y) ** 0.625 / max(self.rows - int(self.level is not None), 1)

    def by_snapshot(self, x: Tensor) -> Tensor:
        """The user's x as ``[..., L, N]``, in double precision."""
        return widened(x if self.snapshots else x.unsqueeze(-2))

    def first_noise(self, part: float) -> Tensor:
        """The known variance, or else the one that would account for this ``part`` of y's energy."""
        return torch.full_like(self.scale, part) / self.degrees if self.noise is None else self.noise

    def next_noise(self, misfit: Tensor, determined: Tensor) -> Tensor:
        """MacKay's update, which has the fixed point of EM's and reaches it sooner."""
        spare = (self.degrees - determined.sum(-1, keepdim=True)).clamp(min=1e-3)
        return (misfit / spare).clamp(min=self.least_noise)

    def power_of(self, x: Tensor) -> Tensor:
        """The variances that the user's ``x`` suggests."""
        power = abs2(widened(x))
        return (power.mean(-2) if self.snapshots else power) * (self.norms / self.scale).square()

    def coefficients(self, mean: Tensor) -> Tensor:
        """``[..., L, N]`` in the user's units."""
        return mean * (self.scale / nonzero(self.norms)).unsqueeze(-2)

    def shaped(self, value: Tensor) -> Tensor:
        """``[..., L, size]`` in the user's shape and dtype."""
        return (value if self.snapshots else value.squeeze(-2)).to(self.dtype)

    def answer(self, mean: Tensor) -> Tensor:
        return self.shaped(self.coefficients(mean))

    def summary(self, fit: Fit, determined: Tensor, coefficients: Tensor, noise_std: Tensor | None) -> dict[str, Any]:
        """The extras that are in the user's units. ``noise_std`` is the one given, if any."""
        variance = like(fit.variances * (1 - determined) * (self.scale / nonzero(self.norms)).square(), fit.x)
        intercept = torch.zeros_like(coefficients[..., :1])
        if self.level is not None and self.centre is not None:
            intercept = self.level - coefficients @ self.centre.mT
        learned = fit.noise.sqrt() * self.scale * (self.y != 0).flatten(-2).any(-1, keepdim=True)
        return {
            "variance": variance.unsqueeze(-2).expand_as(fit.x) if self.snapshots else variance,
            "support": fit.variances > 0,
            "noise_std": like(learned if noise_std is None else noise_std.expand_as(learned), fit.x).squeeze(-1),
            "intercept": self.shaped(intercept).squeeze(-1),
        }

    def refit(self, variances: Tensor, noise: Tensor) -> tuple[Tensor, Moments, Tensor]:
        """Return the posterior mean ``[..., L, N]``, its moments, and the log evidence in the user's units."""
        u, Q, S, log_det = marginal(self.A.matrix, self.y, variances, noise, with_s=True, snapshots=True)
        assert S is not None
        mean = variances.unsqueeze(-2) * Q
        moments = Moments(abs2(mean).mean(-2), (variances * S).clamp(max=1), noise.square() * energy(u).mean(-2))
        log_det = log_det - self.empty * noise.log()
        return mean, moments, -self.rho * (log_det + self.constant + (self.y.conj() * u).real.sum(-1, True).mean(-2))

    def next_variances(self, variances: Tensor, moments: Moments, k: Tensor, rate: Tensor, update: str) -> Tensor:
        """Solve ``rate g^2 + c g = top``. Every ``inertia`` has the same fixed points: rho is EM, zero MacKay."""
        pull = torch.where(k >= 0, k, 0)
        # Without inertia, a prior that pulls to zero collapses the weak coefficients before the strong ones settle.
        weight = self.rho if update == "em" else 0.0 if update == "mackay" else pull.clamp(max=self.rho)
        inertia = weight * (1 - moments.determined)
        push = 0.0 if update == "em" else pull - k
        top = self.rho * moments.power + (inertia + push) * variances
        c = self.rho * moments.determined + k + inertia + push
        return 2 * top / nonzero(c + safe_sqrt(c.square() + 4 * rate * top))


def _centred(A: Dense, intercept: bool) -> tuple[Dense, Tensor, Tensor | None]:
    def lengths(columns: Tensor) -> Tensor:
        return torch.linalg.vector_norm(columns, dim=-2, keepdim=True)

    matrix, centre = widened(A.matrix), None
    if intercept:
        centre, before = matrix.mean(-2, keepdim=True), lengths(matrix)
        matrix = matrix - centre
        matrix = matrix * (lengths(matrix) > 4 * eps(A.matrix) * before)  # a constant column leaves only rounding
    return around(matrix, is_lasting(A)), lengths(matrix).squeeze(-2), centre
