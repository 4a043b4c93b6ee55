"""How often noise alone would match a line, by the bound of Baluev (2008, MNRAS 385, 1279)."""

import math

import numpy as np
from numpy import ndarray

from .band import Band
from .fit import Fit
from .samples import Samples

_OUTSIDE = 10  # how much less of the allowance a line outside the band has
_STRICT = math.log(0.01)  # the most allowance for lines that are significant only together


def log_matches(log_left: ndarray | float, freedom: float, width: ndarray | float) -> ndarray:
    """The log of the expected count of peaks in noise that leave no more than this share of the squares.

    ``freedom`` is what was left before the line. ``width`` is the band's, in independent frequencies.
    """
    n = max(freedom, 3)
    ratio = math.exp(math.lgamma(n / 2) - math.lgamma((n - 1) / 2))
    # The bound peaks at a share of 1 / n. Holding it there keeps a weaker line from seeming the rarer.
    return (n - 2) / 2 * log_left + np.log1p(ratio * width * np.sqrt(np.maximum(np.expm1(-log_left), 1 / n)))


def chance(log_count: ndarray) -> ndarray:
    """That of at least one match."""
    return -np.expm1(-np.exp(np.minimum(log_count, 50)))


class Judge:
    """Gives odds: the log of a line's expected matches over the allowance. Below zero is significant."""

    def __init__(self, samples: Samples, band: Band, false_alarm: float, harmonics: int) -> None:
        self.band, self.harmonics, self.allowance = band, harmonics, math.log(-math.log1p(-false_alarm))
        centred = (samples.elapsed - np.mean(samples.weights * samples.elapsed)) / samples.span
        duration = samples.span * math.sqrt(4 * math.pi * np.mean(samples.weights * centred**2))
        self.width, self.whole_width = band.width * duration, band.whole_width * duration
        # In units of misfit: what a line outside the band must gain on one inside, and what a multiple must gain.
        self.toll = 2 * math.log(_OUTSIDE * (1 + 4 * self.whole_width) / (1 + 4 * self.width))
        self.fee = 2 * (math.log(harmonics) - self.allowance)

    def matches(self, fit: Fit) -> tuple[ndarray, ndarray]:
        """For each line, by dropping it alone: the log of its expected matches, and its odds."""
        lines, rises = fit.lines, fit.rises()
        order = np.argsort(-rises, kind="stable")
        leads, found = np.zeros(len(lines), bool), np.arange(len(lines)) >= lines.n_known
        leads[order[np.unique(lines.family[order], return_index=True)[1]]] = True
        leads &= found
        outside, left = leads & ~self.band.holds(lines.roots)[lines.family], -np.log1p(rises / fit.squares)
        searched = log_matches(left, fit.freedom + 3, np.where(outside, self.whole_width, self.width))
        counts = np.where(leads, searched, log_matches(left, fit.freedom + 2, 0.0) + found * math.log(self.harmonics))
        return counts, np.where(found, counts - self.allowance + outside * math.log(_OUTSIDE), -np.inf)

    def cost(self, fit: Fit) -> float:
        """The misfit, with what the model owes for multiples and for lines outside the band."""
        lines = fit.lines
        return (
            fit.misfit + self.fee * (len(lines) - len(lines.roots)) + self.toll * (~self.band.holds(lines.free)).sum()
        )

    def odds(self, new: Fit, old: Fit) -> float:
        """Of one model against another, each with its own noise. Lines that come at once share the credit."""
        count, fall = len(new.lines.roots) - len(old.lines.roots), self.cost(old) - self.cost(new)
        if count <= 0:
            return -self.odds(old, new) if count else -fall / 2
        left = -fall / count / (new.samples.n - len(new.samples.basis))
        return sum(float(log_matches(left, old.freedom - 3 * k, self.width)) - self.allowance for k in range(count))

    def debt(self, debt: float, new: Fit, old: Fit) -> float:
        """The summed odds since the last model that was accepted, after this move; zero accepts the new one.

        Each doubtful line is one more chance for noise, so a run of them is held to a strict allowance.
        """
        count, odds = len(new.lines.roots) - len(old.lines.roots), self.odds(new, old)
        if debt or odds > 0 or count > 1:
            odds += max(count, 0) * max(self.allowance - _STRICT, 0)
        return max(debt + odds, 0.0)
