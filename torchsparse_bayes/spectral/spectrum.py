"""What ``estimate`` returns."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..base.checks import broadcast
from ..base.tensors import nonzero
from ..core.solution import warn
from .series import read_times

_SHOWN = 20  # lines in a printout
_PER_LINE = (
    "frequencies", "amplitudes", "_centred_phases", "frequency_errors", "amplitude_std", "phase_std", "false_alarm"
)  # fmt: skip
_PER_FREQUENCY = ("grid", "periodogram", "noise_level")


class Table(NamedTuple):
    """The lines of one series. Phases are at the mean time."""

    frequencies: ndarray
    amplitudes: ndarray
    phases: ndarray
    frequency_std: ndarray
    amplitude_std: ndarray
    phase_std: ndarray
    false_alarm: ndarray


class Found(NamedTuple):
    """All that is kept of one series. ``trend`` multiplies rising powers of (t - origin) / span."""

    table: Table
    grid: ndarray
    periodogram: ndarray
    noise_level: ndarray
    trend: ndarray
    noise_std: float
    origin: float
    span: float


def _empty() -> Tensor:
    return torch.zeros(0, dtype=torch.float64)


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """The model ``trend(t) + sum(amplitudes * cos(2 pi frequencies t + phases))`` of each series, in float64.

    Lines come strongest first. In a batch they are padded with zeros, and ``spectrum[i]`` is one series without them.
    A complex series has ``exp(j ...)`` for the cosine, and frequencies and periods of either sign.

    Attributes:
        count: ``[...]``, the number of lines.
        frequencies: ``[..., K]``, in cycles per unit of time.
        amplitudes: ``[..., K]``, in the units of y.
        frequency_errors: The same as ``frequency_std``.
        amplitude_std: ``[..., K]``, standard errors under the fitted noise. Unpolished lines are taken one at a time.
        phase_std: ``[..., K]``, likewise, for the phase at the mean of the times, not at time zero. It is pi where
            the times cannot show the phase.
        false_alarm: ``[..., K]``, the chance that noise alone gives a line as strong.
        noise_std: ``[...]``, estimated from the residual. With ``dy`` it is that of a sample of the median error.
        grid: ``[..., D]``, the band's frequencies. The default one is carried on to any line found above it.
        periodogram: ``[..., D]``, the Lomb-Scargle periodogram on that grid, scaled to amplitudes.
        noise_level: ``[..., D]``, the root mean square amplitude of a line fitted there to the noise alone.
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
    amplitude_std: Tensor = field(default_factory=_empty, kw_only=True)
    phase_std: Tensor = field(default_factory=_empty, kw_only=True)
    false_alarm: Tensor = field(default_factory=_empty, kw_only=True)
    noise_level: Tensor = field(default_factory=_empty, kw_only=True)

    @property
    def frequency_std(self) -> Tensor:
        """``[..., K]``, standard errors under the fitted noise; zero for a known line."""
        return self.frequency_errors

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
        degrees = torch.arange(self._trend.shape[-1], device=elapsed.device).unsqueeze(-1)
        trend = self._trend.unsqueeze(-1) * (elapsed / self._span.unsqueeze(-1)).unsqueeze(-2) ** degrees
        values = lines.sum(-2) + trend.sum(-2)
        return values if times.ndim else values.squeeze(-1)

    def plot(self) -> Any:
        """Return a matplotlib Figure of one series' lines over its periodogram and its fitted noise."""
        from .. import plot

        return plot.spectrum(self)

    def __getitem__(self, index: Any) -> "Spectrum":
        if self.count.ndim == 0:
            raise IndexError("This Spectrum holds one series; index its frequencies or amplitudes instead.")
        rows = torch.arange(self.count.numel(), device=self.count.device).view(self.count.shape)[index]
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        picked: dict[str, Any] = {name: value.flatten(0, self.count.ndim - 1)[rows] for name, value in tensors.items()}
        for names, size in ((_PER_LINE, "count"), (_PER_FREQUENCY, "_grid_size")):
            width = int(picked[size].max()) if rows.numel() else 0
            picked |= {name: picked[name][..., :width] for name in names}
        return dataclasses.replace(self, **picked)

    def __repr__(self) -> str:
        if self.count.ndim:
            counts = f", {int(self.count.min())} to {int(self.count.max())} lines each" if self.count.numel() else ""
            return f"Spectrum of {list(self.count.shape)} series{counts}; index it to see one"
        count, unit = int(self.count), f", time in {self.unit}" if self.unit else ""
        text = [f"Spectrum of {count} line{'s' * (count != 1)}, noise_std {float(self.noise_std):.3g}{unit}"]
        columns = [
            ("frequency", 12, ".7g", self.frequencies),
            ("+-", 9, ".2g", self.frequency_std),
            ("period", 13, ".7g", self.periods),
            ("+-", 9, ".2g", self.frequency_std * self.periods.square()),
            ("amplitude", 11, ".4g", self.amplitudes),
            ("+-", 9, ".2g", self.amplitude_std),
            ("phase", 7, ".2f", self.phases),
            ("+-", 9, ".2g", self.phase_std),
            ("false alarm", 13, ".2g", self.false_alarm),
        ]
        if count:
            text.append("".join(f"{name:>{width}}" for name, width, _, _ in columns))
        for k in range(min(count, _SHOWN)):
            text.append("".join(f"{float(values[k]):{width}{form}}" for _, width, form, values in columns))
        text += [f"and {count - _SHOWN} weaker"] * (count > _SHOWN)
        return "\n".join(text + ["The phase is at time zero; its error is that at the mean time."] * (count > 0))


def assemble(found: Sequence[Found], batch: tuple[int, ...], like: Tensor, unit: str | None, kind: str) -> Spectrum:
    """Stack the series, padded with zeros, on the device of ``like``, which is complex if they are."""

    def vectors(rows: list[ndarray], dtype: type = float) -> Tensor:
        whole: ndarray = np.zeros((len(rows), max(map(len, rows), default=0)), dtype)
        for row, values in zip(whole, rows, strict=True):
            row[: len(values)] = values
        return torch.from_numpy(whole).reshape(*batch, whole.shape[1]).to(like.device)

    def numbers(values: list[Any], dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.tensor(values, dtype=dtype, device=like.device).reshape(batch)

    fields: dict[str, Any] = {name: vectors([one.table[k] for one in found]) for k, name in enumerate(_PER_LINE)}
    fields |= {name: vectors([getattr(one, name) for one in found]) for name in _PER_FREQUENCY}
    return Spectrum(
        count=numbers([len(one.table.frequencies) for one in found], torch.int64),
        noise_std=numbers([one.noise_std for one in found]),
        unit=unit,
        _trend=vectors([one.trend for one in found], complex if like.is_complex() else float),
        _origin=numbers([one.origin for one in found]),
        _span=numbers([one.span for one in found]),
        _grid_size=numbers([len(one.grid) for one in found], torch.int64),
        _kind=kind,
        **fields,
    )
