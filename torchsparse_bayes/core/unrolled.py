"""A solver's step, run a fixed number of times with parameters of its own in each layer."""

import copy
import math
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

from ..base.checks import check_choice, check_count, check_shape, require
from ..base.part import Part, device_of
from ..base.tensors import like
from ..operators import Operator
from ..operators.base import as_map
from .algorithm import Algorithm
from .bound import Bound
from .call import call
from .layer import GROUPS, Knob, Layer, Plan
from .problem import Problem
from .solution import Solution

DEFAULT_LEARN = ("threshold", "step")
_MOST_LAYERS = 100_000
# The most numbers that a net may learn. `load` lowers it to what its file holds.
MOST_NUMBERS = ContextVar("most numbers", default=2**31)


def make_plan(
    n_layers: int, learn: Sequence[str], tied: bool, init: Any, A: Any, signal_shape: Any, checkpoint: bool
) -> Plan:
    """Check the arguments of ``unroll``."""
    require(learn is not None, "learn", learn, f"a list of names, such as {list(DEFAULT_LEARN)}")
    learn = (learn,) if isinstance(learn, str) else tuple(learn)
    check_choice("init", init, ("auto", "exact"))
    shape, is_complex = None, False
    if A is not None:
        A = as_map(A, "A", False)
        shape = tuple(A.shape[-2:])
        is_complex = any(dtype.is_complex for dtype in (A.promoted_dtypes() if isinstance(A, Operator) else [A.dtype]))
    if signal_shape is not None:
        signal_shape = check_shape("signal_shape", signal_shape)
        if shape is not None:
            require(math.prod(signal_shape) == shape[1], "signal_shape", signal_shape, f"of A's {shape[1]} columns")
    return Plan(
        check_count("n_layers", n_layers), learn, bool(tied), init, shape, signal_shape, is_complex, bool(checkpoint)
    )


class Unrolled(Part):
    """The net that ``solver.unroll(n_layers)`` returns. It is called as the solver is: y ``[..., M]`` to ``[..., N]``.

    Its parameters are bounded multipliers of the solver's values, so a call can still override those values.

    >>> import torch, torchsparse_bayes as tsb
    >>> net = tsb.Lasso(0.1).unroll(4)
    >>> net(torch.ones(5, 3), torch.eye(3)).sum().backward()
    >>> net.layer_values()["threshold"]
    tensor([1., 1., 1., 1.])
    """

    def __init__(self, solver: Algorithm, plan: Plan) -> None:
        super().__init__()
        require(0 < plan.n_layers <= _MOST_LAYERS, "n_layers", plan.n_layers, f"between 1 and {_MOST_LAYERS}")
        self.solver, self.plan = solver, plan
        self.knobs = {name: knob for name, knob in solver.knobs(plan).items() if sum(knob.skip) < plan.n_layers}
        offered = {knob.group for knob in solver.knobs(plan).values()}
        offered |= {"prior"} if "prior_per_coefficient" in offered else set()
        for group in plan.learn:
            check_choice("Each name in learn", group, [*GROUPS, *sorted(offered - set(GROUPS))])
            if group not in offered and plan.learn != DEFAULT_LEARN:
                raise ValueError(f"{type(solver).__name__} has nothing to learn under {group!r}; drop it from learn.")
        learned = [knob for knob in self.knobs.values() if knob.group in plan.learn]
        size = sum(math.prod(k.shape) * (1 if k.shared or plan.tied else plan.n_layers - sum(k.skip)) for k in learned)
        require(size <= MOST_NUMBERS.get(), "The count of learned numbers", size, f"at most {MOST_NUMBERS.get()}")
        device = device_of(solver)
        for name, knob in self.knobs.items():
            count = 1 if knob.shared else plan.n_layers - sum(knob.skip)
            # Saved beside the parameters, so that a trained net outlives a change of defaults.
            initial = torch.tensor(knob.initial, device=device).expand(count).clone()
            self.register_buffer(f"initial_{name}", initial)
            if knob.group in plan.learn:
                raw = torch.zeros(1 if plan.tied else count, *knob.shape, device=device)
                self.register_parameter(f"raw_{name}", nn.Parameter(raw))

    @property
    def n_layers(self) -> int:
        return self.plan.n_layers

    def forward(self, y: Any, A: Any, **keywords: Any) -> Tensor:
        """Return x. It takes the keywords of :meth:`solve`."""
        return self._solve(y, A, True, keywords)

    def solve(self, y: Any, A: Any, **keywords: Any) -> Solution:
        """As :meth:`Solver.solve`, except that the net always backpropagates through all its layers."""
        return self._solve(y, A, False, keywords)

    def _solve(self, y: Any, A: Any, brief: bool, keywords: dict[str, Any]) -> Any:
        for name, allowed in (("max_iter", (self.n_layers,)), ("tol", (0,)), ("gradient", ("auto", "backprop"))):
            if name in keywords and keywords[name] not in allowed:
                raise ValueError(
                    f"A net always runs its {self.n_layers} layers; {name}={keywords[name]!r} cannot apply."
                )
        if keywords.get("backend") == "compiled":
            raise ValueError("backend='compiled' is for the fixed solver; a net takes 'auto', 'torch' or 'triton'.")
        return call(self.solver, y, A, brief, (self.plan, self._layers, self.training), **keywords)

    def bind(self, A: Any) -> Bound:
        """Return a module that takes y alone. ``A`` may be an ``nn.Parameter``, and is then trained with it."""
        return Bound(self, A)

    def layer_values(self) -> dict[str, Tensor]:
        """Return each learnable value by name: one row per layer, or a single row if the layers share it.

        They act on the solver's own values, which training leaves as they were. Most are multipliers. Those of a prior,
        such as ``prior_prob``, are added to a probability's log odds, to the logarithm of a positive value, or to a
        mean in units of the prior's standard deviation.
        """
        return {name: self.knob_values(name, knob).detach() for name, knob in self.knobs.items()}

    def learned_prior(self) -> Any:
        """Return the solver's prior as training has moved it: a new prior, to inspect, sample or give to a solver.

        For ``MAPMM`` it returns the list of components and the prior on the states.
        """
        layer, solver = (
            Layer(values={k: v[0] for k, v in self.layer_values().items() if self.knobs[k].shared}),
            self.solver,
        )

        def moved(prior: Any, prefix: str) -> Any:
            twin = copy.deepcopy(prior)
            shifted = layer.prior(twin, next(self.buffers()), prefix)
            for name in twin.declared if shifted is not twin else ():
                setattr(twin, name, getattr(shifted, name))
            return twin

        if isinstance(components := getattr(solver, "components", None), nn.ModuleList):
            return [moved(prior, f"component{k}") for k, prior in enumerate(components)], moved(solver.states, "states")
        if getattr(solver, "prior", None) is None:
            raise ValueError(
                f"This net's {type(solver).__name__} holds no prior. Unroll one that was given a prior, with 'prior' "
                "in learn; CCM() fits one to each problem, which is its Solution's prior."
            )
        return moved(solver.prior, "prior")

    def knob_values(self, name: str, knob: Knob, reference: Tensor | None = None) -> Tensor:
        """One entry of ``layer_values``, with its gradient."""
        initial, raw = getattr(self, f"initial_{name}"), getattr(self, f"raw_{name}", None)
        reference = initial if reference is None else reference
        initial = like(initial, reference).reshape(-1, *[1] * len(knob.shape))
        if raw is None:
            return initial.expand(-1, *knob.shape)
        bound = math.log(knob.limit) if knob.kind == "scale" else knob.limit
        change = bound * torch.tanh(like(raw, reference) / bound)
        return initial * change.exp() if knob.kind == "scale" else initial + change

    def _layers(self, problem: Problem) -> list[Layer]:
        self._check_fits(problem)
        values: list[dict[str, Tensor]] = [{} for _ in range(self.n_layers)]
        for name, knob in self.knobs.items():
            rows = self.knob_values(name, knob, problem.y).unbind()
            for row, index in enumerate(range(knob.skip[0], self.n_layers - knob.skip[1])):
                values[index][name] = rows[0 if knob.shared else row]
        return [Layer(index, layer) for index, layer in enumerate(values)]

    def _check_fits(self, problem: Problem) -> None:
        plan, shape = self.plan, tuple(problem.A.shape[-2:])
        for name in self.knobs:
            device = getattr(self, f"initial_{name}").device
            if device != problem.y.device:
                raise ValueError(f"y is on {problem.y.device} but the net is on {device}; move it with .to(device).")
        tied_to_A = "matrices" in plan.learn and not self.solver.matrices_fit_any_A
        if tied_to_A and (shape != plan.matrix_shape or plan.is_complex > problem.y.is_complex()):
            kind = "complex " if plan.is_complex else ""
            raise ValueError(f"The net learned {kind}matrices of shape {plan.matrix_shape}, but A has shape {shape}.")
        if "prior_per_coefficient" in plan.learn and shape[1] != plan.n_coefficients("prior_per_coefficient"):
            raise ValueError(
                f"The net learned a prior for {plan.n_coefficients('prior_per_coefficient')} coefficients, "
                f"but A has {shape[1]} columns."
            )

    def extra_repr(self) -> str:
        return f"n_layers={self.n_layers}, learn={self.plan.learn}, tied={self.plan.tied}, init={self.plan.init!r}"
