"""The MAP-MM solver."""

from collections.abc import Sequence
from typing import Any, Literal, Unpack

import torch
from torch import Tensor, nn

from ...base.checks import check_choice, check_type, require
from ...base.tensors import Value, energy, like, nonzero, norm, real_dtype
from ...core import Knob, Layer, Options, Plan, Problem, Solver, Stage, Stages, attach, matrix_knobs, prior_knobs
from ...operators.base import holds_matrix
from ...priors import Gaussian, Laplace, PointMass, Prior
from ...states import StatePrior
from ...states.costs import best, lowered, take
from . import conjugate, linear, starts
from .model import Component, Model, working_operator
from .refit import Labelled, gradient_step, refit, unlabelled


class MAPMM(Solver):
    """Find the most probable x and hidden states s, when each state has its own prior and the states have structure.

    It lowers ``J = -log p(y | x) - sum_i log components[s_i](x_i) + states.cost(s)`` by majorisation: a gradient
    step, the exact best states for it, and a refit of x. J never rises, and the answer is a local minimum. y is
    ``[..., M]`` and x ``[..., N]``, real or complex; A may be matrix-free. The measure is one while any state changes,
    and then the change of x relative to ``|y|``. Extra: ``states`` ``[..., N]``. Gradients hold the states fixed.

    Args:
        components: One ``Gaussian``, ``Laplace`` or ``PointMass`` per state. With a point mass, the cost of a non-zero
            depends on the units of x.
        states: The prior on the states, from ``tsb.states``.
        noise_std: A number or ``[..., 1]``. The Gaussian loss needs it.
        loss: "gaussian", or "logistic" for labels y of -1 and 1.
        start: Used when there is no ``x0``. "message" is approximate message passing, the most accurate for a random
            A; "continuation" lowers the noise level step by step; "convex" begins at an l1 estimate; "zero" gets stuck
            unless the components are similar. "auto" runs the starts that suit the model and keeps the lowest J for
            each problem; with ``tol=0`` it runs only the first. A start's steps are counted in ``total_iter`` but not
            in ``n_iter``.

    ``unroll`` with ``init="auto"`` begins at zero, and has soft states, no refit, unit steps on unit columns and a
    noise level that follows the residual. It learns that level, a bias per state and a temperature ("threshold"), and
    the "step"; on request "prior", "prior_per_coefficient", "coupling" and "matrices". With ``init="exact"`` the
    states are hard, and pass the soft states' gradient in training.

    >>> import torch, torchsparse_bayes as tsb
    >>> runs = tsb.states.Chain([[0.98, 0.02], [0.1, 0.9]], [0.9, 0.1])
    >>> solver = tsb.MAPMM([tsb.priors.PointMass(), tsb.priors.Gaussian(0.0, 1.0)], runs, noise_std=0.01)
    >>> A, x = torch.randn(30, 100, generator=torch.Generator().manual_seed(0)), torch.zeros(100)
    >>> x[40:48] = 1
    >>> solver.solve(A @ x, A).states.nonzero().flatten()
    tensor([40, 41, 42, 43, 44, 45, 46, 47])
    """

    noise_std: Tensor | None
    default_max_iter = 200
    default_tol = (1e-5, 1e-9)

    def __init__(
        self,
        components: Sequence[Prior],
        states: StatePrior,
        *,
        noise_std: Value | None = None,
        loss: Literal["gaussian", "logistic"] = "gaussian",
        start: Literal["auto", "zero", "convex", "continuation", "message"] = "auto",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        _check_components(components)
        check_choice("loss", loss, ("gaussian", "logistic"))
        check_choice("start", start, starts.STARTS)
        self.components, self.states, self.loss, self.start_from = nn.ModuleList(components), states, loss, start
        self.declare("noise_std", noise_std, "positive", per="problem")
        self.check_parts()

    @property
    def gaussian_loss(self) -> bool:  # type: ignore[override]
        return self.loss == "gaussian"

    def config(self) -> dict[str, Any]:
        return super().config() | {"start": self.start_from}

    def check_parts(self) -> None:
        _check_components(self._priors())
        check_type("states", self.states, StatePrior, "tsb.states.Bernoulli(0.1)")
        count = self.states.n_states
        require(len(self.components) == count, "components", len(self.components), f"{count} priors, one per state")
        if self.loss == "logistic" and self.noise_std is not None:
            raise ValueError("The logistic loss has no noise_std; leave it out.")
        if self.start_from == "message" and (self.loss == "logistic" or not self.states.defines("soft")):
            raise ValueError("start='message' needs the Gaussian loss and soft states; use start='continuation'.")

    def check(self, problem: Problem) -> None:
        if self.loss == "gaussian":
            require(self.noise_std is not None, "noise_std", None, "given for the Gaussian loss")
        elif problem.y.is_complex():
            raise ValueError("The logistic loss takes real features and labels, but this problem is complex.")
        elif problem.validate:
            require(problem.y.abs() == 1, "y", problem.y, "-1 or 1 for the logistic loss (pass 2 * labels - 1)")

    def start(self, problem: Problem) -> Labelled:
        return unlabelled(problem, problem.initial())

    def step(self, problem: Problem, state: Labelled, layer: Layer) -> Labelled:
        model = self.model(problem, layer)
        r, noise = model.residual(state.x), model.noise
        follows = _is_soft(problem) and not model.logistic
        power = nonzero(model.column_powers()) if follows else model.curvature()
        noise = torch.maximum(energy(r) / r.shape[-1], noise) if follows else noise
        z = state.x + layer.step * layer.adjoint(model.A, r) / power
        level = layer.threshold * noise / power
        costs = model.surprises(z, level) if _is_soft(problem) else model.costs(z, level)
        if "bias" in layer.values:
            costs = costs + nn.functional.pad(layer.values["bias"], (1, 0))
        if _is_soft(problem):
            marginals = model.prior.soft(costs, layer.get("temperature"))
            return state.replace(x=model.shrink(z, level, marginals.unbind(-1)), states=best(-marginals))
        states = _choose(model, costs.detach(), state.states)
        weights = model.weights(states)
        if self.run_mode.surrogates:
            marginals = model.prior.soft(costs, layer.get("temperature"))
            weights = [hard + soft - soft.detach() for hard, soft in zip(weights, marginals.unbind(-1), strict=True)]
        age = state.age * (states == state.states).all(-1, keepdim=True)
        moved = state.replace(x=model.shrink(z, level, weights), states=states, age=age)
        return refit(model, moved, weights)

    def measure(self, problem: Problem, state: Labelled, previous: Labelled) -> Tensor:
        move = norm((state.x - previous.x) * self.model(problem).column_powers().sqrt()) / problem.y_norm
        changed = (state.states != previous.states).any(-1, keepdim=True)
        return torch.maximum(torch.maximum(move, state.slack), changed)

    def objective(self, problem: Problem, state: Labelled) -> Tensor:
        model = self.model(problem)
        prior = model.prior.cost(state.states, real_dtype(problem.y.dtype))
        return model.value(state.x, model.weights(state.states)).squeeze(-1) + prior

    def extras(self, problem: Problem, state: Labelled) -> dict[str, Tensor]:
        return {"states": state.states}

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        if not self.states.defines("soft"):
            raise NotImplementedError(
                f"MAPMM does not unroll with {type(self.states).__name__}, which has no soft states; the nearest "
                "priors that do are Ising, Chain and Tree."
            )
        knobs = {
            "threshold": Knob("threshold", limit=100.0),
            "bias": Knob("threshold", 0.0, "shift", 30.0, (self.states.n_states - 1,)),
            "temperature": Knob("threshold", limit=30.0),
            "step": Knob("step", limit=4.0),
            **matrix_knobs(plan),
        }
        for k, prior in enumerate(self._priors()):
            knobs |= prior_knobs(prior, plan, f"component{k}")
        for name, group in self.states.learned_by.items():
            shape = (self.states.n_states,) * self.states.declared[name].event_dims
            if group == "prior" and "prior_per_coefficient" in plan.learn:
                group = "prior_per_coefficient"
                shape = shape if name == "initial" else (plan.n_coefficients(group), *shape)
            if group in plan.learn:
                knobs[f"states_{name}"] = Knob(group, 0.0, "shift", 8.0, shape, shared=True)
        return knobs

    def differentiate(self, problem: Problem, state: Labelled) -> Labelled:
        model = self.model(problem)
        weights = model.weights(state.states)
        if not model.is_quadratic:
            curvature = model.curvature().detach()  # the solution does not depend on the step
            return attach(lambda z: z.replace(x=gradient_step(model, z.x, weights, curvature)), state, problem)
        dense = holds_matrix(model.A)
        x = linear.solve_dense(model, weights) if dense else conjugate.attach_dual(model, weights, state.dual)
        return state.replace(x=state.x + (x - x.detach()))

    def _priors(self) -> list[Any]:
        return list(self.components._modules.values())

    def model(self, problem: Problem, layer: Layer | None = None) -> Model:
        y, layer, logistic = problem.y, layer or Layer(), self.loss == "logistic"
        priors = [layer.prior(prior, y, f"component{k}") for k, prior in enumerate(self._priors())]
        states = layer.prior(self.states, y, "states")
        noise = like(4.0, y) if self.noise_std is None else self.noise_std.square()
        return Model(
            problem, working_operator(problem.A), [Component.of(p, y) for p in priors], states, noise, logistic
        )

    def stages(self, problem: Problem) -> Stages:
        if _is_soft(problem) or problem.x0 is not None or self.start_from == "zero":
            return (yield Stage())
        model = self.model(problem)
        first, *others = starts.suited(model) if self.start_from == "auto" else (self.start_from,)
        origin = starts.after(model, first, (yield starts.stage(model, first)))
        if problem.plain or not others:
            return (yield Stage(state=origin))
        run = yield Stage(state=origin, trial=True)
        for name in others:
            other = starts.after(model, name, (yield starts.stage(model, name)))
            rival = yield Stage("restart", state=other, trial=True)
            lower = self.objective(problem, rival.state) < self.objective(problem, run.state).nan_to_num(torch.inf)
            run, origin = rival.keep_where(lower, run), other.keep_where(lower, origin)
        return (yield Stage(state=origin)) if problem.history or problem.iterates else run


def _check_components(components: Any) -> None:
    listed = isinstance(components, (Sequence, nn.ModuleList))
    if not listed or not all(isinstance(prior, (Gaussian, Laplace, PointMass)) for prior in components):
        raise TypeError(f"components must list a Gaussian, Laplace or PointMass per state; got {components!r}.")


def _is_soft(problem: Problem) -> bool:
    return problem.plan is not None and problem.plan.init == "auto"


def _choose(model: Model, costs: Tensor, previous: Tensor) -> Tensor:
    """The best states. A minimiser that iterates may fall short, so its answer must beat the previous states."""
    states = model.prior.minimise(costs)
    if model.prior.is_exact:
        return states
    costs, known = lowered(costs), previous.clamp(min=0)
    new, old = (take(costs, s).sum(-1) + model.prior.cost(s, costs.dtype) for s in (states, known))
    return torch.where((old < new).unsqueeze(-1) & (previous >= 0), known, states)
