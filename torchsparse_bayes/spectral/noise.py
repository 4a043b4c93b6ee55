"""Noise of covariance ``s^2 (diag(variances + jitter) + ratio exp(-|t_i - t_j| / time))``, and L, which whitens it."""

import math
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .samples import Samples

_JITTERS = (-8.0, -4.0, -2.0, 0.0, 2.0, 4.0, 8.0)  # logs: the bounds, and the starts between them
_RATIOS = (-8.0, 12.0)
_PROBES = 16  # frequencies at which a wave is whitened exactly


class Noise:
    """The noise of one series, but for its level. ``logs`` holds those of the jitter, the ratio and the time.

    Attributes:
        gains: ``[3, N]``. With m the prediction from the samples so far, ``(L v)_i = (v_i - m) gains[0, i]``, and then
            ``m = gains[1, i] m + gains[2, i] v_i``.
        floor: The whitened squares of the values' rounding. It is added to every sum of squares.
    """

    def __init__(self, samples: Samples, logs: tuple[float, ...] = (-math.inf, -math.inf, 0.0)) -> None:
        self.samples, self.logs, self.is_red = samples, logs, logs[1] > -math.inf
        jitter, ratio, time = map(math.exp, logs)
        self.gains = np.zeros((3, len(samples.times)))
        if self.is_red:
            from .noise_kernel import gains

            gains(self.gains, samples.gaps / samples.span, samples.variances, jitter, ratio, time)
        else:
            self.gains[0] = (samples.variances + jitter) ** -0.5
        self.total_weight = samples.parts * float(self.gains[0] @ self.gains[0])
        self.floor = samples.rounding**2 * self.total_weight

    @cached_property
    def basis(self) -> ndarray:
        """The series' basis, whitened."""
        return self.whiten(self.samples.basis)

    @cached_property
    def _volume(self) -> float:
        volume = np.linalg.slogdet(self.basis @ self.basis.T)[1] - 2 * self.samples.parts * np.log(self.gains[0]).sum()
        return float(volume) + 4 * self.is_red

    def misfit(self, squares: float) -> float:
        """Minus twice the restricted log likelihood of a residual with these whitened squares, the floor included."""
        return (self.samples.n - len(self.samples.basis)) * math.log(squares) + self._volume

    def whiten(self, values: ndarray, transposed: bool = False) -> ndarray:
        """Apply L, or its transpose, along the last axis."""
        rows = np.ascontiguousarray(values).reshape(-1, self.gains.shape[1])
        if not self.is_red:
            return (rows * self.gains[0]).reshape(values.shape)
        return _compiled(rows, self.gains, transposed).reshape(values.shape)

    def wave_squares(self, frequencies: ndarray) -> ndarray:
        """The whitened squares of a unit cosine plus those of its sine. For red noise they are interpolated."""
        if not self.is_red:
            return np.full(len(frequencies), self.total_weight)
        sizes = np.maximum(np.abs(frequencies), 0.5 / self.samples.span)
        probes = np.exp(np.linspace(math.log(sizes.min()), math.log(sizes.max()), _PROBES))
        exact = np.square(self.whiten(self.samples.waves(probes))).sum((0, 2))
        return np.exp(np.interp(np.log(sizes), np.log(probes), np.log(exact)))

    def white_part(self) -> "Noise":
        return Noise(self.samples, (self.logs[0], -math.inf, 0.0))

    def refitted(self, residual: ndarray, kind: str) -> tuple["Noise", float]:
        """The noise of this kind ("white", "red" or "auto") that best fits a residual of lines, and its misfit."""
        from .noise_kernel import minimise

        samples, size = self.samples, len(self.samples.times)
        basis = samples.basis[: len(samples.basis) // samples.parts, :size]
        rows = np.concatenate([basis, residual.reshape(-1, size)])
        data = (rows, samples.gaps / samples.span, samples.variances, samples.parts, float(samples.rounding))
        work = (*data, np.empty_like(rows), np.empty((3, size)))
        # Equal errors need no jitter. Times are in spans.
        jitters = _JITTERS if np.ptp(samples.variances) > 0 else (-math.inf,)
        starts = np.array([(jitter, -math.inf, 0.0) for jitter in jitters])
        fits = [minimise(starts, starts[0], starts[-1], work)]
        if kind != "white":
            shortest = math.log(samples.usual_gap / 2 / samples.span)
            # The misfit is flat towards both bounds of the jitter, so a start there would stay.
            jitter = min(max(fits[0][0][0] - 2, -3.0), 0.0) if len(jitters) > 1 else -math.inf
            level = math.log1p(math.exp(jitter))
            red = [(jitter, level + ratio, shortest * part) for ratio in (-1, 3) for part in (0.9, 0.7, 0.45, 0.2)]
            low, high = np.array([jitters[0], _RATIOS[0], shortest]), np.array([jitters[-1], _RATIOS[1], 0.0])
            starts = np.array(red + [self.logs] * self.is_red)
            fits = fits * (kind == "auto") + [minimise(starts, low, high, work)]
        logs, misfit = min(fits, key=lambda fit: fit[1])
        found = tuple(logs.tolist())
        return self if found == self.logs else Noise(samples, found), misfit


def _compiled(rows: ndarray, gains: ndarray, transposed: bool) -> ndarray:
    from .noise_kernel import whiten, whiten_transposed

    out = np.empty_like(rows)
    (whiten_transposed if transposed else whiten)(out, rows, gains)
    return out


def _has_kernel(values: Tensor) -> bool:
    return values.device.type == "cpu"


def _carried(keep: Tensor, inflow: Tensor) -> Tensor:
    """m before each step of ``m = keep m + inflow``, by doubling: log N passes, on any device."""
    pad, reach = torch.nn.functional.pad, 1
    while reach < inflow.shape[-1]:
        inflow = torch.addcmul(inflow, keep, pad(inflow[..., :-reach], (reach, 0)))
        keep = keep * pad(keep[..., :-reach], (reach, 0))
        keep, reach = keep * (keep > 1e-18), 2 * reach  # subnormal numbers are slow
    return pad(inflow[..., :-1], (1, 0))


def whitened(values: Tensor, gains: Tensor, red: bool, transposed: bool = False) -> Tensor:
    """``Noise.whiten`` for tensors. ``gains`` is ``[3, N]``, or ``[B, 1, 3, N]`` for values ``[B, K, n]``."""
    if red and _has_kernel(values):
        stack = gains.reshape(-1, *gains.shape[-2:]).double().contiguous().numpy()
        rows = values.reshape(len(stack), -1, gains.shape[-1]).double().contiguous().numpy()
        out = np.stack([_compiled(each, own, transposed) for each, own in zip(rows, stack, strict=True)])
        return torch.from_numpy(out).view(values.shape).to(values.dtype)
    values, (scale, keep, take) = values.unflatten(-1, (-1, gains.shape[-1])), gains.unsqueeze(-2).unbind(-3)
    if not red:
        return (values * scale).flatten(-2)
    if not transposed:
        return ((values - _carried(keep, take * values)) * scale).flatten(-2)
    values = values * scale
    return (values - take * _carried(keep.flip(-1), values.flip(-1)).flip(-1)).flatten(-2)
