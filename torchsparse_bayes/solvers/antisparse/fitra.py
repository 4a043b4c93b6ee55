"""Peak reduction by fast iterative truncation."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from ...base.part import altered
from ...base.tensors import Value, abs2, energy, eps, inner, nonzero
from ...core import Knob, LinearOptions, Plan, Problem, Run, Stage, Stages, Status, attach
from ...operators.views import cached
from ...penalties.linf import lower_peak
from ..classical.proximal import Accelerated, Momentum, twice_the_gap
from ..precision import relative

_LOWEST = 1e-4  # the smallest lam that a target may choose, over the one that gives x = 0
_BISECTIONS = 16


@dataclass(frozen=True)
class Tuned(Momentum):
    share: Tensor  # lam over its largest value, [..., 1]
    binding: Tensor  # whether the target, rather than an end of the range, decided it


class FITRA(Accelerated):
    """Minimise ``|y - A x|^2 / 2 + lam max|x|`` by FISTA (Studer and Larsson, 2013). The paper's beta is ``2 lam``.

    Give exactly one of the three arguments, each a number or ``[..., 1]``. y is ``[..., M]`` and x ``[..., N]``, real
    or complex; A may be matrix-free. The measure is the duality gap divided by ``|y|^2 / 2``, or, given ``lam``, by 100
    times the objective if that is smaller. Extra: ``lam`` ``[...]``. Given ``lam`` it unrolls, and learns thresholds,
    steps and momenta: train it on the peak, because a net trained on the PAPR learns to add power instead.

    Args:
        lam: The weight of the peak. From ``|A^H y|_1`` up, x is zero. A sampler's ``fitra_lam`` suggests one.
        snr_db: Take the largest lam at which ``|y|^2 / |y - A x|^2`` is at least this.
        papr_db: Take the smallest lam at which the peak-to-average power ratio of x is at most this.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.FITRA(snr_db=40)(torch.tensor([3.0]), torch.tensor([[1.0, 2.0]])).round(decimals=2)
    tensor([0.9900, 0.9900])
    """

    lam: Any
    snr_db: Any
    papr_db: Any
    default_tol = (1e-5, 1e-9)

    def __init__(
        self,
        lam: Value | None = None,
        *,
        snr_db: Value | None = None,
        papr_db: Value | None = None,
        **options: Unpack[LinearOptions],
    ) -> None:
        super().__init__(**options)
        self.declare("lam", lam, "nonnegative", per="problem")
        self.declare("snr_db", snr_db, "positive", per="problem")
        self.declare("papr_db", papr_db, "nonnegative", per="problem")
        self.check_values()

    def check_values(self) -> None:
        given = [name for name in self.declared if getattr(self, name) is not None]
        if len(given) != 1:
            raise ValueError(
                f"FITRA takes exactly one of lam, snr_db and papr_db, got {given}; set the others to None."
            )

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return lower_peak(v, self.lam * step, self.run_mode)

    def step_length(self, problem: Problem) -> Tensor:
        return cached(problem.A, "peak step", lambda: Accelerated.step_length(self, problem))

    def penalty_value(self, x: Tensor) -> Tensor:
        return (self.lam * x.abs().amax(-1, keepdim=True)).squeeze(-1)

    def separable(self) -> bool:
        return False

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        r = problem.residual(state.x)
        g = problem.A.adjoint(r)
        scale = (self.lam / nonzero(g.abs().sum(-1, keepdim=True))).clamp(max=1)
        slack = self.penalty_value(state.x).unsqueeze(-1) - scale * inner(state.x, g)
        # With lam = 0 no dual point but the solution's is feasible, so the gradient stands in for the gap.
        flat = (energy(g) * self.step_length(problem)).sqrt() / problem.y_norm
        gap = relative(problem, twice_the_gap(r, scale, slack), *self._gap_scales(problem, state.x, r))
        return torch.where((self.lam > 0) & (flat > 0), gap, torch.maximum(flat, 2 * slack / problem.y_norm.square()))

    def _gap_scales(self, problem: Problem, x: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
        whole = problem.y_norm.square()
        if self.snr_db is not None or self.papr_db is not None:  # the target is checked by itself
            return whole, 0 * whole
        scale = (100 * (energy(r) + 2 * self.penalty_value(x).unsqueeze(-1))).minimum(whole)
        return torch.where(self.lam > 0, scale, whole), 40 * eps(r) * whole

    def scales(self, problem: Problem, state: Any) -> tuple[Tensor, Tensor]:
        return self._gap_scales(problem, state.x, problem.residual(state.x))

    def objective(self, problem: Problem, state: Any) -> Tensor:
        return Accelerated.objective(self._settled(problem, state), problem, state)

    def extras(self, problem: Problem, state: Any) -> dict[str, Tensor]:
        return {"lam": self._settled(problem, state).lam.expand_as(problem.y_norm).squeeze(-1)}

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        if self.lam is None:
            raise NotImplementedError(
                "FITRA with a target does not unroll; the nearest solver that does is FITRA(lam)."
            )
        return super().knobs(plan)

    def _settled(self, problem: Problem, state: Any) -> "FITRA":
        """This solver with the lam that the search found."""
        return self if self.lam is not None else self._at(problem, state.share)

    def _at(self, problem: Problem, share: Tensor) -> "FITRA":
        return altered(self, lam=share * problem.A.adjoint(problem.y).abs().sum(-1, keepdim=True))

    def _margin(self, problem: Problem, x: Tensor) -> Tensor:
        """By how many dB x does better than the target."""
        if self.snr_db is not None:
            miss = (energy(problem.residual(x)) / problem.y_norm.square()).clamp(min=1e-30)
            return -10 * miss.log10() - self.snr_db
        power = abs2(x)
        return (
            self.papr_db - 10 * (nonzero(power.amax(-1, keepdim=True)) / nonzero(power.mean(-1, keepdim=True))).log10()
        )

    def stages(self, problem: Problem) -> Stages:
        return super().stages(problem) if self.lam is not None else self._search(problem)

    def _search(self, problem: Problem) -> Generator[Stage, Run, Run]:
        if torch.is_grad_enabled():
            raise ValueError("FITRA's search for a target cannot be backpropagated through; use gradient='implicit'.")
        # A larger lam lowers both the fit and the PAPR, so the two targets are met at opposite ends.
        ends = (_LOWEST, 1.0) if self.snr_db is not None else (1 - _LOWEST, _LOWEST)
        good, bad = (torch.full_like(problem.y_norm, end) for end in ends)
        x, kept = problem.x0, problem.initial()
        for _ in range(_BISECTIONS):
            middle = (good * bad).sqrt()
            x = (yield Stage("search", values={"lam": self._at(problem, middle).lam}, x0=x, trial=True)).state.x
            met = self._margin(problem, x) >= 0
            good, bad, kept = middle.where(met, good), bad.where(met, middle), x.where(met, kept)
        run = yield Stage(values={"lam": self._at(problem, good).lam}, x0=kept)
        missed = (self._margin(problem, run.state.x) < -0.01).squeeze(-1) & (run.status < Status.DIVERGED)
        state = Tuned(**run.state.tensor_fields(), share=good, binding=(good != ends[0]) & (bad != ends[1]))
        return run.replace(state=state, status=run.status.masked_fill(missed, Status.TARGET_MISSED))

    def differentiate(self, problem: Problem, state: Any) -> Any:
        if self.lam is not None:
            return super().differentiate(problem, state)
        with torch.no_grad():
            step = self.step_length(problem)

        def update(z: Tuned) -> Tuned:
            # lam is one more unknown, which rests where the margin is zero.
            push = self._margin(problem, z.x) * (0.1 if self.snr_db is not None else -0.1)
            share = torch.where(z.binding, z.share * (1 + push), state.share)
            return z.replace(x=self._at(problem, z.share).descend(problem, z.x, step), share=share)

        return attach(update, state, problem)
