"""PatchSBL with its shrinkage fused, for the fixed solver and for nets."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.threads import INLINE, run_rows
from ...core import Layer, Problem, Run, register_kernel
from ...core.loop import iterate
from ...solvers.images.patches import PatchSBL, Split
from ...solvers.images.shrinkage import Filters, mirrored
from .launch import array

_PLACES = 2**14  # pixels in a strip, which keeps its bands in the cache
_FEWEST_SPREAD = 2**17  # pixels, below which waking threads, which contend with torch's, costs more than they save
_FEWEST_ROWS = 48  # of a strip, since each works out a few rows of its neighbours too


@register_kernel(PatchSBL, nets=True)
def _run_layers(solver: PatchSBL, problem: Problem, state: Split) -> Run:
    return iterate(solver, problem, state, _step)


@register_kernel(PatchSBL)
def _run(solver: PatchSBL, problem: Problem, state: Split) -> Run:
    return iterate(solver, problem, state, _step).replace(backend="compiled")


def _step(solver: PatchSBL, problem: Problem, state: Split, layer: Layer) -> Split:
    return solver.advance(problem, state, layer, fused_noise)


def fused_noise(images: Tensor, filters: Filters) -> tuple[Tensor, Tensor]:
    """What ``shrinkage.noise_in`` returns."""
    return _Fused.apply(images, *filters)


def _spread(kernel: Any, jobs: int, images: Tensor, *arguments: Any) -> None:
    threads = min(torch.get_num_threads(), jobs)
    # A job with no work to its name runs in this thread.
    run_rows(kernel, jobs, arguments, threads, INLINE if threads > 1 and images.numel() > _FEWEST_SPREAD else 0)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, images: Tensor, *filters: Any) -> tuple[Tensor, Tensor]:
        from . import patches_kernel

        (size, _, height, width), patch = images.shape, Filters(*filters).patch
        ctx.mirror = tuple(mirrored(side, patch - 1, images.device).numpy() for side in (height, width))
        ctx.strips = max(height // max(_PLACES // width, _FEWEST_ROWS), 1)
        ctx.smooth, ctx.count = filters[-1], (height + patch - 1) * (width + patch - 1) * patch**2
        removed, weights = images.new_empty(images.shape), images.new_empty(size, height, width)
        gains = np.zeros((size, ctx.strips))
        given = (array(images), ctx.mirror, (*map(array, filters[:-1]), ctx.smooth))
        _spread(patches_kernel.forward, gains.size, images, *given, array(removed), array(weights), gains)
        ctx.save_for_backward(images, removed, weights, *filters[:-1])
        return removed, torch.from_numpy(gains.sum(1) / ctx.count).to(images.dtype)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_removed: Tensor, d_gain: Tensor) -> Any:
        from . import patches_kernel

        images, removed, weights, *filters = ctx.saved_tensors
        pulls = torch.cat([d_removed, -(d_removed * removed).sum(1, keepdim=True)], 1) / weights.unsqueeze(1)
        d_images, d_filters = images.new_zeros(images.shape), [f.new_zeros(len(images), *f.shape) for f in filters]
        given = (array(images), ctx.mirror, (*map(array, filters), ctx.smooth), ctx.strips)
        results = (array(d_images), tuple(map(array, d_filters)))
        _spread(
            patches_kernel.backward, len(images), images, *given, (array(pulls), array(d_gain / ctx.count)), *results
        )
        return d_images, *(each.sum(0) for each in d_filters), None
