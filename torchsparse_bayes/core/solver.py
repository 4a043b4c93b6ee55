"""The base of every solver."""

import copy
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from ..base.part import parts_of
from .algorithm import Algorithm
from .bound import Bound
from .call import call
from .layer import Layer
from .problem import Problem
from .solution import Solution
from .stage import Stage, Stages
from .unrolled import DEFAULT_LEARN, Unrolled, make_plan


class Solver(Algorithm):
    """A solver of y = A x + noise. Subclass it with ``start``, ``step`` and ``measure``.

    ``solver(y, A)`` takes y ``[..., M]`` and A ``[M, N]``, ``[..., M, N]`` or an operator, and returns x ``[..., N]``.
    ``solver.solve(y, A)`` returns a :class:`Solution`. Every solver takes these options, and so does each call.

    Args:
        max_iter: The most steps to take. None means the solver's default.
        tol: A problem stops when its measure, a number without units that each solver defines, is at most this. None
            picks a default for the dtype. Zero runs exactly ``max_iter`` steps, with no restarts.
        validate: Whether to refuse NaN, inf and values out of range. If false, such a problem ends ``NONFINITE``.
        backend: "torch", "compiled" (a CPU kernel), "triton", or "auto", the kernel where there is one. A call that
            records its steps, or backpropagates through them, runs on torch.
        gradient: "implicit" differentiates at the solution and "backprop" through the steps. "auto" is backprop for
            ``tol=0`` and implicit otherwise.

    >>> import torch, torchsparse_bayes as tsb
    >>> class Landweber(tsb.Solver):
    ...     def start(self, problem):
    ...         return tsb.State(problem.initial())
    ...     def step(self, problem, state, layer):
    ...         rate = layer.step / problem.A.norm()[..., None] ** 2
    ...         return tsb.State(state.x + rate * problem.A.adjoint(problem.residual(state.x)))
    ...     def measure(self, problem, state, previous):
    ...         return problem.A(state.x - previous.x).norm(dim=-1, keepdim=True) / problem.y_norm
    ...     def knobs(self, plan):
    ...         return {"step": tsb.Knob("step")}
    >>> Landweber()(torch.tensor([2.0, 3.0]), torch.tensor([[2.0, 0.0], [0.0, 1.0]]))
    tensor([1.0000, 3.0000])
    """

    def forward(self, y: Any, A: Any, **keywords: Any) -> Tensor:
        """Return x. It takes the keywords of :meth:`solve`."""
        return call(self, y, A, True, None, **keywords)

    def solve(
        self,
        y: Any,
        A: Any,
        *,
        x0: Any = None,
        history: bool = False,
        iterates: bool = False,
        progress: bool = False,
        generator: torch.Generator | None = None,
        sample_weight: Any = None,
        **overrides: Any,
    ) -> Solution:
        """Return x and how it was reached.

        Args:
            x0: A warm start ``[..., N]``.
            history: Whether to keep the objective after each step.
            iterates: Whether to keep x after each step.
            progress: Whether to show a progress bar.
            generator: The source of any random numbers.
            sample_weight: ``[..., M]``. A row of weight k counts as k copies of it.
            **overrides: Options and hyperparameters for this call only, including those of the prior or penalty.
        """
        records = {"history": history, "iterates": iterates, "progress": progress}
        return call(
            self, y, A, False, None, x0=x0, generator=generator, sample_weight=sample_weight, **records, **overrides
        )

    def unroll(
        self,
        n_layers: int,
        *,
        learn: Sequence[str] = DEFAULT_LEARN,
        tied: bool = False,
        init: Literal["auto", "exact"] = "auto",
        A: Any = None,
        signal_shape: int | Sequence[int] | None = None,
        checkpoint: bool = False,
    ) -> Unrolled:
        """Return a net that runs ``n_layers`` steps of a copy of this solver, with parameters of their own.

        Args:
            learn: Any of "threshold", "step", "prior", "prior_per_coefficient", "coupling" and "matrices" that the
                solver has, or the group of any other of its knobs.
            tied: Whether the layers share their parameters.
            init: With "exact", the untrained net equals ``n_layers`` steps of this solver. "auto" may change them to a
                form that trains better.
            A: Gives the sizes that "matrices" and "prior_per_coefficient" need. It is not kept.
            signal_shape: The signal's length or shape, for "prior_per_coefficient" and "coupling".
            checkpoint: Whether the backward pass recomputes each layer, which saves memory.
        """
        plan = make_plan(n_layers, learn, tied, init, A, signal_shape, checkpoint)
        # Constants replace the hyperparameters, since only the net's multipliers are sure to stay in range.
        values = [getattr(part, name) for part in parts_of(self) for name in part.declared]
        constants = {id(value): value.detach().clone() for value in values if isinstance(value, Tensor)}
        twin = copy.deepcopy(self, dict(constants))
        for part in parts_of(twin):
            for name in part.declared:
                setattr(part, name, getattr(part, name))
        return Unrolled(twin, plan)

    def bind(self, A: Any) -> Bound:
        """Return a module that takes y alone. ``A`` may be an ``nn.Parameter``, and is then trained with it."""
        return Bound(self, A)


class DirectSolver(Solver):
    """A solver whose answer is a formula: ``start`` gives it, and there is nothing to iterate."""

    is_direct = True

    def stages(self, problem: Problem) -> Stages:
        return [Stage(tol=1.0, max_iter=1)]

    def step(self, problem: Problem, state: Any, layer: Layer) -> Any:
        return state

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        return torch.zeros_like(problem.y_norm)

    def differentiate(self, problem: Problem, state: Any) -> Any:
        return self.start(problem)
