"""Pictures. Each function returns a matplotlib Figure; call ``savefig`` on it."""

import textwrap
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .base.checks import check_type, require
from .base.extras import need
from .base.tensors import as_tensor
from .core.solution import Solution
from .penalties import Penalty
from .priors import BesselK, Prior, ThreeLayer

__all__ = ["chains", "convergence", "error_by_layer", "error_by_time", "images", "recovery", "spectrum", "thresholds"]


def new_figure(width: float, height: float) -> Any:
    # A bare Figure needs no screen, and leaves nothing open in pyplot.
    return need("matplotlib.figure", "Plotting").Figure(figsize=(width, height), layout="constrained")


def _values(value: Any, name: str) -> Tensor:
    return as_tensor(value, name).detach().cpu().resolve_conj()


def _named(name: str, entries: Any) -> Any:
    if not hasattr(entries, "items"):
        raise TypeError(f'{name} must map labels to what is plotted, as in {{"mine": ...}}; got {entries!r:.80}.')
    return [(_literal(label), entry) for label, entry in entries.items()]


def _literal(label: Any) -> str:
    """matplotlib would read text between dollar signs as a formula, and fail if it is not one."""
    try:
        if "$" in str(label):
            need("matplotlib.mathtext", "Plotting").MathTextParser("path").parse(str(label))
    except ValueError:
        return str(label).replace("$", r"\$")
    return str(label)


def _one(solution: Solution, name: str, index: int | tuple[int, ...] | None) -> Tensor | None:
    """A field of one problem of the batch, or None if the solver does not give it."""
    check_type("solution", solution, Solution, "the result of solver.solve(y, A)")
    batch, place = solution.status.shape, () if index is None else (index,) if isinstance(index, int) else index
    if len(place) != len(batch):
        raise ValueError(f"This Solution has the batch shape {list(batch)}; index= must pick one problem of it.")
    value = getattr(solution, name, None)
    return None if value is None else _values(value, name)[place]


def recovery(solution: Solution, truth: Any = None, *, index: int | tuple[int, ...] | None = None) -> Any:
    """Plot one problem's x over the ``truth``, with bars of two posterior standard deviations if the solver has them.

    ``index`` picks the problem from a batch. Complex values are shown by their moduli.
    """
    x, variance, samples = (_one(solution, name, index) for name in ("x", "variance", "samples"))
    assert x is not None
    if x.ndim != 1:
        raise ValueError(f"recovery plots one signal, but each problem's x has shape {list(x.shape)}.")
    variance = samples.flatten(0, 1).var(0) if samples is not None and samples.numel() else variance
    figure = new_figure(9, 3.6)
    axes = figure.subplots()
    axes.axhline(0, color="0.85", linewidth=1, zorder=0)
    if truth is not None:
        truth = _values(truth, "truth")
        if truth.shape not in (x.shape, solution.x.shape):
            raise ValueError(f"truth has shape {list(truth.shape)}; it must be that of x, {list(solution.x.shape)}.")
        truth = truth if truth.ndim == 1 else truth[index]
        places = truth.nonzero().flatten()
        heights = (truth.abs() if x.is_complex() or truth.is_complex() else truth)[places]
        axes.vlines(places, 0, heights, color="0.75", linewidth=1)
        axes.plot(places, heights, "o", color="0.3", markerfacecolor="none", markersize=8, label="truth")
    bars, label = (None, "estimate") if variance is None else (2 * variance.sqrt(), "estimate, with 2 deviations")
    axes.errorbar(range(len(x)), x.abs() if x.is_complex() else x, bars, fmt=".", elinewidth=1, label=label)
    axes.set(xlabel="coefficient", ylabel="modulus" if x.is_complex() else "value")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def convergence(solutions: Mapping[str, Solution], *, relative: bool = True) -> Any:
    """Plot the ``history`` of each solution, which ``solve(..., history=True)`` keeps; of a batch, the median.

    ``relative`` is for solvers of one objective, and shows the distance to the least value that any of them reached.
    """
    histories = {}
    for name, solution in _named("solutions", solutions):
        if getattr(solution, "history", None) is None:
            raise ValueError(f"{name!r} has no history; pass the result of solve(y, A, history=True).")
        history = _values(solution.history, "history").double()
        histories[name] = history.reshape(len(history), -1)
    if relative:
        if len({history.shape[1] for history in histories.values()}) != 1:
            raise ValueError("relative=True compares solutions of the same problems; these batches differ.")
        least = torch.cat(list(histories.values())).amin(0)
        histories = {name: history - least for name, history in histories.items()}
    figure = new_figure(7, 4)
    axes = figure.subplots()
    for name, history in histories.items():
        axes.plot(range(1, len(history) + 1), history.median(-1).values, label=name)
    if all((history >= 0).all() and history.any() for history in histories.values()):
        axes.set_yscale("log", nonpositive="mask")
    axes.set(xlabel="step", ylabel="objective above the least" if relative else "objective, or else measure")
    axes.legend(frameon=False)
    return figure


def thresholds(parts: Mapping[str, Penalty | Prior], *, limit: float = 5.0, noise_std: float = 1.0) -> Any:
    """Plot how each penalty or prior shrinks a value up to ``limit``, beside the penalty that does so.

    A penalty acts by its prox and a prior by its posterior mean at ``noise_std``. The SBL priors show their type 2
    rule, and the penalty of their marginal density. Each penalty is shifted so that its least value shown is zero.
    """
    t = torch.arange(-300, 301, dtype=torch.float64).unsqueeze(-1) * limit / 300
    figure = new_figure(10, 4)
    rules, costs = figure.subplots(1, 2)
    rules.plot(t, t, ":", color="0.6")
    for name, part in _named("parts", parts):
        if isinstance(part, Penalty):
            rule, cost = part.prox(t), part(t)
        elif isinstance(part, BesselK | ThreeLayer):
            rule, cost = part.threshold(t, noise_std), noise_std**2 * part.penalty(t)
        else:
            check_type(name, part, Prior, "tsb.priors.Laplace(), or a Penalty")
            rule, cost = part.posterior(t, noise_std)[0], part.mmse_penalty(t, noise_std)
        rules.plot(t, _values(rule, name), label=name)
        costs.plot(t, _values(cost - cost[cost.isfinite()].min(), name))
    rules.set(xlabel="input", ylabel="output", title="threshold rule")
    costs.set(xlabel="coefficient", ylabel="cost", title="penalty")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def chains(
    solution: Solution, *, coefficients: Sequence[int] | None = None, index: int | tuple[int, ...] | None = None
) -> Any:
    """Plot a sampler's chains and their histograms, for these ``coefficients`` or else the three that mixed worst.

    ``index`` picks the problem from a batch.
    """
    samples, rhat, ess = (_one(solution, name, index) for name in ("samples", "rhat", "ess"))
    if samples is None or rhat is None or ess is None or not samples.numel():
        raise ValueError("This Solution has no samples; it must come from a sampler with keep_samples=True.")
    chosen = rhat.argsort(descending=True)[:3].tolist() if coefficients is None else coefficients
    figure = new_figure(9, 0.6 + 1.7 * len(chosen))
    rows = figure.subplots(len(chosen), 2, width_ratios=(5, 1), sharex="col", sharey="row", squeeze=False)
    for (trace, histogram), i in zip(rows, chosen, strict=True):
        for draws in samples[..., i]:
            trace.plot(draws, linewidth=0.6, alpha=0.7)
            histogram.hist(draws.numpy(), bins=30, orientation="horizontal", histtype="step", density=True)
        trace.set_title(f"x[{i}]: R-hat {rhat[i]:.3f}, {ess[i]:.0f} effective samples", loc="left", fontsize=10)
    rows[-1, 0].set(xlabel="draw")
    rows[-1, 1].set(xlabel="density")
    return figure


def error_by_layer(
    curves: Mapping[str, Sequence[float]], levels: Mapping[str, float] | None = None, *, label: str = "NMSE (dB)"
) -> Any:
    """Plot each net's error after every layer, with a dashed line for each of the other solvers' ``levels``."""
    figure = new_figure(8, 4.5)
    axes = figure.subplots()
    for name, curve in _named("curves", curves):
        errors = [_values(error, name).tolist() for error in curve]
        axes.plot(range(1, len(errors) + 1), errors, marker="o", markersize=4, label=name)
    for index, (name, level) in enumerate(_named("levels", levels or {}), len(curves)):
        style = ("--", ":")[index // 10 % 2]
        axes.axhline(_values(level, name).item(), linestyle=style, linewidth=1, color=f"C{index}", label=name)
    axes.set(xlabel="layer", ylabel=label)
    axes.xaxis.get_major_locator().set_params(integer=True)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def error_by_time(
    points: Mapping[str, tuple[float, float]], *, starred: Collection[str] = (), label: str = "NMSE (dB)"
) -> Any:
    """Plot each method at its seconds per signal and its error, with a star for those that are ``starred``."""
    figure = new_figure(8, 4.5)
    axes = figure.subplots()
    for index, (name, (seconds, error)) in enumerate(_named("points", points)):
        plain = "o^"[index // 10 % 2]  # there are ten colours
        marker, size = ("*", 14) if name in map(_literal, starred) else (plain, 7)
        axes.semilogx(1e3 * seconds, error, marker, color=f"C{index}", markersize=size, label=name)
    axes.set(xlabel="time per signal (ms)", ylabel=label)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def images(pictures: Mapping[str, Tensor], *, columns: int = 4) -> Any:
    """Show images ``[H, W]`` or ``[H, W, 3]``, each under its title.

    White is 1. It is 255 for uint8, and for an image whose mean is above 2, such as one recovered from bytes.
    """
    shown = {title: _values(picture, title) for title, picture in _named("pictures", pictures)}
    columns = min(columns, len(pictures))
    rows = -(-len(pictures) // columns)
    figure = new_figure(3.2 * columns, 3.5 * rows)
    for index, (title, picture) in enumerate(shown.items(), 1):
        require(picture.ndim > 1, f"The shape of {title!r}", list(picture.shape), "[H, W] (reshape a flat signal)")
        colours_last = picture.ndim == 2 or (picture.ndim == 3 and picture.shape[-1] in (1, 3, 4))
        require(colours_last, f"The shape of {title!r}", list(picture.shape), "[H, W] or [H, W, 3] (colours last)")
        in_bytes = picture.dtype == torch.uint8 or picture.float().nanmean() > 2
        picture = (picture.float() / (255 if in_bytes else 1)).clamp(0, 1)
        axes = figure.add_subplot(rows, columns, index)
        axes.imshow(picture.numpy(), cmap="gray", vmin=0, vmax=1)
        axes.set_title(textwrap.fill(title, 38), fontsize=10)
        axes.set_axis_off()
    return figure


def spectrum(found: Any, *, log: bool = False) -> Any:
    """Plot one series' lines over its periodogram and fitted noise, with the main periods; ``log`` scales y."""
    if found.count.ndim:
        raise ValueError(f"This Spectrum holds {list(found.count.shape)} series; index it to plot one.")
    figure = new_figure(9, 4.5)
    axes = figure.subplots()
    frequencies, amplitudes = found.frequencies.tolist(), found.amplitudes.tolist()
    axes.plot(found.grid.cpu(), found.periodogram.cpu(), color="0.6", linewidth=1, label="periodogram")
    axes.plot(found.grid.cpu(), found.noise_level.cpu(), color="C1", linewidth=1.2, label="fitted noise")
    axes.vlines(frequencies, 0, amplitudes, color="C0", linewidth=1)
    axes.plot(frequencies, amplitudes, "o", color="C0", markersize=4, label=f"lines: {len(frequencies)}")
    for index, (frequency, amplitude) in enumerate(zip(frequencies[:3], amplitudes, strict=False)):
        crowded = index and amplitudes[index - 1] - amplitude < 0.04 * amplitudes[0]
        if crowded and abs(frequencies[index - 1] - frequency) < 0.15 * (found.grid.max() - found.grid.min()):
            continue
        label = f"period {1 / frequency:#.4g}"
        axes.annotate(label, (frequency, amplitude), xytext=(6, 0), textcoords="offset points", va="center")
    axes.set(xlabel=f"frequency (1 / {found.unit})" if found.unit else "frequency", ylabel="amplitude")
    axes.set(yscale="log") if log else axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    return figure


def coefficient_path(lams: Any, x: Any) -> Any:
    """One problem's coefficients ``[L, N]`` against ``lams`` ``[L]``; their moduli, if they are complex."""
    lams, x = _values(lams, "lams"), _values(x, "x")
    require(x.ndim == 2, "x", list(x.shape), "one problem's path [L, N]; index a batch first")
    figure, order = new_figure(6.4, 4), lams.argsort()
    axes = figure.subplots()
    axes.plot(lams[order], (x.abs() if x.is_complex() else x)[order][:, (x != 0).any(0)], linewidth=1)
    axes.set(xscale="log", xlabel="lam", ylabel="coefficient")
    return figure


def validation_curve(lams: Any, errors: Any) -> Any:
    """One problem's held-out ``errors`` ``[L, folds]`` against ``lams`` ``[L]``, with their mean and its minimum."""
    lams, errors = _values(lams, "lams"), _values(errors, "errors")
    require(errors.ndim == 2, "errors", list(errors.shape), "one problem's [L, folds]; index a batch first")
    figure, order, best = new_figure(6.4, 4), lams.argsort(), float(lams[errors.mean(1).argmin()])
    axes = figure.subplots()
    axes.plot(lams[order], errors[order], color="0.75", linewidth=1)[0].set_label("each fold")
    axes.plot(lams[order], errors.mean(1)[order], label="mean")
    axes.axvline(best, color="C1", linestyle=":", label=f"lam = {best:.3g}")
    axes.set(xscale="log", xlabel="lam", ylabel="mean squared error on held-out rows")
    axes.legend(frameon=False)
    return figure
