"""Refusing the derivatives that we cannot give, so that they are never silently zero."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .checks import tracing

REMEDY = 'Pass gradient="backprop" and backend="torch", with a modest max_iter, or use an unrolled net.'


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(value: Tensor, *anchors: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        raise RuntimeError(f"This solve has a first derivative only, and a second was asked for. {REMEDY}")


def first_order(backward: Callable[..., Any]) -> Callable[..., Any]:
    """For the ``backward`` of a Function: differentiating what it returns is an error. ``ctx.anchors`` are its inputs.

    torch's ``once_differentiable`` cuts the graph instead, which ``autograd.grad`` reads as a derivative of zero.
    """

    @functools.wraps(backward)
    def guarded(ctx: Any, *grads: Tensor) -> Any:
        with torch.no_grad():
            results = backward(ctx, *grads)
        if not torch.is_grad_enabled():
            return results
        return tuple(None if value is None else _Refusal.apply(value, *grads, *ctx.anchors) for value in results)

    return guarded


class _Linearised(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        ctx.anchors = [value]
        return value.clone()

    @staticmethod
    @first_order
    def backward(ctx: Any, grad: Tensor) -> Any:
        return (grad,)


def linearised(value: Tensor) -> Tensor:
    """Mark a value whose graph is right to first order only."""
    return _Linearised.apply(value) if value.requires_grad and not tracing() and not in_forward_mode() else value


def in_forward_mode() -> bool:
    """Whether a forward-mode derivative may be under way. ``torch.func.jvp`` opens such a level too."""
    return forward_ad._current_level >= 0


def has_tangent(tensor: Tensor) -> bool:
    """Whether forward-mode differentiation follows this tensor."""
    return forward_ad.unpack_dual(tensor).tangent is not None


def is_batched(*grads: Tensor) -> bool:
    """Whether ``jacobian(vectorize=True)`` or ``is_grads_batched`` maps this backward pass, in which few views work."""
    return any(torch._C._functorch.is_legacy_batchedtensor(grad) for grad in grads)
