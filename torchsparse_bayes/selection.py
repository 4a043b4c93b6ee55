"""Choosing ``lam``: the path of solutions, and cross-validation along it."""

import copy
import numbers
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .base.checks import check_count, check_range, require
from .base.part import altered, parts_of
from .base.tensors import abs2, as_tensor, like, nonzero
from .core import Solver, Status
from .core.solution import ConvergenceWarning, Solution, warn
from .operators import Dense, Operator
from .operators.base import as_map, dense, holds_matrix
from .solvers.classical.lasso import Lasso, LassoPath

_COUNT, _RANGE = 100, 1e-3  # of the default lams, as in scikit-learn
_CHAIN = 25  # lams in one call of the lasso's kernel


@dataclass(frozen=True, eq=False)
class Path:
    """The solutions for L values of ``lam``, in the order given.

    Attributes:
        lams: ``[L]``, or ``[L, ...]`` if each problem has its own.
        x: ``[L, ..., N]``.
        intercept: ``[L, ...]``; zero without ``fit_intercept``.
        status: ``[L, ...]``.
        n_iter: ``[L, ...]``.
    """

    lams: Tensor
    x: Tensor
    intercept: Tensor
    status: Tensor
    n_iter: Tensor

    def plot(self) -> Any:
        """Return a matplotlib Figure of one problem's coefficients against ``lam``."""
        from .plot import coefficient_path

        return coefficient_path(self.lams, self.x)


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The ``lam`` that predicts held-out rows best, and the fit to all rows there.

    Attributes:
        lam: ``[...]``, the best value for each problem.
        lams: ``[L]`` or ``[L, ...]``, the values that were tried.
        errors: ``[L, folds, ...]``, the mean squared error on each fold's held-out rows.
        solution: The fit at ``lam``, whose ``x`` and ``intercept`` are attributes here too.
    """

    lam: Tensor
    lams: Tensor = field(repr=False)
    errors: Tensor = field(repr=False)
    solution: Solution

    @property
    def x(self) -> Tensor:
        return self.solution.x

    @property
    def intercept(self) -> Tensor:
        return _intercept(self.solution)

    def plot(self) -> Any:
        """Return a matplotlib Figure of one problem's held-out error against ``lam``."""
        from .plot import validation_curve

        return validation_curve(self.lams, self.errors)


def path(solver: Solver, y: Any, A: Any, lams: Any = None, *, progress: bool = False, **keywords: Any) -> Path:
    """Solve for each ``lam``, from the largest down, each solve warm-started at the one before.

    Args:
        solver: Any solver with a ``lam``, its own or its penalty's. If that holds a weight for each coefficient, the
            values of ``lams`` multiply it; otherwise they replace it.
        lams: ``[L]``, or ``[L, ...]`` to give each problem its own. None takes 100 values, from the smallest that gives
            x = 0 down to a thousandth of that.
        progress: Whether to show a progress bar.
        **keywords: For each call of the solver, such as ``sample_weight`` or ``tol``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.path(tsb.Lasso(None), torch.tensor([3.0, 1.0]), torch.eye(2), [2.0, 0.5]).x
    tensor([[1.0000, 0.0000],
            [2.5000, 0.5000]])
    """
    family = _Family(solver, y, A, keywords)
    lams = family.checked(lams)
    with _bar(len(lams), "path", progress) as bar:
        places, parts = zip(*family.walk(lams, bar), strict=True)
    columns, back = ((part.x, part.intercept, part.status, part.n_iter) for part in parts), torch.cat(places).argsort()
    result = Path(lams, *(torch.cat(column)[back] for column in zip(*columns, strict=True)))
    _warn_once(solver, result.status)
    return result


def cross_validate(
    solver: Solver, y: Any, A: Any, lams: Any = None, folds: Any = 5, *, progress: bool = False, **keywords: Any
) -> CrossValidation:
    """Choose ``lam`` by the error in predicting held-out rows. The other arguments are those of :func:`path`.

    A fold's training rows are weighted up to the total of all rows, so that a ``lam`` means the same in each fit.

    Args:
        folds: The number of folds, each a block of consecutive rows as in scikit-learn's ``KFold``; shuffle sorted rows
            first. It may also be pairs of training and test indices, or a scikit-learn splitter.

    >>> import torch, torchsparse_bayes as tsb
    >>> A = torch.randn(60, 20, generator=torch.Generator().manual_seed(0))
    >>> int(tsb.cross_validate(tsb.Lasso(None), 3 * A[:, 7], A).x.argmax())
    7
    """
    whole = _Family(solver, y, A, keywords)
    lams, splits, errors, statuses = whole.checked(lams), _splits(folds, whole.A.shape[-2]), [], []
    with torch.no_grad(), _bar(len(lams) * len(splits), "cross-validation", progress) as bar:
        for train, test in splits:
            (family, scale), weights = whole.on_rows(train), whole.weights[..., test]
            rows = dense(whole.A).matrix[..., test, :] if holds_matrix(whole.A) else None
            predict = whole.A if rows is None else Dense(rows)
            found: dict[int, Tensor] = {}
            for places, fit in family.walk(lams, bar):
                image = predict(fit.x)[..., test] if rows is None else predict(fit.x)
                misses = abs2(whole.y[..., test] - image - fit.intercept.unsqueeze(-1) / scale)
                found |= zip(places.tolist(), (weights * misses).sum(-1) / nonzero(weights.sum(-1)), strict=True)
                statuses.append(fit.status)
            errors.append(torch.stack([found[index] for index in range(len(lams))]))
    _warn_once(solver, torch.cat(statuses))
    table = torch.stack(errors, 1)
    best = table.mean(1).nan_to_num(torch.inf).argmin(0, keepdim=True)
    each = lams.reshape(len(lams), *[1] * (best.ndim - lams.ndim), *lams.shape[1:]).expand(-1, *best.shape[1:])
    lam = each.gather(0, best)[0]
    with torch.no_grad():  # a penalty that is not convex needs the path's warm starts
        above = each[(each > lam).reshape(len(lams), -1).any(1)].maximum(lam)
        *_, (_, warm) = whole.walk(torch.cat([above[:: max(len(lams) // 20, 1)], lam[None]]), None)
    return CrossValidation(lam, lams, table, whole.solve(lam, x0=warm.x[-1]))


class _Family:
    """One batch of problems, to be solved at many values of ``lam``."""

    def __init__(self, solver: Solver, y: Any, A: Any, keywords: dict[str, Any]) -> None:
        owners = [part for part in parts_of(solver) if "lam" in part.declared] if isinstance(solver, Solver) else []
        if not owners:
            raise TypeError(f"solver must be a solver with a lam, such as tsb.Lasso(None); got {solver!r}.")
        require("lam" not in keywords, "lam", keywords.get("lam"), "left out: pass lams=")
        own: Any = owners[0].lam
        self.shape = own if isinstance(own, Tensor) and own.ndim and own.shape[-1] > 1 else None
        A = as_map(A, "A")
        self.solver, self.y, self.keywords = solver, as_tensor(y, "y"), keywords
        self.A: Operator = A if isinstance(A, Operator) else Dense(A)  # which keeps what is derived from it
        # This checks the arguments, and gives shapes and dtype. A lasso stops at once, as a step needs A's norm.
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            self.first = self.solve(torch.ones(()), tol=2 * (type(solver) is Lasso), max_iter=1)
        self.y = self.y.to(self.first.x.dtype)
        given = keywords.get("sample_weight")
        weights = like(as_tensor(1.0 if given is None else given, "sample_weight"), self.y).to(self.y.device)
        self.weights = weights.expand(*weights.shape[:-1], self.y.shape[-1])

    def solve(self, lam: Tensor, **more: Any) -> Solution:
        lam = lam.unsqueeze(-1) if lam.ndim else lam
        return self.solver.solve(
            self.y, self.A, **self.keywords | more, lam=lam if self.shape is None else lam * self.shape
        )

    def checked(self, lams: Any) -> Tensor:
        if lams is None:
            steps = torch.logspace(0, np.log10(_RANGE), _COUNT, dtype=self.y.real.dtype, device=self.y.device)
            top = self._top()
            return steps.reshape(-1, *[1] * top.ndim) * top
        lams = like(as_tensor(lams, "lams"), self.y).to(self.y.device)
        require(lams.ndim > 0 and len(lams) > 0, "lams", list(lams.shape), "of a shape [L] or [L, ...]")
        check_range("lams", lams, "nonnegative")
        return lams

    @torch.no_grad()
    def _top(self) -> Tensor:
        """The least lam at which a step from zero leaves the penalised coefficients there, by bisection."""
        zero = torch.zeros_like(self.first.x)
        steps = {"tol": 0, "max_iter": 1} if self.shape is None or self.shape.all() else {}
        counted = (
            self.shape > 0 if not steps and self.shape is not None and self.shape.shape[-1] == zero.shape[-1] else 1
        )

        def is_empty(log_lam: Tensor) -> Tensor:
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                return (self.solve(log_lam.exp(), x0=zero, **steps).x * counted == 0).all(-1)

        # The bracket of log lam slides to the data's units, as far as the dtype holds lam, and its square.
        high = torch.full_like(self.first.measure, 40.0, dtype=self.y.real.dtype)
        least, most = (-320, 320) if high.dtype == torch.float64 else (-80, 40)
        while (short := ~is_empty(high)).any():
            if (short & (high >= most)).any():
                raise ValueError(f"No lam makes x zero in this {type(self.solver).__name__}, so pass lams=.")
            high = high + 40 * short
        while (beyond := is_empty(high - 80) & (high - 80 > least)).any():
            high = high - 40 * beyond
        low = high - 80
        for _ in range(26):
            empty = is_empty(middle := (low + high) / 2)
            low, high = torch.where(empty, low, middle), torch.where(empty, middle, high)
        return high.exp()

    def walk(self, lams: Tensor, bar: Any) -> Iterator[tuple[Tensor, Path]]:
        """The solutions from the largest lam down, a few at a time, with their places in ``lams``."""
        x, chained = self.keywords.get("x0"), self._chained(lams)
        order = lams.reshape(len(lams), -1).sum(1).argsort(descending=True, stable=True)
        for places in order.split(1 if chained is None else _CHAIN):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                fit = self.solve(lams[places[0]], x0=x) if chained is None else chained.solve(lams[places], x0=x)
            columns = (fit.x, _intercept(fit), fit.status, fit.n_iter)
            part = Path(lams[places], *(value[None] if chained is None else value for value in columns))
            x = part.x[-1].detach().nan_to_num(0.0, 0.0, 0.0)
            yield places, part
            if bar is not None:
                bar.update(len(places))

    def _chained(self, lams: Tensor) -> "_Family | None":
        """For one dense lasso, this family with a kernel that walks many lams in a call, and keeps its working set."""
        solver, first = self.solver, self.first
        single = first.x.ndim == lams.ndim == 1 and holds_matrix(self.A)
        compiled = first.backend == "compiled" and not (first.x.requires_grad or lams.requires_grad)
        if type(solver) is not Lasso or not (single and compiled) or self.keywords.get("tol", solver.tol) == 0:
            return None
        twin = copy.copy(self)
        twin.solver = altered(solver)
        twin.solver.__class__ = LassoPath
        return twin

    def on_rows(self, rows: Tensor) -> tuple["_Family", Tensor | float]:
        """The family on these rows, and the factor on its y."""
        counts = torch.bincount(rows, minlength=self.y.shape[-1]).to(self.weights)
        gain = self.weights.sum(-1, keepdim=True) / nonzero((self.weights * counts).sum(-1, keepdim=True))
        if not holds_matrix(self.A) or self.keywords.get("sample_weight") is not None:
            return _Family(
                self.solver, self.y, self.A, self.keywords | {"sample_weight": self.weights * counts * gain}
            ), 1.0
        scale = float(gain) ** 0.5
        matrix = dense(self.A).matrix[..., rows, :].to(self.y.dtype)
        return _Family(self.solver, scale * self.y[..., rows], scale * matrix, self.keywords), scale


def _intercept(solution: Solution) -> Tensor:
    return solution.extras.get("intercept", solution.x.new_zeros(solution.x.shape[:-1]))


def _splits(folds: Any, m: int) -> list[tuple[Tensor, Tensor]]:
    if isinstance(folds, numbers.Number):
        count = check_count("folds", folds, 2)
        require(count <= m, "folds", folds, f"at most the {m} rows")
        folds = [(np.delete(np.arange(m), test), test) for test in np.array_split(np.arange(m), count)]
    elif hasattr(folds, "split"):
        try:
            folds = list(folds.split(np.zeros((m, 1))))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"folds could not split {m} rows by their number alone ({error}). If it needs labels or groups, pass "
                "folds=splitter.split(A, labels, groups)."
            ) from error
    try:
        splits = [tuple(torch.arange(m)[as_tensor(rows, "folds")] for rows in pair) for pair in folds]
    except IndexError as error:
        raise ValueError(f"folds must hold indices below the {m} rows, or masks of them ({error}).") from error
    except TypeError:
        splits = []
    if not splits or not all(len(pair) == 2 and len(pair[0]) and len(pair[1]) for pair in splits):
        raise ValueError("folds must be a number, a splitter, or pairs of training and test rows, none empty.")
    return [(train, test) for train, test in splits]


def _bar(total: int, name: str, shown: bool) -> Any:
    from tqdm.auto import tqdm

    return tqdm(total=total, desc=name, unit="fit", disable=not shown)


def _warn_once(solver: Solver, status: Tensor) -> None:
    if short := int((status > Status.COMPLETED).sum()):
        name = type(solver).__name__
        warn(f"{name}: {short} of {status.numel()} fits did not converge; raise max_iter, tol or the smallest lam.")
