"""The operator interface, with the operators that it needs itself: a matrix, a product and an adjoint."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..base import linalg
from ..base.checks import broadcast, readable, require
from ..base.part import altered, definer, yielding
from ..base.random import scrambled
from ..base.tensors import abs2, as_tensor, eps, is_inexact, like, nonzero, norm, real_dtype, safe_sqrt, working_dtype
from .views import View, Viewed, ability, cached, dtype_and_device, is_lasting, view_of

MAX_ENTRIES = 2**27  # the largest matrix that we build for the user: 512 MB in float32
SMALL_ENTRIES = 2**18  # below this, building the matrix is cheaper than iterating with the operator
_BLOCK_ENTRIES = 2**22  # in the unit vectors that are mapped at once
_MAX_EIGEN = 1500  # the largest side whose exact norm is cheaper than power iteration
_DERIVED = ("norm", "column_norms", "columns", "gram", "ridge_solve", "to_dense")
_STRUCTURE = ("orthonormal_rows", "orthonormal_columns")

# Each makes an operator of one kind of foreign value, or returns None. Its second argument says whether to copy.
ADAPTERS: list[Callable[[Any, bool], "Operator | None"]] = []


class Operator(Viewed):
    """A linear map. Subclass it with ``shape``, ``forward`` and ``adjoint``.

    ``shape`` is ``(M, N)``, or ``(*batch, M, N)`` for one map per problem. ``forward`` takes ``[..., N]`` to
    ``[..., M]`` and ``adjoint`` takes it back. During a solve, the operator's floating-point tensors have the
    problem's dtype. Set ``is_complex`` if it makes complex values without holding any. Each solve first applies it to a
    test signal, and warns if the adjoint is wrong or if it mixes the problems of a batch; ``validate=False`` skips
    that.

    The other methods are derived from those two; override any that your operator's structure makes cheaper. Setting
    ``orthonormal_rows`` (A A^H = I) or ``orthonormal_columns`` (A^H A = I) makes the norm and the ridge solve exact.

    >>> import torch, torchsparse_bayes as tsb
    >>> class RunningSum(tsb.operators.Operator):
    ...     shape = (3, 3)
    ...     def forward(self, x): return x.cumsum(-1)
    ...     def adjoint(self, r): return r.flip(-1).cumsum(-1).flip(-1)
    >>> RunningSum().gram()
    tensor([[3., 2., 1.],
            [2., 2., 1.],
            [1., 1., 1.]])
    """

    shape: tuple[int, ...]
    is_complex: bool = False
    orthonormal_rows: bool = False
    orthonormal_columns: bool = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # What a base class knew of its own map is wrong for a subclass that changes the map.
        for name in (*_DERIVED, *_STRUCTURE):
            owner = definer(cls, name)
            if getattr(owner, "forward", Operator.forward) not in (cls.forward, Operator.forward):
                setattr(cls, name, getattr(Operator, name))

    def forward(self, x: Tensor) -> Tensor:
        """Return A x."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x).")

    def adjoint(self, r: Tensor) -> Tensor:
        """Return A^H r."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(r).")

    @property
    def H(self) -> "Operator":
        """The adjoint, as an operator."""
        return Adjoint(self)

    def __matmul__(self, other: Any) -> "Operator":
        return Composed(self, _factor(other))

    def __rmatmul__(self, other: Any) -> "Operator":
        return Composed(_factor(other), self)

    __array_ufunc__ = None  # makes NumPy leave `array @ operator` to __rmatmul__

    @ability
    def norm(self) -> Tensor:
        """Return the spectral norm, of the batch's shape. For a large operator it is an estimate, rounded up."""
        if self.orthonormal_rows or self.orthonormal_columns:
            return _ones(self, self.shape[:-2])
        small = is_small(self) and math.prod(self.shape) <= MAX_ENTRIES
        return dense(self).norm() if small else power_iteration(self)

    @yielding
    @ability
    def column_norms(self) -> Tensor:
        """Return ``[..., N]``. By default this takes ``min(M, N)`` products, a few at a time."""
        m, n = self.shape[-2:]
        if self.orthonormal_columns:
            return _ones(self, (*self.shape[:-2], n))
        if m < n:
            return safe_sqrt(sum(abs2(self.adjoint(units)).sum(0) for units in _units(self, m)))  # type: ignore[arg-type]
        return torch.cat([norm(self.forward(units))[..., 0] for units in _units(self, n)]).movedim(0, -1)

    @yielding
    def columns(self, index: Any) -> Tensor:
        """Return the columns ``index``, which is ``[K]``, or ``[..., K]`` for each problem its own: ``[..., M, K]``."""
        A = view_of(self)
        index = _column_index(A, index).movedim(-1, 0).unsqueeze(-1)
        units = torch.arange(A.shape[-1], device=index.device) == index
        return A.forward(units.to(dtype_and_device(A)[0])).movedim(0, -1)

    @yielding
    @ability
    def gram(self) -> Tensor:
        """Return ``A^H A``, ``[..., N, N]``."""
        check_size(self, "gram", (*self.shape[:-2], self.shape[-1], self.shape[-1]))
        return torch.cat([self.adjoint(self.forward(units)) for units in _units(self, self.shape[-1])]).movedim(0, -1)

    def ridge_solve(self, r: Tensor, ridge: float | Tensor) -> Tensor:
        """Return the x that minimises ``|r - A x|^2 + ridge |x|^2``; ``ridge`` is a number or ``[..., 1]``.

        By default a small operator is factorised, and a large one takes up to 1000 conjugate-gradient steps.
        """
        A, r, ridge = ridge_arguments(self, r, ridge)
        if A.orthonormal_rows or A.orthonormal_columns:
            return A.adjoint(r) / (1 + ridge)
        if math.prod(A.shape) > SMALL_ENTRIES:
            return ridge_by_steps(A, r, ridge)
        return careful_ridge(dense(A), r, ridge) if self.call_view is None else dense(A).ridge_solve(r, ridge)

    def to_dense(self) -> Tensor:
        """Return the matrix ``[..., M, N]``."""
        A, (m, n) = view_of(self), self.shape[-2:]
        check_size(A, "to_dense", A.shape)
        if m < n:
            return torch.cat([A.adjoint(units) for units in _units(A, m)]).movedim(0, -2).conj_physical().contiguous()
        return torch.cat([A.forward(units) for units in _units(A, n)]).movedim(0, -1).contiguous()


class Dense(Operator):
    """A matrix ``[M, N]``, or one per problem, ``[..., M, N]``.

    A constant matrix is copied, and what solvers derive from it (its norm, Gram matrix and factorisations) is kept
    from call to call, until the copy is replaced or changed. A matrix that is an ``nn.Parameter`` or requires a
    gradient is shared, and nothing is kept.

    >>> import torch, torchsparse_bayes as tsb
    >>> A = tsb.operators.Dense(torch.tensor([[3.0, 0.0, 4.0]]))
    >>> A(torch.ones(3)), A.norm()
    (tensor([7.]), tensor(5.))
    """

    matrix: Tensor

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        self.declare("matrix", kept(as_matrix(matrix, "matrix")), "any", per="batch", event_dims=2)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(self.matrix.shape)

    def forward(self, x: Tensor) -> Tensor:
        return linalg.apply(self.matrix, as_tensor(x, "x"))

    def adjoint(self, r: Tensor) -> Tensor:
        return linalg.apply_adjoint(self.matrix, as_tensor(r, "r"))

    @ability
    def norm(self) -> Tensor:
        if min(self.shape[-2:]) > _MAX_EIGEN:
            return power_iteration(self)
        return safe_sqrt(linalg.largest_eigenvalue(linalg.small_gram(self.matrix)))

    @ability
    def column_norms(self) -> Tensor:
        return safe_sqrt(abs2(self.matrix).sum(-2))

    def columns(self, index: Any) -> Tensor:
        return linalg.columns_at(view_of(self).matrix, _column_index(self, index)).mT

    @ability
    def gram(self) -> Tensor:
        return (self.matrix.mT @ self.matrix.conj()).mT  # by columns in memory, as the kernels read it

    def ridge_solve(self, r: Tensor, ridge: float | Tensor) -> Tensor:
        A, r, ridge = ridge_arguments(self, r, ridge)
        if self.call_view is None and readable(A.matrix) and has_graded_columns(A):  # a net may not read
            return _graded_ridge(A, r, ridge)
        return linalg.ridge_by_svd(A.matrix, cached(A, "svd", lambda: linalg.svd(A.matrix)), r, ridge)

    def to_dense(self) -> Tensor:
        return view_of(self).matrix.clone()


class Composed(Operator):
    """``left @ right``. Orthonormal rows on the right, or columns on the left, leave the other factor's abilities."""

    def __init__(self, left: Operator, right: Operator) -> None:
        super().__init__()
        if left.shape[-1] != right.shape[-2]:
            raise ValueError(
                f"Cannot compose shapes {list(left.shape)} @ {list(right.shape)}: the left operator takes "
                f"{left.shape[-1]} values and the right one gives {right.shape[-2]}."
            )
        broadcast("the right operator", right.shape[:-2], left.shape[:-2])
        self.left, self.right = left, right

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        left, right = self.left.shape, self.right.shape
        return (*broadcast("the right operator", right[:-2], left[:-2]), left[-2], right[-1])

    @property
    def orthonormal_rows(self) -> bool:  # type: ignore[override]
        return self.left.orthonormal_rows and self.right.orthonormal_rows

    @property
    def orthonormal_columns(self) -> bool:  # type: ignore[override]
        return self.left.orthonormal_columns and self.right.orthonormal_columns

    def forward(self, x: Tensor) -> Tensor:
        return self.left.forward(self.right.forward(x))

    def adjoint(self, r: Tensor) -> Tensor:
        return self.right.adjoint(self.left.adjoint(r))

    @ability
    def norm(self) -> Tensor:
        other = self.left if self.right.orthonormal_rows else self.right if self.left.orthonormal_columns else None
        return super().norm() if other is None else other.norm().expand(self.shape[:-2])

    @ability
    def column_norms(self) -> Tensor:
        same = self.left.orthonormal_columns
        return self.right.column_norms().expand(*self.shape[:-2], -1) if same else super().column_norms()

    def ridge_solve(self, r: Tensor, ridge: float | Tensor) -> Tensor:
        A, r, ridge = ridge_arguments(self, r, ridge)
        if A.right.orthonormal_rows:
            return A.right.adjoint(A.left.ridge_solve(r, ridge))
        if A.left.orthonormal_columns:
            return A.right.ridge_solve(A.left.adjoint(r), ridge)
        return Operator.ridge_solve(self, r, ridge)


class Adjoint(Operator):
    """``operator.H``."""

    def __init__(self, operator: Operator) -> None:
        super().__init__()
        self.operator = operator

    @property
    def orthonormal_rows(self) -> bool:  # type: ignore[override]
        return self.operator.orthonormal_columns

    @property
    def orthonormal_columns(self) -> bool:  # type: ignore[override]
        return self.operator.orthonormal_rows

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        *batch, m, n = self.operator.shape
        return (*batch, n, m)

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, r: Tensor) -> Tensor:
        return self.operator.forward(r)

    @ability
    def norm(self) -> Tensor:
        return self.operator.norm()


def holds_matrix(A: Any) -> bool:
    """Whether the map is the product with ``A.matrix``."""
    return type(A).forward is Dense.forward


def has_graded_columns(A: Operator) -> bool:
    """Whether the columns' norms differ too much for one Gram matrix. It reads the device, once for a view."""
    return cached(A, "graded", lambda: linalg.is_graded(A.column_norms()))


def is_small(A: Operator) -> bool:
    """Whether to work on the matrix: it is at hand, or cheaper to build than to do without."""
    return holds_matrix(A) or math.prod(A.shape[-2:]) <= SMALL_ENTRIES


def around(matrix: Tensor, lasting: bool = False) -> Dense:
    """A view of ``matrix``, with no copy and no check."""
    return altered(_EMPTY, matrix=matrix, call_view=View(matrix.dtype, matrix.device, lasting, {}))


def dense(A: Operator, user: str = "to_dense") -> Dense:
    """A view of the map as a matrix, built once, for ``user``, who is named if it is too large."""
    view: Any = view_of(A)
    if holds_matrix(view):
        return view
    check_size(view, user, view.shape)
    return cached(view, "dense", lambda: around(view.to_dense().to(*dtype_and_device(view)[::-1]), is_lasting(view)))


def probe_signal(A: Operator) -> Tensor:
    """A fixed signal with a share of every direction."""
    dtype, device = dtype_and_device(A)
    return scrambled(A.shape[-1], device).to(real_dtype(dtype)).cos().to(dtype)


def power_iteration(A: Operator) -> Tensor:
    """An estimate of the norm, rounded up."""
    v = probe_signal(A)
    for _ in range(50):
        image = A.forward(v / nonzero(norm(v)))
        v = A.adjoint(image / nonzero(norm(image)))
    return 1.02 * norm(v).squeeze(-1)


def ridge_arguments(A: Any, r: Any, ridge: float | Tensor) -> tuple[Any, Tensor, Tensor]:
    """What a user gave ``ridge_solve``, in one dtype: a view, r and the ridge."""
    r = as_tensor(r, "r")
    if A.call_view is None:
        dtype = working_dtype(r.dtype, *A.promoted_dtypes())
        A, r = view_of(A, dtype, r.device), r.to(dtype)
    return A, r, like(ridge, r)


def careful_ridge(A: Operator, r: Tensor, ridge: Tensor) -> Tensor:
    """A view's ``ridge_solve``, for a caller that may read the device to see whether its columns are graded."""
    derived = type(A).ridge_solve in (Operator.ridge_solve, Composed.ridge_solve) and not A.orthonormal_columns
    if readable(r) and (holds_matrix(A) or (derived and math.prod(A.shape) <= SMALL_ENTRIES)):
        matrix = dense(A)
        if not A.orthonormal_rows and has_graded_columns(matrix):
            return _graded_ridge(matrix, r, ridge)
    return A.ridge_solve(r, ridge)


def _graded_ridge(A: Dense, r: Tensor, ridge: Tensor) -> Tensor:
    left, values, right = cached(A, "graded svd", lambda: linalg.graded_svd(A.matrix))
    # With no ridge to hold it, a column that may be all rounding is left out, as by a pseudo-inverse.
    held = (ridge > 0) | (values > eps(values) * values.shape[-1] ** 0.5 * values[..., :1])
    return linalg.ridge_by_svd(A.matrix, linalg.SVD(left, values * held, right), r, ridge)


def ridge_by_steps(
    A: Operator, r: Tensor, ridge: Tensor, n_steps: int | None = None, centre: Tensor | None = None
) -> Tensor:
    """``ridge_solve`` by conjugate gradients: until done, or ``n_steps`` of them with no host read.

    The ridge pulls x towards ``centre``, or else zero.
    """
    target = A.adjoint(r) if centre is None else A.adjoint(r) + ridge * centre
    return linalg.conjugate_gradients(
        lambda x: A.adjoint(A.forward(x)) + ridge * x, target, n_steps or 1000, stop_early=n_steps is None
    )[0]


def check_size(A: Operator, user: str, shape: tuple[int, ...]) -> None:
    """Refuse to build an array of this shape from A, if it is too large."""
    if math.prod(shape) > MAX_ENTRIES:
        raise ValueError(
            f"{user} needs A as a matrix, but this {type(A).__name__} has shape {list(A.shape)}, too large "
            "to build. Use a solver that needs only products: EMSBL or VAMP, which are Bayesian; Lasso,  "
            "ProximalGradient, ADMM or OMP; or for an image, PatchSBL or TotalVariation."
        )


def _ones(A: Operator, shape: tuple[int, ...]) -> Tensor:
    dtype, device = dtype_and_device(A)
    return torch.ones(shape, dtype=real_dtype(dtype), device=device)


def _units(A: Operator, size: int) -> Iterator[Tensor]:
    """The unit vectors of this size in blocks ``[count, *batch, size]``."""
    (dtype, device), batch = dtype_and_device(A), A.shape[:-2]
    places = torch.arange(size, device=device)
    for block in places.split(max(_BLOCK_ENTRIES // max(math.prod(batch) * max(A.shape[-2:]), 1), 1)):
        yield (block.reshape(-1, *[1] * len(batch), 1) == places).to(dtype).expand(-1, *batch, -1)


def _column_index(A: Operator, index: Any) -> Tensor:
    """``index`` as ``[*batch, K]``, counted from zero."""
    index, n = as_tensor(index, "index").to(dtype_and_device(A)[1]), A.shape[-1]
    if index.ndim == 0 or index.dtype == torch.bool or (is_inexact(index) and index.numel()):
        raise ValueError(f"index must list columns as integers [..., K], got {index.dtype} of {list(index.shape)}.")
    if A.call_view is None:  # a solver's own indices need no check, which would cost a host read
        require((index >= -n) & (index < n), "index", index, f"a column's number, below {n}")
    return (index.long() % n).expand(*broadcast("index", index.shape[:-1], A.shape[:-2]), -1)


def as_matrix(value: Any, name: str) -> Tensor:
    """Check that ``value`` is a matrix, or a batch of them."""
    matrix = as_tensor(value, name)
    if matrix.ndim < 2 or 0 in matrix.shape[-2:]:
        raise ValueError(
            f"{name} must be a matrix [M, N] with M, N >= 1, a batch [..., M, N] or an Operator; "
            f"got shape {list(matrix.shape)}.{' A solver takes y first, then A.' * (name == 'A')}"
        )
    return matrix


def as_map(value: Any, name: str, copy: bool = True) -> "Operator | Tensor":
    """Return a dense matrix as a tensor, and anything else that can serve as A as an operator."""
    if isinstance(value, Operator):
        return value
    if not (isinstance(value, Tensor) and value.layout == torch.strided):
        for adapter in ADAPTERS:
            if (operator := adapter(value, copy)) is not None:
                return operator
    return as_matrix(value, name)


def kept(tensor: Tensor) -> Tensor:
    """Copy a constant, so that nothing can change it behind a cache. A trainable tensor is shared."""
    if isinstance(tensor, nn.Parameter) or tensor.requires_grad:
        return tensor
    with torch.inference_mode(False):
        return tensor.resolve_conj().clone(memory_format=torch.contiguous_format)


def as_operator(value: Any, name: str) -> Operator:
    """Return anything that can serve as A as an operator."""
    found = as_map(value, name)
    return found if isinstance(found, Operator) else Dense(found)


def _factor(value: Any) -> Operator:
    if not isinstance(value, Operator) and np.ndim(value) < 2 and not hasattr(value, "matvec"):
        raise TypeError("@ composes operators and matrices; to apply an operator to a signal, call it: A(x).")
    return as_operator(value, "The other side of @")


_EMPTY = Dense(torch.zeros(1, 1, device="cpu"))
