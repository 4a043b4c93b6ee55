"""``sample_weight`` and ``fit_intercept``: changes to the rows of y and A, made once so that no solver need know."""

import math
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from ..base.checks import broadcast, check_choice, check_range, readable, require
from ..base.devices import moved
from ..base.registry import register
from ..base.tensors import abs2, as_tensor, eps, inner, like, nonzero, norm, safe_sqrt, widened
from ..operators import Operator
from ..operators.base import MAX_ENTRIES, around, dense, holds_matrix
from ..operators.sparse import Sparse
from ..operators.views import cached, dtype_and_device, is_lasting, view_of
from .algorithm import Algorithm, Options
from .inputs import working_operator
from .problem import Problem, WeightedProblem

_FEW_ENTRIES = 2**20  # of a matrix with repeated rows; beyond, a solver that reads the weights is given those


class LinearOptions(Options, total=False):
    """The keywords of a linear model."""

    fit_intercept: bool


class Linear(Algorithm):
    """A solver that takes ``fit_intercept``: y then has an unknown offset, which is not penalised."""

    def __init__(self, *, fit_intercept: bool = False, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        check_choice("fit_intercept", fit_intercept, (True, False))
        self.__dict__["fit_intercept"] = bool(fit_intercept)

    def config(self) -> dict[str, Any]:
        return {name: v for name, v in Algorithm.config(self).items() if name != "fit_intercept" or v}


class Rows(NamedTuple):
    """The problem that the solver sees, and the means that an intercept took out of it."""

    y: Tensor
    A: Operator
    level: Tensor | None = None  # of y, [..., 1]
    means: Tensor | None = None  # of the columns, [..., N]
    weights: Tensor | None = None  # [..., M], for a solver that reads them

    def with_weights(self, problem: Problem) -> Problem:
        """Hand any weights on. Those that get a gradient cannot count rows."""
        if self.weights is None:
            return problem
        weights = self.weights.expand(*problem.batch, -1)
        return WeightedProblem(**vars(problem), weights=weights, frequencies=not self.weights.requires_grad)

    def intercept(self, x: Tensor) -> Tensor:
        if self.level is None or self.means is None:
            return x.new_zeros(x.shape[:-1])
        return (self.level.squeeze(-1) - (self.means * widened(x)).sum(-1)).to(x.dtype)


def read_weights(value: Any, y: Tensor, batch: tuple[int, ...], validate: bool) -> tuple[Tensor, tuple[int, ...]]:
    """Check ``sample_weight``. Return it as ``[..., M]``, and the batch shape that it broadcasts to."""
    weights, m = as_tensor(value, "sample_weight"), y.shape[-1]
    if weights.ndim and weights.shape[-1] != m:
        raise ValueError(f"sample_weight has shape {list(weights.shape)}; it must be [..., {m}], one per row of A.")
    if weights.device != y.device and isinstance(value, Tensor) and weights.ndim:
        raise ValueError(f"y is on {y.device} but sample_weight is on {weights.device}; use .to(device).")
    if validate or weights.is_complex():
        check_range("sample_weight", weights, "nonnegative")
    weights = like(moved(weights, y.device), y).expand(*weights.shape[:-1], m)
    if validate:
        require(weights.sum(-1) > 0, "sample_weight", weights.sum(-1), "above zero in at least one row")
    return weights, broadcast("sample_weight", weights.shape[:-1], batch)


def reshape_rows(
    solver: Algorithm, y: Tensor, A: Operator, weights: Tensor | None, same_shape: bool, plain: bool
) -> Rows:
    """Apply the weights and take out the intercept. With ``same_shape``, no row may be repeated or dropped."""
    centred = isinstance(solver, Linear) and bool(solver.__dict__.get("fit_intercept"))
    if weights is None and not centred:
        return Rows(y, A)
    A = working_operator(solver, A)
    reads = getattr(solver, "reads_weights", False) and not plain
    if weights is not None and not solver.least_squares:
        y, A, weights = _for_a_count(solver, y, A, weights, same_shape, reads)
    if weights is None and not centred:
        return Rows(y, A)
    if weights is not None and not isinstance(solver, Linear) and solver.__dict__.get("fit_intercept"):
        return _for_own_centring(y, A, weights, solver.signal_dims > 1)._replace(weights=weights if reads else None)
    roots = None if weights is None else safe_sqrt(weights)
    level = _mean(y, weights) if centred else None
    y = y if level is None else _less(y, level, -1)
    y = y if roots is None else y * (roots.unsqueeze(-2) if solver.signal_dims > 1 else roots)
    A, means = cached(A, "centred", lambda: _changed(A, None, True)) if roots is None else _changed(A, weights, centred)
    return Rows(y, A, level, means, weights if reads else None)


def _mean(values: Tensor, weights: Tensor | None, dim: int = -1) -> Tensor:
    """In double precision, where a large offset leaves the deviations whole. Double values need a second pass."""

    def average(values: Tensor) -> Tensor:
        if weights is None:
            return values.mean(dim, keepdim=True)
        shares = widened(weights if dim == -1 else weights.unsqueeze(-1))
        return (values * shares).sum(dim, keepdim=True) / shares.sum(dim, keepdim=True)

    first = average(wide := widened(values))
    return first if wide.dtype != values.dtype else first + average(wide - first).detach()


def _less(values: Tensor, mean: Tensor, dim: int) -> Tensor:
    """The deviations from the mean. Constant values leave only rounding, which becomes zero."""
    deviations = (widened(values) - mean).to(values.dtype)
    with torch.no_grad():
        varies = deviations.abs().amax(dim, keepdim=True) > 2 * eps(values) * mean.abs()
    return deviations - deviations.detach() * ~varies


def _changed(A: Operator, weights: Tensor | None, centred: bool) -> tuple[Operator, Tensor | None]:
    """A with its rows weighted, centred or both, and the means that it lost."""
    roots = None if weights is None else safe_sqrt(weights)
    if holds_matrix(A):
        matrix = dense(A).matrix
        means = _mean(matrix, weights, -2) if centred else None
        matrix = matrix if means is None else _less(matrix, means, -2)
        matrix = matrix if roots is None else matrix * roots.unsqueeze(-1)
        return around(matrix, is_lasting(A) and roots is None), None if means is None else means.squeeze(-2)
    if isinstance(A, Sparse) and (roots is None or roots.ndim == 1):
        return A.with_rows(roots, centred)
    dtype, device = dtype_and_device(A)
    roots = like(1.0, torch.empty((), dtype=dtype, device=device)).expand(A.shape[-2]) if roots is None else roots
    shares = roots.square() / roots.square().sum(-1, keepdim=True)
    means = A.adjoint(shares.to(dtype)).conj() if centred else None
    return view_of(_Weighted(A, roots, centred), dtype, device), means


def _for_a_count(
    solver: Algorithm, y: Tensor, A: Operator, weights: Tensor, same_shape: bool, reads: bool
) -> tuple[Tensor, Operator, Tensor | None]:
    """For a solver that counts its rows: repeat them if the weights are whole, else drop those of weight zero.

    One that ``reads`` the weights can count from them, so it is spared many repeats, and its problems may differ.
    """
    name, (m, n) = type(solver).__name__, A.shape[-2:]
    if readable(weights) and weights.numel() and not same_shape and math.prod(A.shape) <= MAX_ENTRIES:
        whole = not weights.requires_grad and bool((weights == weights.round()).all())
        entries = weights.detach().sum(-1) * n
        whole = whole and float(entries.sum()) * math.prod(A.shape[:-2]) <= MAX_ENTRIES
        whole = whole and not (reads and (entries.max() > _FEW_ENTRIES or (entries != entries.max()).any()))
        counts = weights.long() if whole else (weights > 0).long()
        totals = counts.sum(-1)
        if (totals == totals.max()).all():
            index = torch.arange(m, device=y.device).expand(counts.shape).flatten().repeat_interleave(counts.flatten())
            index = index.view(*counts.shape[:-1], -1)
            matrix = _take(dense(A).matrix.mT, index.unsqueeze(-2)).mT.contiguous()
            y = _take(y, index.unsqueeze(-2) if solver.signal_dims > 1 else index)
            if whole:
                return y, around(matrix), None
            A, weights = around(matrix), _take(weights, index)
        elif getattr(solver, "noise_std", 0) is None and not reads and (whole or not weights.all()):
            raise ValueError(
                f"{name} counts the rows to estimate the noise, but sample_weight gives these problems different "
                "numbers of them. Solve each by itself, or give noise_std."
            )
    if not solver.gaussian_loss:
        raise ValueError(
            f"{name}'s loss is not a sum of squares, so sample_weight must hold whole numbers, with the same "
            "sum for every problem."
        )
    return y, A, weights


def _take(values: Tensor, index: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(values.shape[:-1], index.shape[:-1])
    return values.expand(*batch, -1).gather(-1, index.expand(*batch, -1))


def _for_own_centring(y: Tensor, A: Operator, weights: Tensor, snapshots: bool) -> Rows:
    """Rows whose plain means are the weighted means, and whose deviations have the weighted sums of products."""
    roots = safe_sqrt(widened(weights))
    # The reflection that takes the roots' direction to that of minus ones.
    axis = (roots / norm(roots) + roots.shape[-1] ** -0.5).unsqueeze(-2)

    def turned(rows: Tensor) -> Tensor:
        mean = _mean(rows, weights.unsqueeze(-2))
        deviations = widened(_less(rows, mean, -1)) * roots.unsqueeze(-2)
        share = (deviations * axis).sum(-1, keepdim=True) / inner(axis, axis)
        return (deviations - 2 * share * axis + mean).to(rows.dtype)

    matrix = turned(dense(A).matrix.mT).mT.contiguous()
    return Rows(turned(y) if snapshots else turned(y.unsqueeze(-2)).squeeze(-2), around(matrix))


@register(trusted=True)
class _Weighted(Operator):
    """An operator's output, less its weighted mean if ``centred``, times ``roots`` ``[..., M]``."""

    roots: Tensor

    def __init__(self, operator: Operator, roots: Tensor, centred: bool) -> None:
        super().__init__()
        self.operator, self.centred = operator, centred
        self.declare("roots", None, per="batch", event_dims=1)
        self.__dict__["roots"] = roots  # unchecked, as a check would read it

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return (*broadcast("sample_weight", self.roots.shape[:-1], self.operator.shape[:-2]), *self.operator.shape[-2:])

    def _projected(self, v: Tensor) -> Tensor:
        if not self.centred:
            return v
        return v - self.roots * ((self.roots * v).sum(-1, keepdim=True) / nonzero(abs2(self.roots).sum(-1, True)))

    def forward(self, x: Tensor) -> Tensor:
        return self._projected(self.roots * self.operator.forward(x))

    def adjoint(self, r: Tensor) -> Tensor:
        return self.operator.adjoint(self.roots * self._projected(r))
