"""The line-spectrum tool."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from ..base.checks import broadcast, check_choice, check_count, check_range, require
from ..base.tensors import as_parts, as_tensor, eps, nonzero
from ..core.solution import warn
from .aliases import warn_of_bursts
from .baselines import METHODS, baseline
from .batching import batches
from .dictionary import Dictionary, default_grid
from .path import Tuning
from .polish import Polisher
from .series import read_times, read_values
from .spectrum import LINES, Spectrum
from .tuning import gist

_MOST_LINES = 100
_FIRST_LINES = 25  # that polishing takes from a method other than GIST


@dataclass(frozen=True)
class _Settings:
    method: str
    polish: bool
    max_lines: int | None
    cutoff: float | None
    tuning: Tuning


def estimate(
    t: Any,
    y: Any,
    *,
    frequencies: Any = None,
    method: str = "gist",
    polish: bool = True,
    detrend: int = 0,
    fmax: float | None = None,
    unit: str | None = None,
    max_lines: int | None = None,
    cutoff: float | None = None,
    keep: int | None = None,
    rule: Literal["hard-ridge", "hard", "soft"] = "hard-ridge",
    criterion: Literal["log", "linear"] = "log",
    relaxation: float = 1.0,
    progressive: bool = False,
) -> Spectrum:
    """Find the lines in ``y = trend(t) + sum(amplitude cos(2 pi frequency t + phase)) + noise``, and how many.

    Args:
        t: Times ``[N]`` or ``[..., N]``, at any spacing and in any order: numbers, dates, or a pandas index.
        y: Values ``[..., N]``. A sample whose time or value is NaN or masked is left out. The lines of a complex
            series are ``amplitude exp(j (2 pi frequency t + phase))``, with frequencies of either sign.
        frequencies: The grid ``[D]`` to search. By default it runs from ``1 / span`` in steps of a fifth of that.
        method: "gist", "iaa", "slim", "cg-slim", "spice", "lzaf", "bp" (basis pursuit) or "periodogram".
        polish: Whether to move the method's lines off the grid, and then add, drop and swap lines while BIC falls.
            It merges lines closer than ``0.5 / span``. False gives the published method.
        detrend: The degree of the polynomial that is fitted with the lines. The mean always is.
        fmax: Where the default grid ends; otherwise at half a cycle per median gap. For regular times it is held
            to half the sampling rate, with a warning.
        unit: For dates, "seconds", "minutes", "hours", "days" (the default) or "years". For numbers, only a label.
        max_lines: The most lines to return. Without it polishing stops at 100, with a warning.
        cutoff: The least amplitude of an unpolished line. The default is 1% of the strongest for the methods that
            do not choose their own lines, which are all but "gist" and "periodogram".
        keep: How many frequencies GIST's screening keeps at first. It doubles while all are chosen, or none.
        rule: GIST's threshold rule.
        criterion: "log" scores GIST's fits by ``N log SCV + DF log N``; "linear" by the paper's ``SCV + DF log N``,
            which suits noise of variance one only.
        relaxation: As for :class:`GIST`.
        progressive: As for :class:`Screening`.

    >>> import torch, torchsparse_bayes as tsb
    >>> t = 100 * torch.rand(80, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    >>> y = 2 * torch.cos(2 * torch.pi * 0.123 * t) + torch.sin(2 * torch.pi * 0.31 * t)
    >>> spectrum = tsb.spectral.estimate(t, y)
    >>> spectrum.frequencies, spectrum.amplitudes
    (tensor([0.1230, 0.3100], dtype=torch.float64), tensor([2.0000, 1.0000], dtype=torch.float64))
    """
    check_choice("method", method, ("gist", *METHODS))
    check_choice("polish", polish, (True, False))
    check_choice("rule", rule, ("hard-ridge", "hard", "soft"))
    check_choice("criterion", criterion, ("log", "linear"))
    require(0 < relaxation <= 2, "relaxation", relaxation, "above 0 and at most 2")
    check_count("detrend", detrend, 0)
    for name, count in (("max_lines", max_lines), ("keep", keep)):
        if count is not None:
            check_count(name, count)
    if fmax is not None:
        check_range("fmax", fmax, "positive")
        require(frequencies is None, "fmax", fmax, "None when frequencies are given")
    if cutoff is not None:
        check_range("cutoff", cutoff, "nonnegative")
    tuning = Tuning(keep, rule, criterion, relaxation, progressive)
    settings = _Settings(method, polish, max_lines, cutoff, tuning)

    (times, unit, kind), values = read_times(t, unit), read_values(y)
    if times.ndim == 0 or values.ndim == 0 or times.shape[-1] != values.shape[-1]:
        raise ValueError(
            f"t has shape {list(times.shape)} but y has shape {list(values.shape)}; "
            "give one time per value, with each series along the last axis."
        )
    grid = None if frequencies is None else _read_grid(frequencies, values.is_complex()).to(values.device)
    batch, n = broadcast("t", times.shape[:-1], values.shape[:-1]), values.shape[-1]
    require(n > 0, "y", list(values.shape), "a series with samples in it, not of that shape")
    times, values = (v.to(values.device).expand(*batch, n).reshape(-1, n) for v in (times, values))
    # Missing samples sort last, where they are padding.
    times, order = times.masked_fill(times.isnan() | values.isnan(), torch.inf).sort(stable=True)
    values, parts = values.gather(-1, order).masked_fill(times.isinf(), 0), 1 + values.is_complex()

    def grid_of(row: int, known: Tensor) -> Tensor:
        if len(known.unique()) < detrend + 5:
            raise ValueError(
                f"{f'Series {row}' if batch else 'The series'} has {len(known.unique())} distinct times "
                f"with a value; a line and a trend of degree {detrend} need at least {detrend + 5}."
            )
        return default_grid(known, fmax, values.is_complex()) if grid is None else grid

    # The other methods, and progressive screening, count the rows or columns of their matrix.
    pad, solved, last = method in ("gist", "periodogram") and not progressive, [], None
    with torch.no_grad(), torch.autocast(values.device.type, enabled=False):
        for rows, knowns, grids in batches(times, grid_of, parts, pad):
            if len(knowns) > 1 or knowns[0] is not last:
                dictionary = Dictionary(knowns, grids, detrend, parts, least=float(grid is None))
            last = knowns[0] if len(knowns) == 1 else None
            solved.append((rows, _solve(dictionary, as_parts(values[rows, : max(map(len, knowns))]), settings)))
    spectrum = _assemble(solved, batch, values, unit, kind)
    if grid is None and fmax is None:
        warn_of_bursts(times, spectrum.frequencies.reshape(len(times), spectrum.frequencies.shape[-1]))
    if polish and max_lines is None and (spectrum.count >= _MOST_LINES).any():
        warn(f"estimate stopped at {_MOST_LINES} lines; raise max_lines, or detrend if the noise is not white.")
    return spectrum


def _read_grid(frequencies: Any, signed: bool) -> Tensor:
    grid = as_tensor(frequencies, "frequencies").detach()
    check_range("frequencies", grid, "real" if signed else "nonnegative")
    if grid.ndim != 1 or not grid.any():
        raise ValueError(f"frequencies must be a vector with an entry that is not zero, got shape {list(grid.shape)}.")
    # Zero is the mean, which is always fitted. It stays within a signed grid, to keep the steps even.
    return (grid if signed else grid[grid > 0]).double().unique()


def _solve(dictionary: Dictionary, values: Tensor, settings: _Settings) -> dict[str, Tensor]:
    """The fields of the Spectrum of series ``[B, N]``, laid out as their dictionary is."""
    raw, n, grid = values.double(), dictionary.n, dictionary.grid.expand(len(values), -1)
    y = dictionary.detrend(dictionary.detrend(raw))  # twice, as a large mean leaves its rounding behind
    scale, rounding = dictionary.mean(y.square()).sqrt().unsqueeze(-1), eps(values) * raw.abs().amax(-1, keepdim=True)
    varies = scale > rounding * (4 if values.dtype == torch.float64 else 1)
    y, scale = y * varies / nonzero(scale), nonzero(scale)
    pull = dictionary.standardised(y.dtype).adjoint(y) / n.unsqueeze(-1)
    periodogram = 2**0.5 * torch.hypot(*pull.chunk(2, -1))

    if settings.method == "gist":
        x = gist(dictionary, y, scale, values.dtype, settings.tuning)
    else:
        x = baseline(settings.method, dictionary, y, pull)
    sizes, spare = torch.hypot(*x.chunk(2, -1)), n - dictionary.n_trend
    if settings.polish:
        floor = torch.where(varies, rounding / scale, 1).clamp(min=1e-6 if eps(values) < 1e-10 else 1e-4)
        most = settings.max_lines or _MOST_LINES
        first = most if settings.method == "gist" else _FIRST_LINES
        lines, x, errors = Polisher(dictionary, most).polish(y, sizes, floor, first)
        sizes = torch.hypot(*x.chunk(2, -1))
    else:
        chooses = settings.method in ("gist", "periodogram")
        least = (0 if chooses else 0.01) * sizes.amax(-1, keepdim=True)
        sizes = sizes * (sizes > (least if settings.cutoff is None else settings.cutoff / scale))
        lines = grid
        errors = 2**0.5 / (2 * math.pi * dictionary.elapsed.norm(dim=-1, keepdim=True) * nonzero(sizes))

    count = (sizes > 0).sum(-1).clamp(max=settings.max_lines or sizes.shape[-1])
    sizes, order = sizes.topk(int(count.max()))
    lines, errors, a, b = (v.gather(-1, order) * (sizes > 0) for v in (lines, errors, *x.chunk(2, -1)))
    rest = raw.clone()
    for parts in zip(*(v.split(64, -1) for v in (lines, a * scale, b * scale)), strict=True):
        rest -= (torch.cat(parts[1:], -1).unsqueeze(-2) @ dictionary.waves(parts[0])).squeeze(-2)
    freedom = (spare - (3 if settings.polish else 2) * count).clamp(min=1)
    noise_std = dictionary.detrend(rest).norm(dim=-1) / freedom.sqrt()
    return {
        "count": count,
        "frequencies": lines,
        "amplitudes": sizes * scale,
        "frequency_errors": errors * noise_std.unsqueeze(-1) / scale,
        "noise_std": noise_std * dictionary.parts**0.5,
        "grid": grid,
        "periodogram": periodogram * scale,
        "_centred_phases": torch.atan2(-b, a).masked_fill(sizes == 0, 0),
        "_trend": dictionary.trend(rest),
        "_origin": dictionary.origin.expand(len(y)),
        "_span": dictionary.span.expand(len(y)),
        "_grid_size": dictionary.size.expand(len(y)),
    }


def _assemble(
    parts: list[tuple[Tensor, dict[str, Tensor]]], batch: tuple[int, ...], values: Tensor, unit: str | None, kind: str
) -> Spectrum:
    """Put each part's rows in their places, padded with zeros."""
    fields = {}
    for name in (*LINES, "grid", "periodogram", "_trend", "count", "noise_std", "_origin", "_span", "_grid_size"):
        vector = name in (*LINES, "grid", "periodogram", "_trend")
        width = max((part[name].shape[-1] for _, part in parts), default=0) if vector else 1
        dtype = torch.int64 if name in ("count", "_grid_size") else torch.float64
        dtype = torch.complex128 if name == "_trend" and values.is_complex() else dtype
        whole = torch.zeros(math.prod(batch), width, dtype=dtype, device=values.device)
        for rows, part in parts:
            value = part[name] if vector else part[name].unsqueeze(-1)
            whole[rows, : value.shape[-1]] = value
        fields[name] = whole.reshape((*batch, width) if vector else batch)
    named: dict[str, Any] = {**fields, "unit": unit, "_kind": kind}
    return Spectrum(**named)
