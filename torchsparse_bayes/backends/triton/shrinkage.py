"""The fused shrinkage of a net's layers: one launch forward, and one backward."""

import functools
from typing import Any

import torch
from torch import Tensor

from ...base.derivatives import is_batched
from ...base.part import altered
from ...base.tensors import soft
from ...core import Problem, Run
from ...core.kernels import acts_as
from ...core.loop import iterate
from ...penalties import L1, ElasticNet
from ...priors import BernoulliGaussian
from ...priors.gaussian import slab_mean
from ...solvers.ccm.ccm import CCM
from ...solvers.classical.lasso import Lasso
from ...solvers.classical.proximal_gradient import ProximalGradient
from .launch import kernels, pointer, start, strided
from .trial import register

_BLOCK = 512  # entries of a program


def _launch(name: str, tensors: tuple[Any, ...], t: Tensor, constants: list[Tensor], positive: bool) -> None:
    given = (pointer(t.contiguous()), tuple(map(strided, constants)), t.numel(), t.shape[-1])
    flags = (len(constants) > 1, positive, t.is_complex(), _BLOCK)
    start(getattr(kernels("shrinkage"), name), -(-t.numel() // _BLOCK), t, *tensors, *given, *flags)


def _result(t: Tensor, constants: list[Tensor], positive: bool) -> Tensor:
    return t.new_empty(t.shape)


def _gradients(grad: Tensor, t: Tensor, constants: list[Tensor], positive: bool) -> list[Tensor]:
    return [value.new_empty(t.shape) for value in (t, *constants)]


@torch.library.custom_op("torchsparse_bayes::shrink", mutates_args=())
def _shrink(t: Tensor, constants: list[Tensor], positive: bool) -> Tensor:
    """All are ``[B, N]``. One constant is a threshold, and three are those of ``slab_mean``."""
    out = _result(t, constants, positive)
    _launch("forward", (pointer(out),), t, constants, positive)
    return out


@torch.library.custom_op("torchsparse_bayes::shrink_backward", mutates_args=())
def _shrink_backward(grad: Tensor, t: Tensor, constants: list[Tensor], positive: bool) -> list[Tensor]:
    outs = _gradients(grad, t, constants, positive)
    _launch("backward", (tuple(map(pointer, outs)), pointer(grad.contiguous())), t, constants, positive)
    return outs


def _keep(ctx: Any, inputs: Any, output: Tensor) -> None:
    ctx.save_for_backward(inputs[0], *inputs[1])
    ctx.positive = inputs[2]


def _backward(ctx: Any, grad: Tensor) -> Any:
    t, *constants = ctx.saved_tensors
    if not (torch.is_grad_enabled() or is_batched(grad)):
        first, *rest = _shrink_backward(grad.resolve_conj().contiguous(), t, constants, ctx.positive)
    else:  # torch's own operations can give a second derivative, or take a batch of gradients

        def formula(t: Tensor, *c: Tensor) -> Tensor:
            return slab_mean(*c, t) if len(c) > 1 else (t - c[0]).relu() if ctx.positive else soft(t, c[0])  # type: ignore[call-arg]

        first, *rest = torch.func.vjp(formula, t, *constants)[1](grad)
    return first, rest, None


_shrink.register_fake(_result)
_shrink_backward.register_fake(_gradients)
_shrink.register_autograd(_backward, setup_context=_keep)


def shrink(t: Tensor, *constants: Tensor, positive: bool = False) -> Tensor:
    """The soft threshold at one constant, or ``slab_mean`` of three. They broadcast with ``t``."""
    t, *rows = (value.resolve_conj() for value in torch.broadcast_tensors(t, *constants))
    flat = [value.reshape(-1, t.shape[-1]) for value in rows]
    return _shrink(t.reshape(-1, t.shape[-1]).contiguous(), flat, positive).view(t.shape)


def _slab_mean(offset: Tensor, slope: Tensor, gain: Tensor, t: Tensor) -> Tensor:
    return shrink(t, offset, slope, gain)


def _knows(solver: Any, problem: Problem) -> bool | str:
    if isinstance(solver, CCM):
        return solver.prior is None or acts_as(solver.prior, BernoulliGaussian) or "its kernel knows BernoulliGaussian"
    return isinstance(solver, Lasso) or acts_as(solver.penalty, L1, ElasticNet) or "its kernel knows L1 and ElasticNet"


def _is_positive(solver: Any) -> bool:
    return isinstance(solver, Lasso) and solver.positive


def _trial(solver: Any, y: Tensor, A: Tensor, backend: Any) -> list[Tensor]:
    own = CCM(BernoulliGaussian(0.5), block_size=4) if isinstance(solver, CCM) else Lasso(0.3, _is_positive(solver))
    net, y = own.unroll(2).to(y.device), y.clone().requires_grad_()
    x = net(y, A, backend=backend)
    by_y, *others = torch.autograd.grad(x.abs().square().sum(), [y, *net.parameters()])
    return [x, by_y, torch.cat(others)]


@register(Lasso, _knows, _trial, _is_positive, nets=True)
@register(ProximalGradient, _knows, _trial, nets=True)
def proximal_steps(solver: Any, problem: Problem, state: Any) -> Run:
    """The counted steps of a proximal solver."""
    penalty, positive = solver if isinstance(solver, Lasso) else solver.penalty, _is_positive(solver)

    def prox(v: Tensor, step: Tensor) -> Tensor:
        x = shrink(v, penalty.lam * step, positive=positive)
        return x / (1 + step * penalty.ridge) if isinstance(penalty, ElasticNet) else x

    return iterate(altered(solver, prox=prox), problem, state).replace(backend="triton")


@register(CCM, _knows, _trial, nets=True)
def _ccm_layers(solver: CCM, problem: Problem, state: Any) -> Run:
    step = functools.partial(CCM.step_with, formula=_slab_mean)
    return iterate(solver, problem, state, step).replace(backend="triton")
