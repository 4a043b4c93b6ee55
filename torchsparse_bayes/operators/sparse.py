"""A sparse matrix, from torch or SciPy."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.checks import on_host, readable
from ..base.part import altered
from ..base.registry import register
from ..base.tensors import abs2, as_tensor, eps, like, safe_sqrt, widened, working_dtype
from .base import ADAPTERS, Operator, as_matrix
from .foreign import HostProduct
from .views import View, ability, cached, dtype_and_device, is_lasting

_BLOCK = 2**18  # entries that are worked on at once, so that no temporary has the matrix's size


@register(name="Sparse", trusted=True)
class Sparse(Operator):
    """Compressed columns: column j holds ``values`` at ``rows``, from ``starts[j]`` up to ``starts[j + 1]``."""

    values: Tensor
    rows: Tensor
    starts: Tensor
    # A centred view is the matrix less ``left`` times the transpose of ``means``, and is orthogonal to ``left``.
    left: Any = None
    means: Tensor | None = None

    def __init__(self, values: Tensor, rows: Tensor, starts: Tensor, n_rows: int) -> None:
        super().__init__()
        self.n_rows, self.shape = n_rows, (n_rows, len(starts) - 1)
        self.declare("values", None, "any", per=None)
        del self.values  # and stored unchecked, so that a call can name the place of a NaN
        self.register_buffer("values", values)
        self.register_buffer("rows", rows)
        self.register_buffer("starts", starts)

    def forward(self, x: Tensor) -> Tensor:
        x = as_tensor(x, "x")
        image = self._multiply(x, False)
        return image if self.means is None else image - (x @ self.means).unsqueeze(-1) * self.left

    def adjoint(self, r: Tensor) -> Tensor:
        r = as_tensor(r, "r")
        image = self._multiply(r, True)
        return image if self.means is None else image - (r @ self.left).unsqueeze(-1) * self.means.conj()

    def _multiply(self, v: Tensor, back: bool) -> Tensor:
        v, length = v.to(working_dtype(v.dtype, self.values.dtype)), self.shape[back]
        if self._is_plain():
            matrix = cached(self, "scipy", self._as_scipy)
            products = (matrix.__matmul__, lambda columns: (matrix.T @ columns.conj()).conj())
            return HostProduct.apply(v, products[back], products[not back], length)
        source, target = (self.rows, self._owners()) if back else (self._owners(), self.rows)
        terms = v.index_select(-1, source) * (self.values.conj() if back else self.values)
        return v.new_zeros(*v.shape[:-1], length).index_add(-1, target, terms)

    def _is_plain(self) -> bool:
        return on_host(self.values) and not self.values.requires_grad

    def _as_scipy(self) -> Any:
        from scipy.sparse import csc_array

        return csc_array(tuple(v.numpy(force=True) for v in (self.values, self.rows, self.starts)), shape=self.shape)

    def _owners(self) -> Tensor:
        """The column of each entry."""
        return cached(self, "owners", lambda: torch.repeat_interleave(self.starts.diff(), output_size=len(self.rows)))

    def _column_sums(self, term: Any) -> Tensor:
        """Sum ``term(values, rows, columns)`` over the entries of each column, in double precision."""
        total = widened(self.values.real.new_zeros(self.shape[1]))
        for first in range(0, len(self.rows), _BLOCK):
            span = slice(first, min(first + _BLOCK, len(self.rows)))
            places = torch.arange(span.start, span.stop, dtype=self.starts.dtype, device=total.device)
            columns = torch.searchsorted(self.starts, places, right=True) - 1
            terms = term(widened(self.values[span]), self.rows[span], columns)
            total = total.to(terms.dtype).index_add(0, columns, terms)
        return total

    @ability
    def column_norms(self) -> Tensor:
        squares = self._column_sums(lambda values, *_: abs2(values))
        if self.left is not None and self.means is not None:
            # Summed as deviations, which do not cancel as the squares less the squared mean would.
            left, means = widened(self.left.real), widened(self.means)
            held = self._column_sums(lambda values, rows, columns: abs2(values - left[rows] * means[columns]))
            rest = left.square().sum() - self._column_sums(lambda _, rows, __: left[rows].square())
            centred = held + rest * (rest > 100 * eps(left) * left.square().sum()) * abs2(means)
            squares = centred * (centred > (4 * eps(self.values)) ** 2 * squares)
        return like(safe_sqrt(squares), self.values)

    def with_rows(self, roots: Tensor | None, centred: bool) -> tuple["Sparse", Tensor | None]:
        """A view with its rows scaled by ``roots`` ``[M]``, and if ``centred`` less the columns' weighted means."""
        dtype, device = dtype_and_device(self)
        lasting = roots is None and is_lasting(self)

        def view(**values: Tensor) -> Sparse:
            return altered(self, **values, call_view=View(dtype, device, lasting, {}))

        values = self.values if roots is None else self.values * roots[self.rows]
        if not centred:
            return view(values=values), None
        left = torch.ones(self.n_rows, dtype=dtype, device=device) if roots is None else roots.to(dtype)
        means, full = view(values=values).column_means(left), self.starts.diff() == self.n_rows
        # Only a column with no zeros can have a mean that dwarfs its spread, and it can be centred as it is stored.
        if not (readable(full) and full.any()):
            return view(values=values, left=left, means=means.to(dtype)), means
        shifted = widened(self.values) - (means * full)[self._owners()]
        rounding = view(values=shifted * left[self.rows]).column_means(left) * full  # that the first sum left
        shifted, means = shifted - rounding[self._owners()], means + rounding
        shifted = shifted - shifted.detach() * (shifted.abs() <= 2 * eps(values) * self.values.abs())
        values = (shifted * left[self.rows]).to(dtype)
        return view(values=values, left=left, means=(means * ~full).to(dtype)), means

    def column_means(self, left: Tensor) -> Tensor:
        """The multiple of ``left`` in each stored column, in double precision."""
        return self._column_sums(lambda values, rows, _: values * left[rows]) / abs2(widened(left)).sum()

    def check_entries(self, remedy: str) -> None:
        """Refuse a NaN or an inf, by its row and column."""
        if readable(self.values) and not (self.values.detach().sum().isfinite() or self.values.isfinite().all()):
            entry = int((~self.values.isfinite()).nonzero()[0])
            place = [int(self.rows[entry]), int(self._owners()[entry])]
            raise ValueError(f"A must be finite{remedy}, got {self.values[entry].item()!r} at index {place}.")


def _adapt(value: Any, copy: bool) -> Sparse | None:
    is_torch = isinstance(value, Tensor) and value.layout != torch.strided
    if not (is_torch or hasattr(value, "tocsc")):
        return None
    if len(value.shape) != 2 or 0 in value.shape:
        as_matrix(torch.empty(value.shape, device="meta"), "A")
        raise ValueError(f"A sparse A must be one matrix [M, N], got shape {list(value.shape)}; solve each by itself.")
    if is_torch and value.dense_dim():  # whole rows are stored
        value = value.to_dense().to_sparse_coo()
    if is_torch and (value.requires_grad or value.layout != torch.sparse_csc):  # only COO's values carry a gradient
        entries = value.to_sparse_coo().t().coalesce()
        (columns, rows), values = entries.indices(), entries.values()
        starts = torch.searchsorted(columns.contiguous(), torch.arange(value.shape[1] + 1, device=value.device))
    elif is_torch:
        values, rows, starts = value.values(), value.row_indices(), value.ccol_indices()
    else:
        matrix = value.tocsc()
        if not matrix.has_canonical_format:  # repeated entries add up
            matrix = matrix.copy()
            matrix.sum_duplicates()
        arrays = (matrix.data[: matrix.nnz], matrix.indices[: matrix.nnz], matrix.indptr)
        values, rows, starts = (torch.from_numpy(np.require(array, requirements=["C", "W"])) for array in arrays)
    if copy and not values.requires_grad:
        values, rows, starts = values.clone(), rows.clone(), starts.clone()
    return Sparse(values, rows, starts, int(value.shape[0]))


ADAPTERS.append(_adapt)
