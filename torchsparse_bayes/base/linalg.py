"""Batched linear algebra that several solvers share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .checks import readable
from .derivatives import in_forward_mode, linearised
from .devices import hosted
from .tensors import eps, inner, nonzero, norm, real_dtype, safe_sqrt, widened

_GRADED = 1e4  # the ratio of two norms, at which the squares share only half of double precision's digits

cholesky_solve = hosted(torch.cholesky_solve)
solve_triangular = hosted(torch.linalg.solve_triangular)


def apply(matrix: Tensor, x: Tensor) -> Tensor:
    """Multiply ``[..., M, N]`` by vectors ``[..., N]``, without copying a matrix that is broadcast."""
    if matrix.dtype != x.dtype:
        dtype = torch.promote_types(matrix.dtype, x.dtype)
        matrix, x = matrix.to(dtype), x.to(dtype)
    return x @ matrix.mT if matrix.ndim == 2 else torch.einsum("...mn,...n->...m", matrix, x)


def apply_adjoint(matrix: Tensor, r: Tensor) -> Tensor:
    # Conjugating the vectors spares torch a conjugated copy of the matrix.
    return apply(matrix.mT, r.conj()).conj().resolve_conj()


def add_product(base: Tensor, matrix: Tensor, x: Tensor, sign: int = 1) -> Tensor:
    """Add :func:`apply` to ``base``, or subtract it; in one operation where the shapes allow."""
    if matrix.ndim == x.ndim == base.ndim == 2 and matrix.dtype == x.dtype == base.dtype:
        return torch.addmm(base, x, matrix.mT, alpha=sign)
    return torch.add(base, apply(matrix, x), alpha=sign)


def identity(size: int, reference: Tensor) -> Tensor:
    return torch.eye(size, dtype=reference.dtype, device=reference.device)


def small_gram(matrix: Tensor) -> Tensor:
    """The smaller of A A^H and A^H A. Entries that are not finite become zero, or LAPACK would fail the batch."""
    gram = matrix @ matrix.mH if matrix.shape[-2] <= matrix.shape[-1] else matrix.mH @ matrix
    return torch.where(gram.isfinite(), gram, 0)


@hosted
def cholesky(matrix: Tensor) -> Tensor:
    """Lower Cholesky factor, without the host read of ``torch.linalg.cholesky``; a failure gives NaN."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    return torch.where(info[..., None, None] == 0, factor, torch.nan)


@hosted
def positive_inverse(matrix: Tensor) -> Tensor:
    # Not torch.linalg.inv: MKL's batched LU hangs above some 150 columns once torch.set_num_threads has been called.
    root = solve_triangular(cholesky(matrix), identity(matrix.shape[-1], matrix), upper=False)
    return root.mT @ root


@hosted
def largest_eigenvalue(gram: Tensor) -> Tensor:
    if not torch.compiler.is_exporting():
        return torch.linalg.eigvalsh(gram)[..., -1]
    # ONNX has no factorisations, so an export squares the matrix until only its top direction is left.
    power, eye = gram, identity(gram.shape[-1], gram)
    for _ in range(11):
        power = power / nonzero(_inner(power, eye))
        power = power @ power
        power = power @ power
    return (_inner(power, gram) / nonzero(_inner(power, eye)))[..., 0, 0]


@hosted
def inverse_root(matrix: Tensor) -> Tensor:
    """Return a W for which W^H W is the inverse of the positive definite ``matrix``."""
    eye = identity(matrix.shape[-1], matrix)
    if not torch.compiler.is_exporting():
        return solve_triangular(cholesky(matrix), eye, upper=False)
    trace = _inner(matrix, eye)
    root, inverse, target = matrix / (2 * trace), eye, 1.5 * eye
    for _ in range(30):  # Newton and Schulz's iteration; enough for a least eigenvalue of 1e-8 of the trace
        step = target - inverse @ root
        root, inverse = root @ step, step @ inverse
    return inverse / trace.sqrt()


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """The trace of a b, for Hermitian matrices."""
    return (a * b.conj()).real.sum((-2, -1), keepdim=True)


class SVD(NamedTuple):
    """A = left @ diag(values) @ right^H, thin, with no gradient."""

    left: Tensor
    values: Tensor
    right: Tensor


def _above_rounding(squares: Tensor, matrix: Tensor) -> Tensor:
    floor = max(eps(squares) * max(matrix.shape[-2:]), eps(matrix) ** 2 * min(matrix.shape[-2:]))
    return torch.where(squares > floor * squares[..., -1:], squares, 0)


@hosted
def squared_singular_values(matrix: Tensor) -> Tensor:
    """Those of :func:`svd`, in rising order, with a gradient."""
    return _above_rounding(torch.linalg.eigvalsh(small_gram(widened(matrix))), matrix).to(real_dtype(matrix.dtype))


@hosted
def svd(matrix: Tensor) -> SVD:
    """Thin SVD through the small Gram matrix in double precision. Values lost in rounding become zero."""
    wide = widened(matrix.detach())
    squares, near = torch.linalg.eigh(small_gram(wide))
    values = safe_sqrt(_above_rounding(squares, matrix))
    is_wide = matrix.shape[-2] <= matrix.shape[-1]
    far = (wide.mH if is_wide else wide) @ near * ((values > 0) / nonzero(values)).unsqueeze(-2)
    left, right = (near, far) if is_wide else (far, near)
    return SVD(left.to(matrix.dtype), values.to(real_dtype(matrix.dtype)), right.to(matrix.dtype))


def is_graded(norms: Tensor) -> bool:
    """Whether columns of these norms differ so much that a Gram matrix's rounding would swamp the short ones."""
    top = norms.amax(-1, keepdim=True)
    return bool(((norms > 0) & (_GRADED * norms < top) & top.isfinite()).any())


@hosted
def graded_svd(matrix: Tensor) -> SVD:
    """:func:`svd` for such columns. With the longest first, LAPACK keeps the digits of the small values."""
    wide = widened(matrix.detach())
    wide = torch.where(wide.isfinite(), wide, 0)
    norms, order = norm(wide.mT).mT.sort(descending=True)
    left, values, right = torch.linalg.svd(wide.gather(-1, order.expand_as(wide)), full_matrices=False)
    rounding = eps(matrix) * norm(right * norms).squeeze(-1) + eps(values) * values[..., :1]
    right = right.gather(-1, order.argsort().expand_as(right)).mH.resolve_conj()
    values = (values * (values > rounding)).to(real_dtype(matrix.dtype))
    return SVD(left.to(matrix.dtype), values, right.to(matrix.dtype))


def ridge_by_svd(matrix: Tensor, factors: SVD, r: Tensor, ridge: Tensor) -> Tensor:
    """Minimise |r - A x|^2 + ridge |x|^2, each problem with its own ``ridge`` ``[..., 1]``."""
    left, values, right = factors
    inverse = (values.square() + ridge > 0) / nonzero(values.square() + ridge)

    def solve(target: Tensor) -> Tensor:
        return apply(right, values * inverse * apply_adjoint(left, target))

    x = solve(r)
    if not ((matrix.requires_grad and torch.is_grad_enabled()) or in_forward_mode()):
        return x
    # The SVD's own gradient fails at repeated values, so the first-order change of x with A is added by hand.
    change = matrix - matrix.detach()
    x = x - solve(apply(change, x.detach()))
    if matrix.shape[-2] <= matrix.shape[-1]:
        turn = apply_adjoint(change, apply(left, inverse * apply_adjoint(left, r)).detach())
        return linearised(x + turn - solve(apply(matrix.detach(), turn)))
    turn = apply_adjoint(change, (r - apply(matrix, x)).detach())
    return linearised(x + apply(right, inverse * apply_adjoint(right, turn)))


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    b: Tensor,
    max_iter: int,
    *,
    target: Tensor | None = None,
    weight: Tensor | None = None,
    stop_early: bool = True,
    exact: bool = False,
) -> tuple[Tensor, Tensor]:
    """Solve a Hermitian positive semi-definite system for each vector of ``b``. Return x and the residual's norm.

    Args:
        target: The norm ``[..., 1]`` to stop at. None goes on to rounding level.
        weight: A diagonal preconditioner, which weighs that norm too.
        stop_early: Whether the host may be asked if all are done.
        exact: Whether to store the residuals and keep them orthogonal, so that M steps solve M equations whatever the
            condition. It is for no ``weight``.
    """
    scale = nonzero(norm(b)).detach()
    x, r = torch.zeros_like(b), b / scale
    direction = r if weight is None else weight * r
    size, seen = inner(r, direction), r.unsqueeze(-2)
    enough = (4 * eps(b)) ** 2 * size.detach() if target is None else (target / scale).square()
    for k in range(max_iter):
        active = size > enough
        if stop_early and k % 8 == 0 and readable(active) and not active.any():
            break
        product = multiply(direction)
        curvature = inner(direction, product)
        active = active & (curvature > 0)
        length = active * size / torch.where(active, curvature, 1)
        x, r = x + length * direction, r - length * product
        if exact:
            r = r - ((seen.conj() * r.unsqueeze(-2)).sum(-1, keepdim=True) * seen).sum(-2)
            seen = torch.cat([seen, (active * r / nonzero(norm(r))).unsqueeze(-2)], -2)
        steepest = r if weight is None else weight * r
        previous, size = size, inner(r, steepest)
        direction = steepest + active * size / torch.where(active, previous, 1) * direction
    return x * scale, safe_sqrt(size) * scale


def columns_at(matrix: Tensor, index: Tensor) -> Tensor:
    """Each problem's columns ``index`` ``[..., K]``, as rows ``[..., K, M]``."""
    if matrix.ndim == 2:
        return matrix.mT[index]
    rows = matrix.mT.expand(*index.shape[:-1], -1, -1)
    return rows.gather(-2, index.unsqueeze(-1).expand(*index.shape, rows.shape[-1]))


def least_squares_on(A: Any, y: Tensor, index: Tensor, used: Tensor, ridge: Tensor | float = 0.0) -> Tensor:
    """Fit ``y`` by the operator's columns ``index`` ``[..., K]`` where ``used``, and return all N coefficients."""
    columns = widened(type(A).columns(A, index).mT) * used.unsqueeze(-1)
    gram = columns.conj() @ columns.mT
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real
    # The relative load keeps dependent columns solvable; one refinement takes its bias out again.
    load = torch.where(diagonal > 0, 100 * eps(gram) * diagonal + ridge, 1)
    factor = cholesky(gram + torch.diag_embed(load))
    target = columns.conj() @ widened(y).unsqueeze(-1)
    fit = cholesky_solve(target, factor)
    fit = fit + cholesky_solve((load - ridge).unsqueeze(-1) * fit, factor)
    x = y.new_zeros(*index.shape[:-1], A.shape[-1])
    return x.scatter_add(-1, index, fit.squeeze(-1).to(y.dtype))
