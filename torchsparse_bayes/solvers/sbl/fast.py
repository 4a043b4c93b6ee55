"""Sparse Bayesian learning that changes one column at a time."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...base.checks import readable
from ...base.tensors import abs2, along, energy, like, nonzero, rho_of
from ...core import Knob, Layer, Plan, Problem, Run, Stage, Stages, Status, Subset
from ...core.problem import hoisted
from ...priors.scale import best_ratio, cutoff
from . import slots
from .base import SparseBayes
from .model import Fit, Model
from .prediction import posterior_mean
from .review import DOUBT_ABOVE

DELETIONS = 3  # after which a column stays out, so that the moves cannot cycle
SETTLED = 0.5  # nats; while a column gains more, a learned noise waits, or it would swallow the signal
_FIRST_START, _SECOND_START = 3e-2, 3e-4  # of a learned noise, as shares of y's energy
_DRIFTED = 1.3  # the residual's energy over the noise's
_SOFTNESS = 0.3  # of the training gate, in log t


@dataclass(frozen=True)
class Sequential(Fit):
    columns: Tensor  # the fields of Slots
    used: Tensor
    covariance: Tensor
    mean: Tensor
    S: Tensor
    Q: Tensor
    deletions: Tensor  # [..., N]
    gain: Tensor  # [..., 1], the measure


class FastSBL(SparseBayes):
    """Sparse Bayesian learning by single moves: add, delete or re-estimate the column that gains most.

    Each coefficient is normal with a variance g of its own. The solver maximises ``log p(y | g) + log p(g)`` and
    returns the posterior mean, which is exactly zero where g is. It needs neither the sparsity nor the noise level. y
    is ``[..., M]`` and x ``[..., N]``, real or complex. The measure is how much the best move would raise that
    objective.

    Args:
        prior: ``priors.BesselK`` or ``priors.ThreeLayer``. None means ``BesselK(0, 0)``, which does not depend on the
            units. If there is no ``noise_std`` or ``x0`` either, a doubtful fit is followed by a search over supports,
            and is compared with ridge regression.
        noise_std: A number or ``[..., 1]``. None learns it.
        fit_intercept: Whether y has an unknown offset, with a flat prior.
        shared_support: Whether y is ``[..., L, M]``, L snapshots that share their variances. x is ``[..., L, N]``.

    Extras: ``variance``, shaped as x; ``support`` ``[..., N]``; ``noise_std`` and ``log_evidence`` ``[...]``;
    ``intercept`` ``[...]`` or ``[..., L]``; ``covariance`` ``[..., K, K]``, on the support and padded with zeros; and
    ``predict(A_new)``, which returns a mean and a standard deviation. Gradients hold the support fixed.

    ``unroll`` makes one move a layer, so it needs more layers than there are non-zeros. It learns one multiplier of
    the pruning threshold ("threshold"), through a straight-through gate in training mode.

    >>> import torch, torchsparse_bayes as tsb
    >>> generator = torch.Generator().manual_seed(0)
    >>> A = torch.randn(50, 100, generator=generator)
    >>> y = 2 * A[:, 7] - A[:, 40] + 0.01 * torch.randn(50, generator=generator)
    >>> (tsb.FastSBL()(y, A).abs() > 0.01).nonzero().flatten()
    tensor([ 7, 40])
    """

    default_tol = (1e-4, 1e-4)

    def capacity(self, problem: Problem) -> int:
        """The most columns that can be active at once."""
        n, dense = problem.A.shape[-1], like(self.prior.concentration, problem.y) > 1
        values = int(2 * rho_of(problem.y)) * math.prod(problem.y.shape[len(problem.batch) :])
        # A maximum of the evidence needs no more columns than y has real values; the spare one lets them swap.
        most = n if problem.plan is None and readable(dense) and dense.any() else min(n, values + 1)
        return min(most, problem.max_iter) if problem.x0 is None else most

    def start(self, problem: Problem) -> Fit:
        model, x = self.model(problem), problem.initial()
        variances, noise = model.power_of(x), model.first_noise(_FIRST_START)
        if problem.x0 is not None:
            kept, index = variances.topk(self.capacity(problem))
            variances = torch.zeros_like(variances).scatter(-1, index, kept * (kept > 1e-6 * noise))
        return Fit(x, variances, noise)

    def step(self, problem: Problem, state: Fit, layer: Layer) -> Sequential:
        model, variances, noise = self.model(problem), state.variances, state.noise
        most = state.columns.shape[-1] if isinstance(state, Sequential) else self.capacity(problem)
        size = min(most, layer.index + 1) if problem.x0 is None else most
        if isinstance(state, Sequential):
            active = slots.Slots(state.columns, state.used, state.covariance, state.mean, state.S, state.Q)
            deletions = state.deletions
        else:
            active = slots.build(model, variances, noise, size, most)
            deletions = torch.zeros_like(variances, dtype=torch.int8)

        s, q, distinct = slots.left_out(active, variances, noise)
        may_join = distinct & (deletions < DELETIONS) & ~active.used.all(-1, keepdim=True)
        t = abs2(q).mean(-2) / (s * layer.threshold if layer.values else s)
        flat = not problem.plain and hoisted(self, problem, "flat", lambda: has_no_rate(model))
        j, new, gain = _best_move(model, variances, s, t, may_join, flat)
        tol = 0.0 if problem.plain else problem.reachable_tol
        moves = gain > tol
        if model.noise is None:
            moments = slots.moments(model, active, variances)
            proposal = model.next_noise(moments.misfit, moments.determined)
            rise = proposal.detach() / noise.detach() - 1
            noise_gain = model.rho * model.degrees * (rise - rise.log1p())
            turn = (noise_gain > gain) & (gain <= max(tol, SETTLED))
            gain, moves = torch.where(turn, noise_gain, gain), moves & ~turn
            noise = torch.where(turn & (gain > tol), proposal, noise)
        old = variances.gather(-1, j)
        new = torch.where(moves, new, old)
        variances = variances.scatter(-1, j, new)
        deletions = deletions.scatter_add(-1, j, (moves & (new == 0)).to(deletions.dtype))
        if model.noise is None:
            active = slots.build(model, variances, noise, size, most)
        else:
            active = slots.move(model, active, noise, j, old, new)

        mean = slots.spread(active, active.mean)
        if self.run_mode.surrogates:
            s, q, _ = slots.left_out(active, variances, noise)
            # While layers still add columns, it is their number and not the threshold that sets the support.
            settled = ~(moves & (old == 0)).unsqueeze(-1)
            mean = mean + settled * _gate(model, s, q, layer.threshold)
        return Sequential(model.answer(mean), variances, noise, *active, deletions, gain)

    def measure(self, problem: Problem, state: Sequential, previous: Fit) -> Tensor:
        return like(state.gain, problem.y)

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        return {"threshold": Knob("threshold", limit=20.0, shared=True)}

    def stages(self, problem: Problem) -> Stages:
        stages = super().stages(problem)
        if problem.plain or not readable(problem.y):
            return stages
        searched = self.noise_std is None and problem.x0 is None and self.has_default_prior()
        own_step = type(self).step is not FastSBL.step  # its x need not be the posterior mean
        return stages if searched or own_step else self._without_drift(problem, stages)

    def _without_drift(self, problem: Problem, stages: Any) -> Generator[Stage, Run, Run]:
        """Among nearly dependent columns, rank-one updates lose the mean. Refit where it leaves more than the noise."""
        run = yield from stages
        model, state = self.model(problem), run.state
        x = model.by_snapshot(state.x) / model.scale.unsqueeze(-1)
        misfit = energy(model.y - x @ model.centred.matrix.mT).mean(-2)
        lost = (misfit > _DRIFTED * model.degrees * state.noise).squeeze(-1)
        if not lost.any():
            return run
        some = Subset(self, problem, lost)
        fit = some.take(Fit(state.x, state.variances, state.noise))
        x = some.spread(posterior_mean(some.solver.model(some.problem), fit))
        return run.replace(state=state.replace(x=torch.where(along(lost, x), x, state.x)))

    def first_fit(self, problem: Problem) -> Generator[Stage, Run, Run]:
        """Where a learned noise ends high it may hide columns, so start again from less and keep the better fit."""
        m, n = problem.A.shape[-2:]
        if self.noise_std is not None or problem.plain or problem.x0 is not None or n <= m:
            return self._judged(problem, (yield Stage()))
        origin, degrees = self.start(problem), m - self.fit_intercept or 1
        run = self._judged(problem, (yield Stage(state=origin, trial=True)))
        doubtful = (run.state.noise.squeeze(-1) * degrees > DOUBT_ABOVE) & (run.status == Status.CONVERGED)
        if readable(doubtful) and doubtful.any():
            lower = origin.replace(noise=torch.full_like(origin.noise, _SECOND_START / degrees))
            second = self._judged(problem, (yield Stage("restart", state=lower, rows=doubtful, trial=True)))
            some = Subset(self, problem, doubtful)
            before, after = (some.solver._score(some.problem, some.take(fit.state)) for fit in (run, second))
            won = some.spread(after > before + 1) & (second.status == Status.CONVERGED)
            run, origin = second.keep_where(won, run), lower.keep_where(won, origin)
        return self._judged(problem, (yield Stage(state=origin))) if problem.history or problem.iterates else run

    def _judged(self, problem: Problem, run: Run) -> Run:
        """A problem whose slots are full has converged only if no column outside them would gain."""
        if problem.plain or not readable(run.status):
            return run
        most = self.capacity(problem)
        full = (run.status == Status.CONVERGED) & ((run.state.variances > 0).sum(-1) >= most)
        if most == problem.A.shape[-1] or not full.any():
            return run
        with torch.no_grad():
            some = Subset(self, problem, full)
            model, fit = some.solver.model(some.problem), some.take(run.state)
            active = slots.build(model, fit.variances, fit.noise, most)
            s, q, distinct = slots.left_out(active, fit.variances, fit.noise)
            j, _, gain = _best_move(model, fit.variances, s, abs2(q).mean(-2) / s, distinct)
            gain = some.spread(like(gain * (fit.variances.gather(-1, j) == 0), problem.y).squeeze(-1))
        measure = torch.maximum(gain, run.measure)
        status = run.status.masked_fill(full & (measure > problem.reachable_tol), Status.STALLED)
        return run.replace(measure=measure, status=status)

    def _score(self, problem: Problem, state: Fit) -> Tensor:
        """The log evidence, less the cost of naming each column."""
        with torch.no_grad():
            evidence = self.model(problem).refit(state.variances, state.noise)[2].squeeze(-1)
        return evidence - (state.variances > 0).sum(-1) * math.log(problem.A.shape[-1])


def has_no_rate(model: Model) -> bool:
    top = model.rate.top
    return top is not None and readable(top) and not top.any()


def _best_move(
    model: Model, variances: Tensor, s: Tensor, t: Tensor, may_join: Tensor, flat: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the column to move, its new variance and the gain, each ``[..., 1]``."""
    k, h, active = 1 - model.concentration, model.rate.at(variances, model.concentration) / s, variances > 0
    after = best_ratio(t, h, k, model.rho, flat) * (active | may_join)
    with torch.no_grad():
        before = variances * s
        # Written in the change, since a difference of two values would drown in the rounding of a large t.
        change, stays = after - before, active & (after > 0)
        gain = model.rho * (t * change / ((1 + before) * (1 + after)) - (change / (1 + before)).log1p()) - h * change
        gain = (gain - k * torch.where(stays, change / before, 0).log1p()).abs()
        # The prior is infinite or zero at a variance of zero, so these moves come before all others.
        deletes, adds = (k > 0) & active & ~stays, (k < 0) & ~active & (after > 0)
        deleting, adding = deletes.any(-1, keepdim=True), adds.any(-1, keepdim=True)
        rank = torch.where(deleting, torch.where(deletes, -t, -torch.inf), torch.where(adding, adds * (1 + t), gain))
        j = rank.argmax(-1, keepdim=True)
        gain = gain.gather(-1, j) + (deleting | adding)
    return j, (after / s).gather(-1, j), gain


def _gate(model: Model, s: Tensor, q: Tensor, threshold: Tensor | float) -> Tensor:
    """Zero, with the gradient that the mean would have if columns faded in around the threshold."""
    t = abs2(q).mean(-2) / s
    ratio = nonzero(t).detach() / (cutoff(1 - model.concentration, model.rho) * threshold)
    share = torch.sigmoid(ratio.log() / _SOFTNESS)
    return (share - share.detach()).unsqueeze(-2) * (q * ((1 - 1 / nonzero(t)).relu() / s).unsqueeze(-2)).detach()
