"""Algorithm 1 of She, Wang, Li and Wu, "Group iterative spectrum thresholding" (2013)."""

from typing import Any, Unpack

from torch import Tensor

from ..._checks import check_type
from ..._part import rebuild
from ..._tensors import Value, like
from ...core.implicit import attach
from ...core.layer import Knob, Layer, Plan
from ...core.problem import Problem
from ...core.solver import Options
from ...penalties import Group, HardRidge, Penalty
from ._relaxed import Relaxed, Thresholding

_KNOBS = {"lam": "threshold", "ridge": "ridge"}  # the knob that multiplies each of a penalty's values


class GIST(Thresholding):
    """Minimise ``|y - A x|^2 / (2 |A|^2) + penalty(x)`` by thresholding, with ``|A|`` the spectral norm.

    y is ``[..., M]`` and x ``[..., N]``, real or complex; A may be matrix-free. ``L1``, ``Hard`` and ``HardRidge``
    give the paper's rules, and ``Group`` around one thresholds whole groups. For a penalty that is not convex the
    answer is a fixed point that depends on ``x0``; :class:`Screening` gives a good one. The measure is the last step's
    length times ``|A| / |y|``. Extra: ``support`` ``[..., N]``.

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
        check_type("penalty", penalty, Penalty, "tsb.penalties.HardRidge(0.1, 0.01)")
        self.penalty = penalty

    def start(self, problem: Problem) -> Relaxed:
        x = problem.initial()
        return Relaxed(x, x)

    def step(self, problem: Problem, state: Relaxed, layer: Layer) -> Relaxed:
        xi = self._mix(problem, state, layer)
        return Relaxed(self._threshold(xi, layer), xi)

    def _declares(self, name: str) -> bool:
        return any(name in part._declared for part in self.penalty._parts())

    def _threshold(self, v: Tensor, layer: Layer) -> Tensor:
        penalty, step = self.penalty, like(1.0, v)
        if layer.values:
            penalty = rebuild(
                penalty,
                lambda part: {
                    n: getattr(part, n) * layer.get(knob) for n, knob in _KNOBS.items() if n in part._declared
                },
            )
            step = step if self._declares("lam") else step * layer.threshold
        if isinstance(penalty, Group) and isinstance(penalty.penalty, HardRidge):
            norms, labels = penalty._norms(v)
            return v * penalty.penalty._factor(norms, step).index_select(-1, labels)
        return penalty.prox(v, step)

    def objective(self, problem: Problem, state: Relaxed) -> Tensor:
        return self._misfit(problem, state.x) + self.penalty.value(state.x)

    def differentiate(self, problem: Problem, state: Any) -> Any:
        layer = Layer()
        return attach(lambda z: z.replace(x=self._threshold(self._descend(problem, z.x, layer), layer)), state, problem)

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        ridge = {"ridge": Knob("threshold")} if self._declares("ridge") else {}
        return {"threshold": Knob("threshold"), **ridge, **super().knobs(plan)}
