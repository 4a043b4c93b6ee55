"""Pictures. Each function returns a matplotlib Figure; call ``savefig`` on it."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ._extras import need

__all__ = ["error_by_layer", "images"]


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
