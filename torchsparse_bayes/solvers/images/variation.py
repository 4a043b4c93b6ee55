"""Total variation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Unpack

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...base.tensors import Value, abs2, energy, eps, inner, nonzero, norm, safe_sqrt
from ...core import Knob, Layer, Options, Plan, Problem, State, attach
from ...operators.base import ridge_by_steps
from ...operators.structure import has_exact_ridge
from .base import CG_STEPS, ImageSolver

_STRIDE = 0.035  # of the image's contrast, which the penalty moves a pixel by in a step
_RELAXATION = 1.8


@dataclass(frozen=True)
class Saddle(State):
    dual: Tensor  # [..., 2, N], at most lam long at each pixel
    ahead: Tensor  # the over-relaxed image and dual, from which the next step starts
    dual_ahead: Tensor
    contrast: Tensor  # [..., 1], the deviation of a pixel as y shows it


class TotalVariation(ImageSolver):
    """Minimise ``|y - A x|^2 / 2 + lam TV(x)`` over grey images, by Chambolle and Pock's primal-dual steps.

    TV is isotropic with free edges: the sum over pixels of the length of their two forward differences, of which those
    that leave the image are zero. y is ``[..., M]`` and x ``[..., height * width]``. It needs only products with A.
    The measure is the larger of the two optimality residuals, each relative to the penalty's own term. Unrolled, each
    layer learns its weight ("threshold") and its two step lengths ("step").

    Args:
        lam: The weight: a number, ``[B, 1]`` per problem or ``[N]`` per pixel.
        signal_shape: The height and the width, one of which may be -1. A call can give it too. None takes A's.
        real: Whether the image is real even if y and A are complex. The answer is then a real tensor.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.TotalVariation(0.5, (1, 4))(torch.tensor([0.0, 0.0, 3.0, 3.0]), torch.eye(4)).round(decimals=2)
    tensor([0.2500, 0.2500, 2.7500, 2.7500])
    """

    lam: Tensor
    default_max_iter = 10_000
    default_tol = (1e-3, 1e-4)
    measure_every = 10

    def __init__(
        self, lam: Value, signal_shape: Sequence[int] | None = None, *, real: bool = True, **options: Unpack[Options]
    ) -> None:
        super().__init__(signal_shape, real, **options)
        self.declare("lam", lam, "nonnegative", required=True)

    def start(self, problem: Problem) -> Saddle:
        seen = self.measured(problem)
        flat = seen.flat_fit()
        x = self.first_image(problem, flat)
        dual = torch.stack([torch.zeros_like(x)] * 2, -2)
        return Saddle(x, dual, x, dual, safe_sqrt(seen.misfit(flat) / seen.trace))

    def step(self, problem: Problem, state: Saddle, layer: Layer) -> Saddle:
        seen, shape, lam = self.measured(problem), self.image_shape(problem), self.lam * layer.threshold
        # The inverse of the primal step, which balances the image's size against the dual's.
        ridge = (self.lam * torch.ones_like(state.x.real)).mean(-1, keepdim=True) / (_STRIDE * nonzero(state.contrast))
        ridge = ridge.clamp(1e-4 * seen.top, 20 * seen.top) / layer.step

        pull = _gathered(state.dual_ahead, shape) / ridge
        if has_exact_ridge(seen.A):
            guess = state.ahead - pull
            x = guess + seen.A.ridge_solve(seen.residual(guess), ridge)
        else:  # solving for the move leaves the minimiser a fixed point, however few the steps
            x = state.ahead + ridge_by_steps(seen.A, seen.residual(state.ahead), ridge, CG_STEPS, -pull)
        rate = (ridge * (layer.get("dual_step") / 8)).unsqueeze(-1)
        dual = state.dual_ahead + rate * _differences(2 * x - state.ahead, shape)
        length = _lengths(dual)
        dual = dual * torch.where(length > lam, lam / nonzero(length), 1).unsqueeze(-2)
        ahead, dual_ahead = state.ahead.lerp(x, _RELAXATION), state.dual_ahead.lerp(dual, _RELAXATION)
        return Saddle(x, dual, ahead, dual_ahead, state.contrast)

    def measure(self, problem: Problem, state: Saddle, previous: Saddle) -> Tensor:
        seen, shape = self.measured(problem), self.image_shape(problem)
        differences, lam = _differences(state.x, shape), self.lam * torch.ones_like(state.x.real)
        rounding = 8 * eps(seen.y) / max(problem.reachable_tol, 1e3 * eps(seen.y))
        imbalance = norm(seen.A.adjoint(seen.residual(state.x)) - (pull := _gathered(state.dual, shape)))
        imbalance = imbalance / (norm(pull) + rounding * seen.top.sqrt() * problem.y_norm)
        penalty = (lam * _lengths(differences)).sum(-1, keepdim=True)
        slack = (penalty - inner(state.dual.flatten(-2), differences.flatten(-2))).abs()
        # Where the answer is flat its penalty is zero, and the misfit gives the scale.
        size = penalty + 0.01 * seen.misfit(state.x) + rounding * inner(lam, state.x.abs())
        return torch.maximum(imbalance, slack / nonzero(size))

    def objective(self, problem: Problem, state: Saddle) -> Tensor:
        lengths = _lengths(_differences(state.x, self.image_shape(problem)))
        return energy(self.measured(problem).residual(state.x)) / 2 + (self.lam * lengths).sum(-1, keepdim=True)

    def differentiate(self, problem: Problem, state: Saddle) -> Saddle:
        def update(z: Saddle) -> Saddle:
            return self.step(problem, z.replace(ahead=z.x, dual_ahead=z.dual, contrast=state.contrast), Layer())

        return attach(update, state, problem)

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        # The image feels the dual, and so the weight, one layer later.
        return {
            "threshold": Knob("threshold", limit=100.0, skip=(0, 1)),
            "step": Knob("step", limit=100.0),
            "dual_step": Knob("step", limit=10.0, skip=(0, 1)),
        }


def _differences(x: Tensor, shape: tuple[int, int]) -> Tensor:
    """``[..., 2, N]``: down, and to the right."""
    image = x.unflatten(-1, shape)
    return torch.stack([pad(image.diff(dim=-2), (0, 0, 0, 1)), pad(image.diff(dim=-1), (0, 1))], -3).flatten(-2)


def _gathered(dual: Tensor, shape: tuple[int, int]) -> Tensor:
    """The adjoint of :func:`_differences`."""
    down, right = dual.unflatten(-1, shape).unbind(-3)
    return -(pad(down[..., :-1, :], (0, 0, 1, 1)).diff(dim=-2) + pad(right[..., :-1], (1, 1)).diff(dim=-1)).flatten(-2)


def _lengths(pairs: Tensor) -> Tensor:
    down, right = abs2(pairs).unbind(-2)
    return safe_sqrt(down + right) if pairs.requires_grad else (down + right).sqrt()
