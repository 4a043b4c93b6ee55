"""Sparse Bayesian learning that updates every variance at once."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Literal, Unpack

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...base.checks import check_choice, readable, require
from ...base.tensors import Value, like, nonzero
from ...core import Knob, Layer, Options, Plan, Problem
from ...operators.base import holds_matrix
from ...priors import BesselK, ThreeLayer
from . import products
from .base import SparseBayes
from .model import Fit, Model, Moments

_PRUNE_BELOW = 1e-2  # a variance over the noise's
_TINY = 1e-15  # a variance in the model's units, where y has energy one


@dataclass(frozen=True)
class Refitted(Fit):
    power: Tensor  # the fields of Moments
    determined: Tensor
    misfit: Tensor
    change: Tensor  # [..., 1], the measure


class EMSBL(SparseBayes):
    """Sparse Bayesian learning by expectation maximisation: each step updates every variance, then refits.

    It has the objective, arguments, shapes and extras of :class:`FastSBL`, which is much faster on a CPU. This form
    is smooth, so it is the one to unroll. A step factorises a matrix of side ``min(M, N)``. Variances that fall far
    below the noise are pruned. The measure is the largest squared change of a variance, relative to that variance plus
    the noise's.

    An operator that is too large to build is solved with products only, by conjugate gradients. There is then no
    search and no gradient, ``variance`` is an estimate, and the measure is the squared relative move of x.

    Args:
        update: "em", or "fixed_point", which has the same fixed points and takes fewer steps. It is MacKay's update
            for the noise, and for the variances at concentration 1; a lower concentration blends that with EM's.

    ``unroll`` learns in each layer the concentration and any rate that is not zero ("threshold") and a multiplier of
    the noise ("step"); on request, a variance for each coefficient ("prior_per_coefficient") and an average over
    neighbours in ``signal_shape`` ("coupling"), or over all coefficients with a weight for each pair ("matrices").
    "prior" instead gates each variance by the odds that its coefficient is not zero, as a spike and slab would.
    ``init="auto"`` takes fixed-point updates and prunes in the last layer only. No net prunes in training mode.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.EMSBL(noise_std=0.1)(torch.tensor([3.0, 0.1]), torch.eye(2)).round(decimals=2)
    tensor([2.9900, 0.0000])
    """

    default_tol = (1e-6, 1e-6)
    falls_back_on_products = True

    def __init__(
        self,
        prior: BesselK | ThreeLayer | None = None,
        *,
        noise_std: Value | None = None,
        fit_intercept: bool = False,
        shared_support: bool = False,
        update: Literal["em", "fixed_point"] = "em",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(
            prior, noise_std=noise_std, fit_intercept=fit_intercept, shared_support=shared_support, **options
        )
        check_choice("update", update, ("em", "fixed_point"))
        self.update = update

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not holds_matrix(problem.A):
            products.check(self, problem)
        if problem.plan is not None and "coupling" in problem.plan.learn:
            n = problem.plan.n_coefficients("coupling")
            require(problem.A.shape[-1] == n, "A", list(problem.A.shape), f"of {n} columns, the net's signal_shape")

    def model(self, problem: Problem) -> Model:
        return super().model(problem) if holds_matrix(problem.A) else products.model_of(self, problem)

    def extras(self, problem: Problem, state: Any) -> dict[str, Any]:
        return super().extras(problem, state) if holds_matrix(problem.A) else products.extras(self, problem, state)

    def start(self, problem: Problem) -> Fit:
        model = self.model(problem)
        noise, live = model.first_noise(0.01), (model.norms > 0) * torch.ones_like(model.scale)
        # A variance of zero never moves, so a warm start leaves every column a little.
        even = live / nonzero(live.sum(-1, keepdim=True))
        variances = even if problem.x0 is None else model.power_of(problem.x0) + live * noise
        variances = variances * (model.y != 0).flatten(-2).any(-1, keepdim=True)
        return Fit(problem.initial(), variances, noise)

    def step(self, problem: Problem, state: Fit, layer: Layer) -> Fit:
        if not holds_matrix(problem.A):
            return products.step(self, problem, state, layer.index)
        model, plan, old = self.model(problem), problem.plan, state.variances
        profile = layer.values.get("variance")
        if isinstance(state, Refitted):
            moments = Moments(state.power, state.determined, state.misfit)
        else:  # the first fit is made here, where a net's variances are at hand
            old = old if profile is None or problem.x0 is not None else old * profile / profile.mean()
            moments = model.refit(old, state.noise)[1]

        k, update, prunes = 1 - model.concentration, self.update, not self.run_mode.surrogates
        if plan is not None and plan.init == "auto":
            update = "fixed_point"
            prunes = prunes and layer.index == plan.n_layers - 1
        k = k + (layer.threshold - 1) * (model.rho + k)
        new = model.next_variances(old, moments, k, model.rate.at(old, model.concentration) * layer.get("rate"), update)
        if "odds" in layer.values:
            # What the other columns leave of y along this one, squared and over its variance.
            score = moments.power / (moments.determined * (1 - moments.determined) * old).clamp(min=_TINY)
            new = new * (layer.values["odds"] + layer.get("sharpness") * model.rho * score).sigmoid()
        if plan is not None and plan.signal_shape is not None and "coupling" in layer.values:
            unit = 1.0 if profile is None else profile
            new = (model.norms > 0) * unit * _pooled(new / unit, layer.values["coupling"], plan.signal_shape)
        if plan is not None and "mixing" in layer.values:
            unit = 1.0 if profile is None else profile
            new = (model.norms > 0) * unit * _mixed(new / unit, layer.values["mixing"], layer.get("reach"), plan)
        new = new * layer.get("gain")

        noise = self._next_noise(model, state.noise, moments, update) * layer.step
        if prunes:
            # A wide A starts every variance low, so a column that the evidence favours is given more time.
            spread = (model.degrees / nonzero((model.norms > 0).sum(-1, keepdim=True))).clamp(max=1)
            spread = torch.where(moments.power > old * moments.determined, spread, 1)
            new = new * ~((new < _PRUNE_BELOW * spread * noise) & (new < old) & (model.concentration <= 1))
        change = torch.maximum(((new - old).abs() / (new + noise)).amax(-1, True), (state.noise / noise - 1).abs())
        mean, moments, _ = model.refit(new, noise)
        return Refitted(model.answer(mean), new, noise, *moments, change.detach().clamp(max=1e6).square())

    @staticmethod
    def _next_noise(model: Model, noise: Tensor, moments: Moments, update: str) -> Tensor:
        if model.noise is not None:
            return model.noise
        if update != "em":
            return model.next_noise(moments.misfit, moments.determined)
        expected = moments.misfit + noise * moments.determined.sum(-1, keepdim=True)
        return (expected / model.degrees).clamp(min=model.least_noise)

    def measure(self, problem: Problem, state: Refitted, previous: Fit) -> Tensor:
        return like(state.change, problem.y)

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        knobs = {"threshold": Knob("threshold", limit=10.0), "step": Knob("step", limit=1e3)}
        rate = self.prior.variance_rate(torch.ones(())).top
        if rate is None or not readable(rate) or rate.any():
            knobs["rate"] = Knob("threshold")
        if "prior" in plan.learn and "prior_per_coefficient" not in plan.learn:
            require(plan.init == "auto", "init", plan.init, "'auto' for learn='prior', whose gate EM does not have")
            knobs["odds"] = Knob("prior", 2.0, "shift", 20.0)
            knobs["sharpness"] = Knob("prior", limit=30.0)
        if "prior_per_coefficient" in plan.learn:
            shape = (plan.n_coefficients("prior_per_coefficient"),)
            knobs["variance"] = Knob("prior_per_coefficient", limit=1e6, shape=shape, shared=True)
            knobs["gain"] = Knob("prior_per_coefficient", limit=100.0, shape=shape)
        if "coupling" in plan.learn:
            if plan.signal_shape is None:
                raise ValueError("learn='coupling' needs to know the neighbours: pass signal_shape= to unroll.")
            shape = (3 ** len(plan.signal_shape),)
            exact = Knob("coupling", 0.0, "shift", 20.0, shape)
            knobs["coupling"] = exact if plan.init == "exact" else Knob("coupling", 0.3, shape=shape)
        if "matrices" in plan.learn:
            if plan.matrix_shape is None or plan.init == "exact":
                raise ValueError("learn='matrices' needs init='auto' and the matrix's shape: pass A= to unroll.")
            knobs["mixing"] = Knob("matrices", shape=(plan.matrix_shape[-1],) * 2)
            knobs["reach"] = Knob("matrices", limit=10.0)
        return knobs


def _mixed(values: Tensor, factors: Tensor, reach: Tensor | float, plan: Plan) -> Tensor:
    """Average the entries at weights that fall with their distance in the signal, times a factor for each pair."""
    n = values.shape[-1]
    axes = [torch.arange(size, device=values.device) for size in plan.signal_shape or (n,)]
    places = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).reshape(n, -1)
    squares = (places[:, None] - places).square().sum(-1).to(factors.dtype)
    weights = (factors * ((-squares / 2).clamp(min=-30).exp() + 0.5 / n) ** (1 / reach)).to(values.dtype)
    return values @ weights.mT / weights.sum(-1)


def _pooled(values: Tensor, weights: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Average each entry, at weight one, with its neighbours. The weight at the centre goes to the overall mean."""
    weights = torch.where(weights < 0, -weights, weights)  # unlike abs, this has a gradient at zero
    grid, margin, centre = values.unflatten(-1, shape), (1, 1) * len(shape), len(weights) // 2
    padded, inside = pad(grid, margin), pad(values.new_ones(shape), margin)
    total, count = values + weights[centre] * values.mean(-1, keepdim=True), 1 + weights[centre]
    for place, corner in enumerate(itertools.product(range(3), repeat=len(shape))):
        if place != centre:
            window: Any = (..., *(slice(first, first + size) for first, size in zip(corner, shape, strict=True)))
            total = total + weights[place] * padded[window].flatten(-len(shape))
            count = count + weights[place] * inside[window].reshape(math.prod(shape))
    return total / count
