"""Times that repeat with a period cannot tell a line from its aliases. Nothing else would tell the user so."""

import math

import torch
from torch import Tensor

from ..core.solution import warn
from ..operators import Sinusoids

_ALIKE = 0.9  # the correlation over the times above which two frequencies count as aliases


def sampling_rate(distinct: Tensor) -> float:
    """Of sorted times that are regular but for gaps; else zero."""
    slots = (distinct - distinct[0]) / distinct.diff().min()
    regular = (slots - slots.round()).abs().max() < 1e-3
    return round(float(slots[-1])) / float(distinct[-1] - distinct[0]) if regular else 0.0


def held_to_half_the_rate(fmax: float, distinct: Tensor) -> float:
    half = sampling_rate(distinct) / 2
    if not 0 < 1.001 * half < fmax:
        return fmax
    warn(
        f"fmax = {fmax:.4g} is above half the sampling rate, {half:.4g}, so the grid ends there. Regular times "
        "cannot tell a higher line from its alias; if you know its band, pass that as frequencies.",
        UserWarning,
    )
    return half


def warn_of_bursts(times: Tensor, lines: Tensor) -> None:
    """Warn once if a series has a line above half the rate of its bursts. Rows of ``times`` are sorted, and end in inf.

    The median gap is then the one inside a burst, so the default grid runs far into the aliases.
    """
    if not lines.numel():
        return
    known = times.isfinite()
    spans = times.masked_fill(~known, -torch.inf).amax(-1) - times[:, 0]
    gaps = times.diff()
    usual = gaps.masked_fill(~gaps.isfinite() | (gaps == 0), torch.nan).nanmedian(-1).values
    tops = lines.abs().amax(-1)
    # Evenly spread and random times are less bunched than this, which spares them the work.
    for row in (spans > 1.8 * usual * known.sum(-1)).nonzero().flatten().tolist():
        if rate := _burst_rate(times[row, known[row]], 2 * float(tops[row])):
            warn(
                f"The times come in bursts, {1 / rate:.4g} apart, so a line above {rate / 2:.4g} may be the alias of "
                f"a slower one, and there is one at {float(tops[row]):.4g}. Pass fmax={rate / 2:.4g} for the slow "
                "lines, or the fmax or frequencies that you expect.",
                UserWarning,
            )
            return


def _burst_rate(times: Tensor, below: float) -> float:
    """The lowest frequency under ``below`` at which nearly all the times have one phase, or zero."""
    step = 0.2 / float(times[-1] - times[0])
    last = math.floor(below / step) - 5
    if last <= 5:
        return 0.0
    grid = step * torch.arange(5, last, dtype=times.dtype, device=times.device)
    window = torch.hypot(*Sinusoids(times - times[0], grid).adjoint(torch.ones_like(times)).chunk(2)) / len(times)
    high = (window > _ALIKE).nonzero().flatten()
    return float(grid[high[0] + window[high[0] :][:5].argmax()]) if len(high) else 0.0
