"""The line-spectrum tool."""

import math
from typing import Any, Literal

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from tqdm.auto import tqdm

from ..base.checks import broadcast, check_choice, check_count, check_range, require
from ..base.devices import limited
from ..base.tensors import eps
from ..core.solution import warn
from .band import Band, Limits
from .baselines import METHODS
from .path import Tuning
from .pipeline import Pipeline
from .samples import Samples
from .search import MOST_LINES, Rules, Search
from .series import read_errors, read_frequencies, read_labels, read_times, read_values
from .spectrum import Found, Spectrum, assemble

_HELD, _MOST_HELD = 2**17, 128  # samples, and series, whose searches are open at once
_QUIET = 3  # seconds before progress is shown


def estimate(
    t: Any,
    y: Any,
    *,
    dy: Any = None,
    groups: Any = None,
    known: Any = None,
    harmonics: int = 1,
    noise: Literal["auto", "white", "red"] = "auto",
    false_alarm: float = 0.01,
    frequencies: Any = None,
    method: str = "auto",
    polish: bool = True,
    detrend: int = 0,
    fmin: float | None = None,
    fmax: float | None = None,
    unit: str | None = None,
    max_lines: int | None = None,
    cutoff: float | None = None,
    keep: int | None = None,
    rule: Literal["hard-ridge", "hard", "soft"] = "hard-ridge",
    criterion: Literal["log", "linear"] = "log",
    relaxation: float = 1.0,
    progressive: bool = False,
    progress: bool = True,
) -> Spectrum:
    """Find the lines in ``y = trend(t) + sum(amplitude cos(2 pi frequency t + phase)) + noise``, and how many.

    Args:
        t: Times ``[N]`` or ``[..., N]``, at any spacing and in any order: numbers, dates, durations, a pandas
            index, or astropy's ``Time`` or ``Quantity``.
        y: Values ``[..., N]``. A sample whose time or value is NaN or masked is left out. The lines of a complex
            series are ``amplitude exp(j (2 pi frequency t + phase))``, with frequencies of either sign.
        dy: Each sample's standard error; it broadcasts with y. Only ratios matter, and NaN leaves a sample out.
        groups: A label for each sample, such as its instrument. Each label has its own offset, and ``predict`` uses the
            offset of the most common label.
        known: Frequencies that are always fitted and listed, exactly as given, however weak or close.
        harmonics: The highest harmonic that is fitted with each line. Each significant harmonic is listed, even
            above ``fmax``.
        noise: "white", "red" (white plus a part whose correlation decays with time), or whichever fits better.
        false_alarm: The chance that noise alone gives any line.
        frequencies: The grid ``[D]`` to search. By default it runs from ``fmin`` in steps of ``0.2 / span``.
        method: "auto" adds lines one at a time, and starts again from GIST's screening. "gist" (the paper's whole
            pipeline), "iaa", "slim", "cg-slim", "spice", "lzaf", "bp" (basis pursuit) and "periodogram" replace that
            screening. "auto" means "gist" without ``polish``, or if one of GIST's options is set.
        polish: Whether to move lines off the grid, search for more, and keep only the significant ones. It merges
            lines closer than ``0.5 / span``. False gives the published method, in white noise unless ``noise="red"``.
        detrend: The degree of the polynomial that is fitted with the lines. The mean always is.
        fmin: Where the band starts; otherwise at ``1 / span``.
        fmax: Where the band ends; otherwise at half a cycle per median gap. For regular times it is held
            to half the sampling rate, with a warning. A clear line outside the band is fitted too. If it is beyond
            a limit that you set, it is not listed or predicted, and a warning names it.
        unit: For dates, "seconds", "minutes", "hours", "days" (the default) or "years". For numbers, only a label.
            A ``Quantity`` keeps its own by default.
        max_lines: The most lines to return, though all known ones are. Without it the search stops at 100, with a
            warning.
        cutoff: The least amplitude of an unpolished line. The default is 1% of the strongest for the methods that
            do not choose their own lines, which are all but "gist" and "periodogram".
        keep: How many frequencies GIST's screening keeps at first. It doubles while all are chosen, or none.
        rule: GIST's threshold rule.
        criterion: "log" scores GIST's fits by ``N log SCV + DF log N``; "linear" by the paper's ``SCV + DF log N``,
            which suits noise of variance one only.
        relaxation: As for :class:`GIST`.
        progressive: As for :class:`Screening`.
        progress: Whether a call that takes more than a few seconds shows a bar.

    >>> import torch, torchsparse_bayes as tsb
    >>> t = 100 * torch.rand(80, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    >>> y = 2 * torch.cos(2 * torch.pi * 0.123 * t) + torch.sin(2 * torch.pi * 0.31 * t)
    >>> spectrum = tsb.spectral.estimate(t, y)
    >>> spectrum.frequencies, spectrum.amplitudes
    (tensor([0.1230, 0.3100], dtype=torch.float64), tensor([2.0000, 1.0000], dtype=torch.float64))
    """
    check_choice("method", method, ("auto", "gist", *METHODS))
    check_choice("noise", noise, ("auto", "white", "red"))
    require(0 < false_alarm < 1, "false_alarm", false_alarm, "between 0 and 1")
    check_count("harmonics", harmonics)
    require(polish or harmonics == 1, "harmonics", harmonics, "1 when polish=False")
    check_choice("polish", polish, (True, False))
    check_choice("rule", rule, ("hard-ridge", "hard", "soft"))
    check_choice("criterion", criterion, ("log", "linear"))
    require(0 < relaxation <= 2, "relaxation", relaxation, "above 0 and at most 2")
    check_count("detrend", detrend, 0)
    for name, count in (("max_lines", max_lines), ("keep", keep)):
        if count is not None:
            check_count(name, count)
    if cutoff is not None:
        check_range("cutoff", cutoff, "nonnegative")
    tuning = Tuning(keep, rule, criterion, relaxation, progressive)
    method = "gist" if method == "auto" and not (polish and tuning == Tuning()) else method

    (times, unit, kind), values = read_times(t, unit), read_values(y)
    values = values.cpu() if limited(values) else values  # the search and its answer need double precision
    if times.ndim == 0 or values.ndim == 0 or times.shape[-1] != values.shape[-1]:
        raise ValueError(
            f"t has shape {list(times.shape)} but y has shape {list(values.shape)}; "
            "give one time per value, with each series along the last axis."
        )
    require(values.shape[-1] > 0, "y", list(values.shape), "a series with samples in it, not of that shape")
    limits = _read_limits(fmin, fmax, frequencies, unit, values.is_complex())
    tones = _read_known(known, unit, values.is_complex())
    limit = MOST_LINES if max_lines is None else max(max_lines - len(tones), 0)
    rules = Rules(tones, harmonics, noise, false_alarm, limit)
    batch, columns = _columns(times, values, dy, groups)
    pipeline = Pipeline(method, polish, cutoff, max_lines and limit, tuning, values.dtype, values.device)

    found: list[Found] = []
    bands: dict[bytes, Band] = {}
    count, held = math.prod(batch), min(max(_HELD // values.shape[-1], 1), _MOST_HELD)
    bar = tqdm(
        desc="Lines",
        total=count,
        unit="series",
        delay=_QUIET,
        mininterval=0.5,
        leave=False,
        miniters=0,
        disable=not progress,
    )

    def report(lines: int) -> None:
        bar.set_postfix_str(f"trying {lines} lines", refresh=False)
        bar.update(0)

    def search_of(row: int) -> Search:
        name, index = f"Series {row}" if batch else "The series", np.unravel_index(row, batch)
        t, y, dy, labels = (column[index] for column in columns)
        samples = Samples(name, t, y, dy, labels, detrend, eps(values))
        if samples.n <= len(samples.basis) + 2 * len(tones):
            raise ValueError(
                f"{name} has {samples.n} values, too few for {len(samples.basis)} offsets and terms of the trend, and "
                f"{len(tones)} known lines; use fewer groups or known frequencies."
            )
        if (key := samples.times.tobytes()) not in bands:
            bands[key] = Band(samples, limits)
        return Search(samples, bands[key], rules, report)

    with bar, torch.no_grad(), torch.autocast(values.device.type, enabled=False):
        for first in range(0, count, held):
            found += pipeline.run([search_of(row) for row in range(first, min(first + held, count))], bar.update)
    pipeline.give_warnings()
    if polish and max_lines is None and any(len(one.table.frequencies) - len(tones) >= limit for one in found):
        warn(f"estimate stopped at {limit} lines; raise max_lines, or detrend if the noise is very smooth.")
    return assemble(found, batch, values, unit, kind)


def _columns(times: Tensor, values: Tensor, dy: Any, groups: Any) -> tuple[tuple[int, ...], list[ndarray]]:
    """The batch's shape, and the times, values, errors and labels ``[*batch, N]``, on the host."""
    one, shape = torch.ones((), dtype=torch.float64, device="cpu"), values.shape
    given = {"t": times, "dy": one if dy is None else read_errors(dy)}
    given["groups"] = one if groups is None else read_labels(groups)
    batch = tuple(shape[:-1])
    for name, column in given.items():
        if column.ndim and column.shape[-1] not in (1, shape[-1]):
            raise ValueError(
                f"{name} has shape {list(column.shape)} but y has shape {list(shape)}; give one per value."
            )
        batch = tuple(broadcast(name, column.shape[:-1], batch))
    wide = values.detach().cpu().to(torch.complex128 if values.is_complex() else torch.float64)
    return batch, [v.cpu().expand(*batch, shape[-1]).numpy() for v in (times, wide, given["dy"], given["groups"])]


def _read_limits(fmin: Any, fmax: Any, frequencies: Any, unit: str | None, signed: bool) -> Limits:
    ends = []
    for name, end in (("fmin", fmin), ("fmax", fmax)):
        if end is not None:
            end = float(read_frequencies(end, name, unit))
            check_range(name, end, "positive" if name == "fmax" else "nonnegative")
            require(frequencies is None, name, end, "None when frequencies are given")
        ends.append(end)
    low, high = ends
    require(low is None or high is None or low < high, "fmin", low, f"below fmax = {high}")
    if frequencies is None:
        return Limits(low, high, None)
    grid = read_frequencies(frequencies, "frequencies", unit)
    check_range("frequencies", grid, "real" if signed else "nonnegative")
    if grid.ndim != 1 or not grid.any():
        raise ValueError(f"frequencies must be a vector with an entry that is not zero, got shape {list(grid.shape)}.")
    # Zero is the mean, which is always fitted. It stays within a signed grid, to keep the steps even.
    return Limits(None, None, (grid if signed else grid[grid > 0]).unique().numpy())


def _read_known(known: Any, unit: str | None, signed: bool) -> ndarray:
    tones = torch.atleast_1d(read_frequencies(() if known is None else known, "known", unit))
    require(tones.ndim == 1, "known", list(tones.shape), "one vector for all series, not of that shape")
    check_range("known", tones, "real" if signed else "positive")
    require(tones != 0, "known", tones, "other than zero, as the mean is always fitted")
    return tones.unique().numpy()
