"""Where lines are sought: the band and its grid, the wider range outside it, and the limits that the user set."""

import copy
import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..core.solution import warn
from .samples import Samples

OVERSAMPLING = 5
_MAX_GRID = 2**22
_APART = 0.5  # the least distance between lines, in cycles per span
_REACH, _REACH_PER_SAMPLE = 52_000, 200  # how far uneven times are searched by default, in cycles per span
_WOBBLE = 0.12  # the share of a step by which a calendar, or rounding, may move regular times


class Limits(NamedTuple):
    """What the user gave."""

    fmin: float | None
    fmax: float | None
    grid: ndarray | None


def _sampling_rate(distinct: ndarray) -> float:
    """Of sorted times that are regular but for gaps; else zero. No two of them need be neighbours."""
    elapsed, least = distinct - distinct[0], np.diff(distinct).min()
    early = np.multiply.outer(np.arange(1, 32) / least, elapsed[:8])
    for steps in 1 + np.flatnonzero(np.abs(early - early.round()).max(1) < 1e-3):
        slots = elapsed * (steps / least)
        if np.abs(slots - slots.round()).max() < 1e-3 and slots[-1] < 1e12:
            return round(slots[-1]) / elapsed[-1]
    return 0.0


def _calendar_rate(distinct: ndarray, usual_gap: float) -> float:
    """Of sorted times that are regular but for gaps and for steps of a few lengths, as months have; else zero."""
    gaps = np.diff(distinct)
    single = gaps[np.abs(gaps / usual_gap - 1) < 2 * _WOBBLE]
    step = single.mean()
    if len(np.unique(np.round(500 * single / step))) > min(max(len(single) // 3, 4), 12):  # they wobble at random
        return 0.0
    slots = np.append(0, np.round(gaps / step).cumsum())
    step, start = np.polyfit(slots, distinct - distinct[0], 1)
    return 1 / step if np.abs(distinct - distinct[0] - start - step * slots).max() < _WOBBLE * step else 0.0


def _nearest(frequencies: ndarray, stretches: ndarray) -> ndarray:
    """The nearest points of the stretches ``[S, 2]``."""
    each = np.minimum(np.maximum(frequencies[:, None], stretches[:, 0]), stretches[:, 1])
    return each[np.arange(len(each)), np.abs(each - frequencies[:, None]).argmin(1)]


class Band:
    """The frequencies of one set of times. Those of a complex series have both signs.

    Attributes:
        grid: What the periodogram and the methods use; they leave out what is slower than ``least``.
        stretches: ``[S, 2]``, the band. A user's grid may leave holes in it.
        outer: The ends of the wider range, or None if that adds nothing.
        rate: The sampling rate of regular times, else zero.
        period: That rate, if the band of a complex series goes all the way round it; else zero.
        apart: The least distance between two lines.
    """

    def __init__(self, samples: Samples, limits: Limits) -> None:
        self.span, self.signed, self.limits = samples.span, samples.parts == 2, limits
        self.rate, self.apart = _sampling_rate(samples.distinct), _APART / samples.span
        top, calendar = 0.5 / samples.usual_gap, _calendar_rate(samples.distinct, samples.usual_gap)
        # Monthly values seldom belong to their very dates, so the months' lengths cannot choose among aliases.
        asked = (limits.fmax or 0.0) if limits.grid is None else np.abs(limits.grid).max()
        if not 0 < self.rate < 1.5 * calendar and max(asked, 1.1 * (limits.fmin or 0.0)) < 1.001 * calendar / 2:
            self.rate, top = calendar, calendar / 2
        self.half = self.rate / 2 or math.inf
        if limits.grid is None:
            self.least = 1 / self.span if limits.fmin is None else max(limits.fmin, self.apart)
            self.grid = self._default_grid(top, len(samples.times))
            self.stretches = self._both_ways(self.least, max(self.grid[-1], self.least))
            self._allowed = self._both_ways(limits.fmin or 0.0, limits.fmax or math.inf)
        else:
            self.grid, self.least, steps = limits.grid, 0.0, np.diff(limits.grid)
            holes = np.flatnonzero(steps > max(2 / self.span, 3 * np.median(steps) if len(steps) else 0))
            self.stretches = np.stack([self.grid[np.r_[0, holes + 1]], self.grid[np.r_[holes, -1]]], 1)
            self._allowed = self.stretches
        low, high = self.stretches[0, 0], self.stretches[-1, 1]
        circular = self.signed and max(abs(high - low - self.rate), abs(high + low)) < 1 / self.span
        self.period = self.rate if circular else 0.0
        if self.period:
            self.stretches[0, 0], self.stretches[-1, 1] = -self.half, self.half
        self.width = float(np.diff(self.stretches).sum())

        sizes, count = np.abs(self.grid[self.grid != 0]), len(samples.times)
        self.slowest = min(max(min(sizes.min(), 1 / self.span), self.apart), sizes.max())
        self._open = limits.fmax is None and limits.grid is None
        self._look_up_to(min(_REACH_PER_SAMPLE * count, _REACH) if self._open else count / 2)

    def _look_up_to(self, cycles: float) -> None:
        top = np.abs(self.grid).max()
        reach = min(max(cycles / self.span, min(top, _MAX_GRID / OVERSAMPLING / self.span)), self.half)
        self.fastest = max(reach, top + self.apart)
        whole = self._both_ways(1 / self.span, reach)
        covered = np.diff(np.clip(self.stretches, whole[:, :1, None], whole[:, 1:, None])).sum()
        beyond = float(np.diff(whole).sum() - covered)
        self.outer = (whole[0, 0], reach) if beyond > self.apart else None
        self.whole_width = self.width + max(beyond, 0)

    def widest(self) -> "Band":
        """A copy that looks as far outside as that of many samples would; or this one, if it does."""
        if not self._open or self.fastest >= min(_REACH / self.span, self.half):
            return self
        wider = copy.copy(self)
        wider._look_up_to(_REACH)
        return wider

    def _both_ways(self, low: float, high: float) -> ndarray:
        return np.array([[-high, -low], [low, high]] if self.signed else [[low, high]])

    def _default_grid(self, top: float, count: int) -> ndarray:
        fmax, density = self.limits.fmax, OVERSAMPLING * self.span
        if fmax is None and density * top >= _MAX_GRID:  # as when several exposures are taken on each night
            finest, top = top, min(max(_REACH_PER_SAMPLE * count, _REACH) / self.span, (_MAX_GRID - 1) / density)
            warn(
                f"Half a cycle per median gap is {finest:.4g}, too many frequencies to search over this span, so the "
                f"band ends at {top:.4g}. Pass fmax, and fmin too for faster lines.",
                UserWarning,
            )
        first, last = math.ceil(density * self.least - 1e-3), math.floor(density * (fmax or top) + 1e-3)
        if fmax is not None and 1.001 * self.half < fmax and last - first < _MAX_GRID:
            warn(
                f"fmax = {fmax:.4g} is above half the sampling rate, {self.half:.4g}, so the grid ends there. Regular "
                "times cannot tell a higher line from its alias; if you know its band, pass that as frequencies.",
                UserWarning,
            )
            fmax, last = self.half, math.floor(density * self.half + 1e-3)
        size = (last if self.signed and last >= first else last - first) + 1
        if not 1 <= size <= _MAX_GRID:
            raise ValueError(
                f"A grid from {'1 / span' if self.limits.fmin is None else 'fmin'} = {self.least:.4g} to fmax = "
                f"{fmax or top:.4g} would have {max(size, 0)} frequencies; it needs 1 to {_MAX_GRID}. Pass another "
                "fmax, or frequencies."
            )
        # A signed grid runs through zero, as the fast forms need even steps. Its lower end would alias its upper one.
        return np.arange(1 - last if self.signed else first, last + 1) / density

    def reaching(self, frequencies: ndarray) -> "Band":
        """A copy whose grid goes a little past these lines, for the periodogram, unless the user ended it."""
        top, density = np.abs(frequencies).max(initial=0), OVERSAMPLING * self.span
        if self.limits.grid is not None or self.limits.fmax is not None or top <= self.grid[-1] + self.apart:
            return self
        wider, last = copy.copy(self), math.floor(density * min(1.1 * top, self.half, self.fastest) + 1e-3)
        wider.grid = np.arange(1 - last if self.signed else round(density * self.grid[0]), last + 1) / density
        return wider

    def wrapped(self, frequencies: ndarray) -> ndarray:
        """The aliases nearest to zero of frequencies, or of their differences."""
        return frequencies - self.period * np.round(frequencies / self.period) if self.period else frequencies

    def close(self, these: ndarray, those: ndarray) -> ndarray:
        """``[these, those]``: whether two frequencies are too close to be two lines."""
        return np.abs(self.wrapped(these[:, None] - those)) < self.apart

    def holds(self, frequencies: ndarray) -> ndarray:
        """Whether each is in the band, or nearer to it than a scan can tell."""
        return np.abs(_nearest(frequencies, self.stretches) - frequencies) <= self.apart / 2

    def allowed(self, frequencies: ndarray) -> ndarray:
        """The nearest frequencies within the user's limits."""
        return _nearest(frequencies, self._allowed)

    def confined(self, before: ndarray, after: ndarray, multiples: ndarray | int = 1) -> ndarray:
        """Keep moved lines clear of the trend, and with their multiples on their side of half the sampling rate."""
        low, high = self.slowest, math.inf if self.period else self.fastest
        if self.rate and not self.period:
            zone = np.floor(np.abs(before) / self.half - 1e-9).clip(0) * self.half
            edge = np.where(self.signed & (multiples == 1), np.inf, (zone + self.half) / multiples)
            low, high = np.maximum(low, zone * (not self.signed)), np.minimum(high, edge)
        return self.wrapped(np.minimum(np.maximum(after * np.sign(before), low), high) * np.sign(before))
