"""What the solvers for images share: the picture's shape, and the measurements as they see them."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from ...base.checks import check_choice, check_shape
from ...base.tensors import as_parts, energy, eps, nonzero
from ...core import Options, Problem, Solver
from ...operators import Operator
from ...operators.real import of_real_signals
from ...operators.structure import live_rows, signal_shape_of, squared_entries
from ...operators.views import cached, dtype_and_device

CG_STEPS = 5  # of a ridge solve that has no exact form


class Measured(NamedTuple):
    """A problem in the image's own field: for a real image, each complex measurement is two real ones."""

    y: Tensor
    A: Operator
    live: Tensor  # [..., M], false for a missing sample
    n_live: Tensor  # [..., 1], of those that are not missing
    top: Tensor  # [..., 1], the squared norm of A
    trace: Tensor  # [..., 1], of A^H A

    def residual(self, x: Tensor) -> Tensor:
        return self.y - self.A.forward(x)

    def misfit(self, x: Tensor) -> Tensor:
        """The squared norm of the residual, without the missing samples."""
        return energy(self.residual(x) * self.live)

    def flat_fit(self) -> Tensor:
        """The constant image that fits y best, or zero if A is blind to one."""
        seen = self._of_ones()
        size = energy(seen)
        level = (seen.conj() * self.y).sum(-1, keepdim=True) * (size > eps(size) * self.trace) / nonzero(size)
        return level.expand(*level.shape[:-1], self.A.shape[-1])

    def has_holes(self) -> Tensor:
        """``[..., 1]``: whether a sample is missing, or a pixel is not measured at all."""
        return ~self.live.all(-1, keepdim=True) | (self.A.adjoint(self._of_ones()) == 0).any(-1, keepdim=True)

    def _of_ones(self) -> Tensor:
        return cached(self.A, "ones", lambda: self.A.forward(self.y.new_ones(self.A.shape[-1])))


class ImageSolver(Solver):
    """A solver whose signal is a grey image, flattened by rows."""

    call_settings = ("signal_shape",)

    def __init__(self, signal_shape: Sequence[int] | None, real: bool, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        check_choice("real", real, (True, False))
        self.signal_shape, self.real = None if signal_shape is None else _checked(signal_shape), real

    def image_shape(self, problem: Problem) -> tuple[int, int]:
        """The height and the width: the call's, else the constructor's, else A's."""
        n, planned = problem.A.shape[-1], None if problem.plan is None else problem.plan.signal_shape
        given = signal_shape_of(problem.A) or planned if self.signal_shape is None else self.signal_shape
        if given is None:
            raise ValueError(
                f"{type(self).__name__} needs the image's shape, and this A of shape {list(problem.A.shape)} does not "
                "know it; pass signal_shape=(height, width) in the call or to the constructor."
            )
        shape = _checked(given)
        height, width = (n // -math.prod(shape) if side == -1 else side for side in shape)
        if height * width != n:
            hint = " If A was built from a mask, flatten the mask." if tuple(problem.A.shape[-3:-1]) == shape else ""
            raise ValueError(
                f"signal_shape {list(shape)} does not fit A of shape {list(problem.A.shape)}: height times width must "
                f"be its {n} columns.{hint}"
            )
        if height != width and tuple(signal_shape_of(problem.A) or ()) == (width, height):
            raise ValueError(
                f"signal_shape is {[height, width]}, but A acts on images of shape {[width, height]}. "
                "Give the height first; Pillow's size has the width first."
            )
        return height, width

    def check(self, problem: Problem) -> None:
        self.image_shape(problem)

    def measured(self, problem: Problem) -> Measured:
        y, A = problem.y, problem.A
        live, top, trace = live_rows(A), nonzero(A.norm().unsqueeze(-1)).square(), nonzero(squared_entries(A))
        if self.real and y.is_complex():
            y, A, live = as_parts(y), of_real_signals(A), torch.cat([live, live], -1)
        count = cached(A, "count", lambda: nonzero(live.sum(-1, keepdim=True)).to(dtype_and_device(A)[0]).real)
        return Measured(y, A, live, count, top, trace)

    def first_image(self, problem: Problem, flat: Tensor) -> Tensor:
        """The warm start, or else ``flat``."""
        if problem.x0 is None:
            return flat.contiguous()
        return problem.x0.real if self.real else problem.x0


def _checked(shape: Sequence[int]) -> tuple[int, ...]:
    if not isinstance(shape, Sequence) or len(shape) != 2:
        raise ValueError(
            f"signal_shape must be an image's (height, width), got {shape!r}. Colour goes in as a batch of channels."
        )
    open_side = list(shape).count(-1) == 1
    check_shape("signal_shape", [1 if open_side and side == -1 else side for side in shape])
    return tuple(map(int, shape))
