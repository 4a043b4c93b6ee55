"""The stages that follow a default fit: doubt it, search for a better support, and settle the variances there."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...base.devices import hosted, running_sum
from ...base.linalg import columns_at
from ...base.tensors import abs2, along, like, nonzero
from ...core import Layer, Problem, Run, Stage, Status
from ...operators.views import cached
from . import supports
from .model import Fit, Model
from .ridge import best_ridge
from .search import best_support
from .supports import THRESHOLD, Data

DOUBT_ABOVE = 3e-3  # the share of y's energy in a learned noise that may hide columns, or lure false ones
_CROWDED, _ALIKE = 0.25, 0.8  # columns kept per degree of freedom; the cosine of a kept column with another
_DWARFED = 0.05  # the other columns' variances and the noise, over the largest variance
_FEWEST_DEGREES = 4  # with fewer, supports cannot be compared
_ENTRIES = 2**20  # of the matrices searched at once, counted for each problem
_GONE = 1e-3  # how little of a coefficient the data may determine before its variance is set to zero


@dataclass(frozen=True)
class Reviewed(Fit):
    tied: Tensor  # [..., 1], whether ridge won, so that all columns share one variance


@dataclass(frozen=True)
class _Settling(Reviewed):
    stays: Tensor  # [..., 1], whether the first fit stands
    index: Tensor  # [..., K], the support
    factor: Tensor  # these three are its least squares
    target: Tensor
    rest: Tensor
    next_variances: Tensor  # [..., K]
    next_noise: Tensor
    change: Tensor  # [..., 1], the measure


def review(solver: Any, problem: Problem, run: Run) -> Generator[Stage, Run, Run]:
    """Return ``run``, with the problems in doubt searched. In ``n_iter`` and the records a search is one more step."""
    with torch.no_grad():
        doubtful = _in_doubt(solver.model(problem), run, solver.max_iter is not None)
    if not doubtful.any():
        return run
    first = Fit(run.state.x, run.state.variances, run.state.noise).map_tensors(Tensor.detach)
    found = yield Stage(
        "search", state=first, step=_search, measure=_change, tol=1.0, max_iter=1, rows=doubtful, trial=True
    )
    new = yield Stage("settle", state=found.state, step=_settle, measure=_change, rows=doubtful, trial=True)
    changed, fit = doubtful & ~new.state.stays.squeeze(-1), new.state
    state = Reviewed(fit.x, fit.variances, fit.noise, fit.tied & changed.unsqueeze(-1))
    if torch.is_grad_enabled():  # a search has no steps to backpropagate through
        state = solver.differentiate(problem, state.keep_where(changed, first))
    new = new.replace(state=state, n_iter=run.n_iter + 1, backend=run.backend).keep_where(changed, run)
    history = _recorded(run.history, new.measure, changed, new.n_iter)
    return new.replace(history=history, iterates=_recorded(run.iterates, new.state.x, changed, new.n_iter))


def _recorded(record: Tensor | None, last: Tensor, changed: Tensor, n_iter: Tensor) -> Tensor | None:
    if record is None:
        return None
    record = torch.cat([record, record[-1:]])[: int(n_iter.max())]
    steps = torch.arange(1, len(record) + 1, device=last.device).view(-1, *[1] * n_iter.ndim)
    return torch.where(along(changed & (steps >= n_iter), record), last, record)


def _in_doubt(model: Model, run: Run, limited: bool) -> Tensor:
    """``limited`` says that the user set ``max_iter``, which a search must not outrun."""
    support, degrees = run.state.variances > 0, model.degrees + torch.zeros_like(model.scale)
    # One column can dwarf the others, as a column of ones does under an offset. The noise is then set against the rest.
    noise, top = run.state.noise * degrees, run.state.variances.amax(-1, keepdim=True)
    rest = run.state.variances.sum(-1, keepdim=True) - top + noise
    energy = torch.where(rest < _DWARFED * top, rest, 1)
    doubtful = (noise > DOUBT_ABOVE * energy) | (support.sum(-1, keepdim=True) > _CROWDED * degrees)
    doubtful = doubtful.squeeze(-1) | (run.status != Status.CONVERGED)
    doubtful = doubtful | _has_twin(model, support & ~doubtful.unsqueeze(-1))
    possible = (model.y != 0).flatten(-2).any(-1) & (degrees.squeeze(-1) >= _FEWEST_DEGREES)
    possible = possible & model.norms.sum(-1).isfinite() & (model.norms > 0).any(-1)
    return doubtful & possible & ~((run.status == Status.MAX_ITER) & limited)


def _has_twin(model: Model, support: Tensor) -> Tensor:
    """Whether a column of the support is nearly parallel to any other."""
    matrix, norms, n = model.centred.matrix, nonzero(model.norms), support.shape[-1]
    # The columns that any problem of each matrix uses.
    used = support.int().sum_to_size(norms.shape) > 0
    count = int(used.sum(-1).max()) if used.numel() else 0
    twinned = torch.zeros_like(used)
    for index in used.int().topk(count).indices.split(max(4 * _ENTRIES // max(used.numel(), 1), 1), -1):
        rows = columns_at(matrix, index) / norms.gather(-1, index).unsqueeze(-1)
        alike = abs2(rows.conj() @ matrix) > (_ALIKE * norms).square().view(*norms.shape[:-1], 1, n)
        twinned = twinned.scatter(-1, index, alike.sum(-1) > 1)
    return (support & twinned).any(-1)


@torch.no_grad()
def _search(solver: Any, problem: Problem, state: Fit, layer: Layer) -> _Settling:
    model, batch, (m, n) = solver.model(problem), problem.batch, problem.A.shape[-2:]
    size, snapshots, matrix = math.prod(batch), model.y.shape[-2], model.A.matrix.nan_to_num(0, 0, 0)

    def flat(value: Tensor | float) -> Tensor:
        return (value + torch.zeros_like(model.scale)).reshape(size, -1)

    singular = cached(model.A, "singular", lambda: tuple(hosted(torch.linalg.svd)(matrix, full_matrices=False)))
    owners = torch.arange(math.prod(matrix.shape[:-2]), device=matrix.device).view(matrix.shape[:-2])
    owners, live = owners.expand(batch).flatten(), flat((model.norms > 0).sum(-1, keepdim=True))
    y, degrees = model.y.reshape(size, snapshots, m).mT / snapshots**0.5, flat(model.degrees)
    least, variances = flat(model.least_noise), flat(state.variances).nan_to_num(0, 0, 0)
    evidence = flat(_evidence_of(model, state)) if snapshots > 1 else torch.full_like(live, -torch.inf)
    parts = []
    for rows in torch.arange(size, device=matrix.device).split(max(_ENTRIES // (m * n), 1)):
        A, *factors = (
            value if matrix.ndim == 2 else value.flatten(0, matrix.ndim - 3)[owners[rows]]
            for value in (matrix, *singular)
        )
        costs = supports.costs(live[rows], degrees[rows], n, snapshots)
        data = Data(A, y[rows], degrees[rows], least[rows], costs, model.rho)
        parts.append(_choose(data, factors, live[rows], variances[rows], evidence[rows]))

    width = max(part["index"].shape[-1] for part in parts)
    for part in parts:
        more = width - part["index"].shape[-1]
        part["index"], part["factor"] = pad(part["index"], (0, more), value=n), pad(part["factor"], (0, more) * 2)
        part["target"], part["next_variances"] = (
            pad(part["target"], (0, 0, 0, more)),
            pad(part["next_variances"], (0, more)),
        )
    fields = {name: torch.cat([part[name] for part in parts]).unflatten(0, batch) for name in parts[0]}
    x, variances = model.answer(fields.pop("mean").mT * snapshots**0.5), fields.pop("variance") * (model.norms > 0)
    return _Settling(x, variances, change=torch.zeros_like(model.scale), **fields)


def _evidence_of(model: Model, state: Fit) -> Tensor:
    """A fit's evidence, without the constant that `supports.scored` leaves out."""
    return (model.refit(state.variances, state.noise)[2] + model.rho * model.constant).nan_to_num(-torch.inf)


def _choose(
    data: Data, singular: list[Tensor], live: Tensor, first: Tensor, first_evidence: Tensor
) -> dict[str, Tensor]:
    """Choose among the best support, ridge, and a first fit with more columns than least squares can judge."""
    first_count = (first > 0).sum(-1, keepdim=True)
    strengths, index = first.topk(max(min(int(first_count.max()), data.y.shape[1]), 1))
    index = best_support(data, index.masked_fill(strengths == 0, data.n))
    fit, ridge = supports.least_squares(data, index), best_ridge(data, *singular)
    score, variances, noise = supports.scored(data, index, fit)
    first_score = first_evidence - data.costs.gather(-1, first_count)
    stays = (first_count >= data.degrees) & (first_score > score)  # snapshots can show more sources than sensors
    # Against ridge, a support pays only for its name; the full price would drop good fits on few columns.
    refund = data.costs - pad(running_sum(supports.log_choices(live, data.n)), (1, 0))
    sparse = torch.where(stays, first_score, score) + refund.gather(-1, first_count.where(stays, data.size(index)))
    tied = ridge.evidence - THRESHOLD > sparse
    return {
        "mean": ridge.mean, "variance": ridge.variance, "noise": ridge.noise, "tied": tied, "stays": stays & ~tied,
        "index": index, "factor": fit.factor, "target": fit.target, "rest": fit.rest,
        "next_variances": variances, "next_noise": noise,
    }  # fmt: skip


@torch.no_grad()
def _settle(solver: Any, problem: Problem, state: _Settling, layer: Layer) -> _Settling:
    """One update of the variances of ``BesselK(0, 0)`` and of the noise, on the support alone."""
    model, variances, noise = solver.model(problem), state.next_variances, state.next_noise
    mean, determined, misfit, _ = supports.posterior(state.factor, state.target, state.rest, variances, noise)
    new = abs2(mean).sum(-1) / (determined + 1 / model.rho) * (determined > _GONE)
    new_noise = model.next_noise(misfit, determined)
    change = torch.maximum(((new - variances) / nonzero(variances)).abs().amax(-1, True), (new_noise / noise - 1).abs())

    def spread(values: Tensor, index: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], problem.A.shape[-1] + 1).scatter(-1, index, values)[..., :-1]

    mean = mean.mT * mean.shape[-1] ** 0.5
    x = model.answer(spread(mean, state.index.unsqueeze(-2).expand_as(mean)))
    new_state = state.replace(
        x=x, variances=spread(variances, state.index), noise=noise, next_variances=new, next_noise=new_noise,
        change=change.square(),
    )  # fmt: skip
    return state.keep_where((state.tied | state.stays).squeeze(-1), new_state)


def _change(solver: Any, problem: Problem, state: _Settling, previous: Fit) -> Tensor:
    return like(state.change, problem.y)
