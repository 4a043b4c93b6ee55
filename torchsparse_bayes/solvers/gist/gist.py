"""Algorithm 1 of She, Wang, Li and Wu, "Group iterative spectrum thresholding" (2013)."""

from collections.abc import Generator
from typing import Any, Unpack

from torch import Tensor

from ...base.checks import check_type, readable
from ...base.part import parts_of, rebuild, trusted
from ...base.tensors import Value, like
from ...core import Knob, Layer, Options, Plan, Problem, Run, Stage, Stages, Status, attach
from ...core.problem import hoisted
from ...penalties import Penalty
from ...penalties.base import fixed_prox
from ..precision import finished, relative, residual_scales
from ..uneven import falsely_converged, is_uneven
from .relaxed import Relaxed, Thresholding

_KNOBS = {"lam": "threshold", "ridge": "ridge"}  # the knob that multiplies each of a penalty's values


class GIST(Thresholding):
    """Minimise ``|y - A x|^2 / (2 |A|^2) + penalty(x)`` by thresholding, with ``|A|`` the spectral norm.

    y is ``[..., M]`` and x ``[..., N]``, real or complex; A may be matrix-free. ``L1``, ``Hard`` and ``HardRidge``
    give the paper's rules, and ``Group`` around one thresholds whole groups. For a penalty that is not convex the
    answer is a fixed point that depends on ``x0``; :class:`Screening` gives a good one. The measure is the length of
    the last step, times ``|A| / |y|``. Extra: ``support`` ``[..., N]``. On a CPU a kernel applies the paper's rules.

    Unrolled, "threshold" learns each layer's ``lam`` and ``ridge``, and "step" its gain and relaxation.

    Args:
        penalty: Any penalty with a prox.
        relaxation: The weight of each new gradient step, up to 2. The objective is sure to fall only up to 1.

    >>> import torch, torchsparse_bayes as tsb
    >>> penalty = tsb.penalties.Group(tsb.penalties.HardRidge(1.0, 0.25), [0, 0, 1, 1])
    >>> tsb.GIST(penalty)(torch.tensor([5.0, 0.5, 0.5, 0.5]), torch.eye(4))
    tensor([4.0000, 0.4000, 0.0000, 0.0000])
    """

    def __init__(self, penalty: Penalty, *, relaxation: Value = 1.0, **options: Unpack[Options]) -> None:
        super().__init__(relaxation, **options)
        self.penalty = penalty
        self.check_parts()

    def check_parts(self) -> None:
        check_type("penalty", self.penalty, Penalty, "tsb.penalties.HardRidge(0.1, 0.01)")

    def start(self, problem: Problem) -> Relaxed:
        x = problem.initial()
        return Relaxed(x, x)

    def step(self, problem: Problem, state: Relaxed, layer: Layer) -> Relaxed:
        xi = self.mix(problem, state, layer)
        return Relaxed(self._threshold(problem, xi, layer), xi)

    def _declares(self, name: str) -> bool:
        return any(name in part.declared for part in parts_of(self.penalty))

    def _threshold(self, problem: Problem, v: Tensor, layer: Layer) -> Tensor:
        if not layer.values:
            return hoisted(self, problem, "prox", lambda: fixed_prox(self.penalty, like(1.0, v), v))(v)
        penalty = rebuild(
            self.penalty,
            lambda part: {n: getattr(part, n) * layer.get(knob) for n, knob in _KNOBS.items() if n in part.declared},
        )
        return penalty.prox(v, like(1.0, v) if self._declares("lam") else like(1.0, v) * layer.threshold)

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        move = super().measure(problem, state, previous)
        return relative(problem, move * problem.y_norm, *self._scales(problem, state)) if self.penalty.convex else move

    def _scales(self, problem: Problem, state: Any) -> tuple[Tensor, Tensor]:
        return residual_scales(problem, problem.residual(state.x))

    def stages(self, problem: Problem) -> Stages:
        return self._finishing(problem) if self.penalty.convex and not problem.plain else [Stage()]

    def _finishing(self, problem: Problem) -> Generator[Stage, Run, Run]:
        run = yield from finished(self, problem, (yield Stage()), self._scales)
        if not (readable(run.status) and trusted(self) and is_uneven(problem).any()):
            return run
        weight, penalty = self.tau(problem).square(), self.penalty
        false = falsely_converged(
            problem,
            run,
            lambda v, t: penalty.prox(v, weight * t),
            lambda x: weight[..., 0] * penalty.value(x),
            True,
        )
        return run.replace(status=run.status.masked_fill(false, Status.STALLED))

    def objective(self, problem: Problem, state: Relaxed) -> Tensor:
        return self.misfit(problem, state.x) + self.penalty.value(state.x)

    def differentiate(self, problem: Problem, state: Any) -> Any:
        layer = Layer()
        return attach(
            lambda z: z.replace(x=self._threshold(problem, self.descend(problem, z.x, layer), layer)), state, problem
        )

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        ridge = {"ridge": Knob("threshold")} if self._declares("ridge") else {}
        return {"threshold": Knob("threshold"), **ridge, **super().knobs(plan)}
