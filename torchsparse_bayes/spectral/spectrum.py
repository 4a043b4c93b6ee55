"""What ``estimate`` returns."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..base.checks import broadcast
from ..base.tensors import nonzero
from ..core.solution import warn
from .dictionary import powers
from .series import read_times

_SHOWN = 20  # lines in a printout
LINES = ("frequencies", "amplitudes", "frequency_errors", "_centred_phases")


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """The model ``trend(t) + sum(amplitudes * cos(2 pi frequencies t + phases))`` of each series, in float64.

    Lines come strongest first. In a batch they are padded with zeros, and ``spectrum[i]`` is one series without them.
    A complex series has ``exp(j ...)`` for the cosine, and frequencies and periods of either sign.

    Attributes:
        count: ``[...]``, the number of lines.
        frequencies: ``[..., K]``, in cycles per unit of time.
        amplitudes: ``[..., K]``, in the units of y.
        frequency_errors: ``[..., K]``, standard errors under white noise. Unpolished lines are taken one at a time.
        noise_std: ``[...]``, estimated from the residual.
        grid: ``[..., D]``, the frequencies that were searched.
        periodogram: ``[..., D]``, the Lomb-Scargle periodogram on that grid, scaled to amplitudes.
        unit: The unit of time, or None if the times were plain numbers.

    >>> import torch, torchsparse_bayes as tsb
    >>> t = torch.arange(50)
    >>> spectrum = tsb.spectral.estimate(t, 1 + 3 * torch.cos(2 * torch.pi * t / 8))
    >>> round(float(spectrum.periods[0]), 3), round(float(spectrum.predict(80)), 3)
    (8.0, 4.0)
    """

    count: Tensor
    frequencies: Tensor
    amplitudes: Tensor
    frequency_errors: Tensor
    noise_std: Tensor
    grid: Tensor
    periodogram: Tensor
    # Phases and trend are kept about the mean time, where a distant origin cannot round them.
    _centred_phases: Tensor
    _trend: Tensor
    _origin: Tensor
    _span: Tensor
    _grid_size: Tensor
    unit: str | None = None
    _kind: str = "numbers"  # of the times that were fitted

    @property
    def phases(self) -> Tensor:
        """``[..., K]``, in radians from -pi to pi, at time zero (1970 for dates)."""
        cycles = self._centred_phases / (2 * math.pi) - self.frequencies * self._origin.unsqueeze(-1)
        return 2 * math.pi * (cycles - cycles.round())

    @property
    def periods(self) -> Tensor:
        """``[..., K]``, in units of time."""
        return (self.frequencies != 0) / nonzero(self.frequencies)

    def predict(self, t: Any) -> Tensor:
        """Return the lines plus the trend at times ``[T]`` or ``[..., T]``, of the kind that were fitted."""
        times, unit, kind = read_times(t, self.unit)
        if kind != "numbers" and (kind == "dates") != (self._kind == "dates"):
            warn(
                f"t holds {kind}, but the fit was on {self._kind}; its zero is taken as 1970, in {unit}.",
                UserWarning,
            )
        times = times.to(self.frequencies.device)
        broadcast("t", times.shape[:-1], self.count.shape)
        elapsed = times - self._origin.unsqueeze(-1)
        angles = 2 * math.pi * self.frequencies.unsqueeze(-1) * elapsed.unsqueeze(-2)
        angles = angles + self._centred_phases.unsqueeze(-1)
        lines = self.amplitudes.unsqueeze(-1) * ((1j * angles).exp() if self._trend.is_complex() else angles.cos())
        trend = self._trend.unsqueeze(-1) * powers(elapsed / self._span.unsqueeze(-1), self._trend.shape[-1])
        values = lines.sum(-2) + trend.sum(-2)
        return values if times.ndim else values.squeeze(-1)

    def plot(self) -> Any:
        """Return a matplotlib Figure of one series' lines over its periodogram."""
        from .. import plot

        return plot.spectrum(self)

    def __getitem__(self, index: Any) -> "Spectrum":
        if self.count.ndim == 0:
            raise IndexError("This Spectrum holds one series; index its frequencies or amplitudes instead.")
        rows = torch.arange(self.count.numel(), device=self.count.device).view(self.count.shape)[index]
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        picked: dict[str, Any] = {name: value.flatten(0, self.count.ndim - 1)[rows] for name, value in tensors.items()}
        for names, size in ((LINES, "count"), (("grid", "periodogram"), "_grid_size")):
            width = int(picked[size].max()) if rows.numel() else 0
            picked |= {name: picked[name][..., :width] for name in names}
        return dataclasses.replace(self, **picked)

    def __repr__(self) -> str:
        if self.count.ndim:
            counts = f", {int(self.count.min())} to {int(self.count.max())} lines each" if self.count.numel() else ""
            return f"Spectrum of {list(self.count.shape)} series{counts}; index it to see one"
        count, unit = int(self.count), f", time in {self.unit}" if self.unit else ""
        text = [f"Spectrum of {count} line{'s' * (count != 1)}, noise_std {float(self.noise_std):.3g}{unit}"]
        if count:
            text.append(f"{'frequency':>12}{'+-':>10}{'period':>12}{'amplitude':>12}{'phase':>8}")
        table = torch.stack([self.frequencies, self.frequency_errors, self.periods, self.amplitudes, self.phases], -1)
        text += ["{:12.6g}{:10.2g}{:12.6g}{:12.4g}{:8.2f}".format(*row) for row in table[:_SHOWN].tolist()]
        return "\n".join(text + [f"and {count - _SHOWN} weaker"] * (count > _SHOWN))
