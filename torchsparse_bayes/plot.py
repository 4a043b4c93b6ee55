"""Pictures. Each function returns a matplotlib Figure; call ``savefig`` on it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ._extras import need

if TYPE_CHECKING:
    from .spectral import Spectrum

__all__ = ["error_by_layer", "images", "spectrum"]


def _figure(width: float, height: float) -> Any:
    # A bare Figure needs no screen, and leaves nothing open in pyplot.
    return need("matplotlib.figure", "Plotting").Figure(figsize=(width, height), layout="constrained")


def error_by_layer(curves: Mapping[str, Sequence[float]], levels: Mapping[str, float] | None = None) -> Any:
    """Plot each net's NMSE in dB after every layer, with a dashed line for each of the other solvers' ``levels``."""
    figure = _figure(8, 4.5)
    axes = figure.subplots()
    for name, curve in curves.items():
        axes.plot(range(1, len(curve) + 1), curve, marker="o", markersize=4, label=name)
    for index, (name, level) in enumerate((levels or {}).items(), len(curves)):
        axes.axhline(level, linestyle="--", linewidth=1, color=f"C{index}", label=name)
    axes.set(xlabel="layer", ylabel="NMSE (dB)")
    axes.xaxis.get_major_locator().set_params(integer=True)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def images(pictures: Mapping[str, Tensor], *, columns: int = 4) -> Any:
    """Show grey images ``[H, W]`` with values from 0 to 1, each under its title."""
    columns = min(columns, len(pictures))
    rows = -(-len(pictures) // columns)
    figure = _figure(3.2 * columns, 3.5 * rows)
    for index, (title, picture) in enumerate(pictures.items(), 1):
        axes = figure.add_subplot(rows, columns, index)
        axes.imshow(picture.detach().cpu(), cmap="gray", vmin=0, vmax=1)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    return figure


def spectrum(found: "Spectrum", *, log: bool = False) -> Any:
    """Plot one series' lines over its periodogram, with the periods of the strongest; ``log`` is for amplitudes."""
    if found.count.ndim:
        raise ValueError(f"This Spectrum holds {list(found.count.shape)} series; index it to plot one.")
    figure = _figure(9, 4.5)
    axes = figure.subplots()
    frequencies, amplitudes = found.frequencies.tolist(), found.amplitudes.tolist()
    axes.plot(found.grid.cpu(), found.periodogram.cpu(), color="0.6", linewidth=1, label="periodogram")
    axes.vlines(frequencies, 0, amplitudes, color="C0", linewidth=1)
    axes.plot(frequencies, amplitudes, "o", color="C0", markersize=4, label=f"lines: {len(frequencies)}")
    for index, (frequency, amplitude) in enumerate(zip(frequencies[:3], amplitudes, strict=False)):
        crowded = index and amplitudes[index - 1] - amplitude < 0.04 * amplitudes[0]
        if crowded and abs(frequencies[index - 1] - frequency) < 0.15 * max(map(abs, frequencies)):
            continue
        label = f"period {1 / frequency:#.4g}"
        axes.annotate(label, (frequency, amplitude), xytext=(6, 0), textcoords="offset points", va="center")
    axes.set(xlabel=f"frequency (1 / {found.unit})" if found.unit else "frequency", ylabel="amplitude")
    axes.set(yscale="log") if log else axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    return figure
