"""Linear maps that were written for something else: a torch function, or SciPy's ``LinearOperator``."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..base.checks import check_shape, require
from ..base.devices import moved
from ..base.tensors import as_tensor, working_dtype
from .base import ADAPTERS, Operator

Map = Callable[[Tensor], Tensor]
ArrayMap = Callable[[np.ndarray], np.ndarray]


class Function(Operator):
    """Any linear torch function, as an operator. Gradients reach the tensors that it uses.

    Args:
        forward: A function or a module from a batch ``[B, N]`` to ``[B, M]``, in the problem's dtype.
        shape: ``(M, N)``.
        adjoint: The function from ``[B, M]`` to ``[B, N]``. None takes it from autograd, at the cost of a forward and a
            backward pass.

    >>> import torch, torchsparse_bayes as tsb
    >>> differences = tsb.operators.Function(lambda x: x.diff(), (2, 3))
    >>> differences.adjoint(torch.tensor([1.0, 3.0]))
    tensor([-1., -2.,  3.])
    """

    def __init__(self, forward: Map, shape: Sequence[int], adjoint: Map | None = None) -> None:
        super().__init__()
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise TypeError(f"Function takes a function and then its shape (M, N); got {forward!r} and {shape!r}.")
        self.shape = check_shape("shape", tuple(shape) if isinstance(shape, Sequence) else shape)
        require(len(self.shape) == 2, "shape", shape, "(M, N): the lengths of a flat output and a flat input")
        self._forward, self._adjoint = forward, adjoint

    def promoted_dtypes(self) -> list[torch.dtype]:
        return [parameter.dtype for parameter in self.parameters()]

    def forward(self, x: Tensor) -> Tensor:
        return _on_rows(self._forward, as_tensor(x, "x"), self.shape[0], "forward")

    def adjoint(self, r: Tensor) -> Tensor:
        return _on_rows(self._adjoint or self._pull_back, as_tensor(r, "r"), self.shape[1], "adjoint")

    def _pull_back(self, r: Tensor) -> Tensor:
        differentiable = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.zeros(len(r), self.shape[1], dtype=r.dtype, device=r.device, requires_grad=True)
            image = self.forward(x)
            if not image.requires_grad:
                raise ValueError("Autograd cannot follow this Function's forward, so give it adjoint= too.")
            return torch.autograd.grad(image, x, r.clone(), create_graph=differentiable)[0]


def _on_rows(function: Map, value: Tensor, length: int, name: str) -> Tensor:
    count = math.prod(value.shape[:-1])
    result = function(value.reshape(count, value.shape[-1]))
    fits = isinstance(result, Tensor) and result.numel() == count * length and (result.ndim < 2 or len(result) == count)
    require(fits, f"What {name} returns", list(getattr(result, "shape", ())), f"a tensor [{count}, {length}]")
    if result.is_complex() and not value.is_complex():
        raise ValueError(f"This Function's {name} makes complex values of real ones; pass a complex y.")
    return result.reshape(*value.shape[:-1], length)


class HostProduct(torch.autograd.Function):
    """A linear map of NumPy columns, on tensors ``[..., N]``. Its gradient is its adjoint."""

    @staticmethod
    def forward(x: Tensor, product: ArrayMap, adjoint: ArrayMap, length: int) -> Tensor:
        columns = x.reshape(-1, x.shape[-1]).cpu().numpy(force=True).T
        result = np.array(product(columns).T, columns.dtype, order="C") if columns.size else columns[:0]
        return torch.from_numpy(result).reshape(*x.shape[:-1], length).to(x.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        x, ctx.product, ctx.adjoint, ctx.length = inputs
        ctx.width = x.shape[-1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return HostProduct.apply(grad, ctx.adjoint, ctx.product, ctx.width), None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return HostProduct.apply(tangent, ctx.product, ctx.adjoint, ctx.length)

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return HostProduct.apply(x.movedim(in_dims[0], 0), *rest), 0


class LinearOperator(Operator):
    """SciPy's or PyLops's operator. Its products run on the CPU."""

    def __init__(self, operator: Any) -> None:
        super().__init__()
        self.operator, self.shape = operator, tuple(map(int, operator.shape))
        self._dtype = torch.from_numpy(np.zeros(0, operator.dtype or np.float64)).dtype

    def promoted_dtypes(self) -> list[torch.dtype]:
        return [self._dtype]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A device without double precision gets the products rounded, as it gets a NumPy matrix.
        self._dtype = moved(torch.empty(0, dtype=self._dtype, device="cpu"), fn(torch.empty(0)).device).dtype
        return super()._apply(fn, recurse)

    def forward(self, x: Tensor) -> Tensor:
        return HostProduct.apply(self._promoted(x), self._product, self._adjoint, self.shape[0])

    def adjoint(self, r: Tensor) -> Tensor:
        return HostProduct.apply(self._promoted(r), self._adjoint, self._product, self.shape[1])

    def _promoted(self, value: Tensor) -> Tensor:
        return value.to(working_dtype(value.dtype, self._dtype))

    def _product(self, columns: np.ndarray) -> np.ndarray:
        return self._by_column(self.operator.matvec, columns)

    def _adjoint(self, columns: np.ndarray) -> np.ndarray:
        try:
            return self._by_column(self.operator.rmatvec, columns)
        except NotImplementedError as error:
            raise TypeError("A is a LinearOperator without an adjoint; give it rmatvec.") from error

    def _by_column(self, product: ArrayMap, columns: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(columns) and not self._dtype.is_complex:  # a real operator may drop imaginary parts
            return self._by_column(product, columns.real) + 1j * self._by_column(product, columns.imag)
        # Flat copies, as many operators take nothing else, or write in their argument.
        return np.stack([np.ravel(product(column.copy())) for column in columns.T], 1)


ADAPTERS.append(lambda value, _: LinearOperator(value) if hasattr(value, "matvec") else None)
