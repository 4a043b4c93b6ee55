"""Where the next line would be: a fast transform of the residual, and the exact gain of its best peaks."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from numpy import ndarray

from ..operators.nufft import UnevenTransform
from .band import OVERSAMPLING, Band
from .fit import Fit
from .samples import Samples

_SHORTLIST, _RIVAL = 8, 0.6  # how many peaks are ranked exactly, and their least share of the best
_LOOKED_AT = 256  # peaks, among which the shortlist must be
_ALIASED, _ALIKE = 0.5, 0.9  # correlations over the times, at which an alias can win, and at which it is a near copy
_BEYOND_CHANCE = 4.0  # the log of the odds against random times having such an alias


class _Sweep:
    """Evenly spaced frequencies. Single precision is enough to find peaks."""

    def __init__(self, samples: Samples, low: float, high: float) -> None:
        count = math.ceil((high - low) * OVERSAMPLING * samples.span - 1e-6) + 1
        self.samples, self.step = samples, (high - low) / max(count - 1, 1)
        self.frequencies = low + self.step * np.arange(count)
        self.transform = UnevenTransform(torch.from_numpy(samples.elapsed), low, self.step, count, torch.float32)

    def power(self, values: ndarray) -> ndarray:
        parts = (values / (np.abs(values).max() or 1.0)).reshape(-1, len(self.samples.times))
        weights = (parts[0] if len(parts) == 1 else parts[0] - 1j * parts[1]).astype(np.complex64)
        sums = self.transform.correlate(torch.from_numpy(weights)).numpy()
        return np.square(sums.real) + np.square(sums.imag)

    def peaks(self, power: ndarray) -> tuple[ndarray, ndarray]:
        """The frequency and height of each maximum, from a parabola through its neighbours."""
        padded = np.concatenate([power[:1], power, power[-1:]])
        at = np.flatnonzero((power >= padded[:-2]) & (power >= padded[2:]) & (power > 0))
        left, middle, right = padded[at], power[at], padded[at + 2]
        bend = (middle - left) + (middle - right)
        shift = (right - left) / (2 * np.maximum(bend, 1e-30)) * ((at > 0) & (at < len(power) - 1))
        return self.frequencies[at] + self.step * shift.astype(float), middle + shift * (right - left) / 4


class Scanner:
    """Finds the best place for one more line in a series. One outside the band pays ``toll``."""

    def __init__(self, samples: Samples, band: Band, toll: float) -> None:
        self.samples, self.band, self.toll = samples, band, toll

    @cached_property
    def _inner(self) -> list[_Sweep]:
        stretches = self.band.stretches
        whole = np.ptp(stretches) < 4 * self.band.width or np.ptp(stretches) * self.samples.span < 1e5
        return [_Sweep(self.samples, *ends) for ends in ([(stretches[0, 0], stretches[-1, 1])] if whole else stretches)]

    @cached_property
    def _outer(self) -> list[_Sweep]:
        return [] if self.band.outer is None else [_Sweep(self.samples, *self.band.outer)]

    @cached_property
    def _window(self) -> tuple[ndarray, ndarray]:
        """The shifts of frequency that leave a wave much like itself at these times, and the correlations."""
        sweep, weights = (self._outer or self._inner)[0], self.samples.weights
        shifts, heights = sweep.peaks(sweep.power(weights))
        heights = np.sqrt(heights) * weights.max() / weights.sum()
        kept = (heights > _ALIASED) & (shifts > 1.01 / self.samples.span)
        return shifts[kept], heights[kept]

    @property
    def has_aliases(self) -> bool:
        return len(self._window[0]) > 0

    @property
    def burst_rate(self) -> float:
        """The lowest frequency at which nearly all the times have one phase, or zero."""
        shifts, heights = self._window
        return float(shifts[heights > _ALIKE][0]) if (heights > _ALIKE).any() else 0.0

    @property
    def has_rhythm(self) -> bool:
        """Whether the times have aliases that random times would not have, as nightly ones do."""
        weights, tries = self.samples.weights, 1 + self.band.whole_width * self.samples.span
        count = weights.sum() ** 2 / (weights @ weights)
        return bool((count * self._window[1] ** 2 > math.log(tries) + _BEYOND_CHANCE).any())

    def scores(self, fit: Fit, frequencies: ndarray) -> ndarray:
        """The fall in the misfit from a line at each, with the noise held."""
        return -fit.freedom * np.log1p(-np.minimum(fit.gains(frequencies) / fit.squares, 1 - 1e-15))

    def best(self, fit: Fit, wide: bool, barred: Sequence[float] = (), below: float = math.inf) -> float | None:
        """The frequency, clear of the lines and of ``barred``, or None if there is no peak."""
        band, pull = self.band, fit.noise.whiten(fit.residual, transposed=True)
        taken, shortlists = np.append(fit.lines.frequencies, barred), []
        for sweep in self._inner + (self._outer if wide else []):
            power = sweep.power(pull)
            if fit.noise.is_red:
                power = power / fit.noise.wave_squares(sweep.frequencies)
            places, heights = sweep.peaks(power)
            wanted = (np.abs(places) > band.slowest - band.apart / 2) & (np.abs(places) <= below) & (places != 0)
            wanted &= band.holds(places) == (sweep in self._inner)
            places, heights = places[wanted], heights[wanted]
            top = np.argpartition(-heights, _LOOKED_AT)[:_LOOKED_AT] if len(places) > _LOOKED_AT else slice(None)
            places, heights = band.confined(places[top], places[top]), heights[top]
            heights = heights * ~band.close(places, taken).any(1)
            order = np.argsort(-heights, kind="stable")[:_SHORTLIST]
            shortlists.append(places[order[heights[order] > _RIVAL * heights.max(initial=0)]])
        places = np.concatenate(shortlists)
        if len(places) < 2:
            return float(places[0]) if len(places) else None
        return float(places[np.argmax(self.scores(fit, places) - self.toll * ~band.holds(places))])
