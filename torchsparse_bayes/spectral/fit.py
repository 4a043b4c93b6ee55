"""Least squares for a set of lines in whitened noise, and the refinement of their frequencies."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import ndarray

from .band import Band
from .noise import Noise

_WEAK = 0.05  # the mean square below which a line's sine cannot be seen; it is 0.5 away from half the sampling rate
_RIDGE = 1e-11
_WILD = 10.0  # median absolute residuals, or about seven standard deviations


@dataclass(frozen=True)
class Lines:
    """Line k is at ``multiple[k]`` times ``roots[family[k]]``. The first ``n_known`` lines and roots never move."""

    roots: ndarray
    family: ndarray
    multiple: ndarray
    n_known: int

    @staticmethod
    def known(frequencies: ndarray) -> "Lines":
        count = len(frequencies)
        return Lines(frequencies, np.arange(count), np.ones(count, np.int64), count)

    def __len__(self) -> int:
        return len(self.family)

    @cached_property
    def frequencies(self) -> ndarray:
        return self.roots[self.family] * self.multiple

    @property
    def free(self) -> ndarray:
        return self.roots[self.n_known :]

    def moved(self, free: ndarray) -> "Lines":
        return replace(self, roots=np.concatenate([self.roots[: self.n_known], free]))

    def plus(self, roots: ndarray) -> "Lines":
        """With a line, and a family, at each of these."""
        more = replace(self, roots=np.append(self.roots, roots))
        return more.joined(np.arange(len(self.roots), len(more.roots)), np.ones(len(roots), np.int64))

    def joined(self, family: ndarray, multiple: ndarray) -> "Lines":
        """With more members in its families."""
        return replace(self, family=np.append(self.family, family), multiple=np.append(self.multiple, multiple))

    def without(self, index: ndarray | int) -> "Lines":
        """Less these lines. A family whose multiples then share a factor takes that into its root."""
        names, family = np.unique(np.delete(self.family, index), return_inverse=True)
        multiple, factors = np.delete(self.multiple, index), np.zeros(len(names), np.int64)
        np.gcd.at(factors, family, multiple)
        return Lines(self.roots[names] * factors, family, multiple // factors[family], self.n_known)


def _loaded(gram: ndarray, ridge: float = _RIDGE) -> ndarray:
    """A copy that can be inverted, whatever the units of its rows. A row of zeros gets a coefficient of zero."""
    loaded, diagonal = gram.copy(), gram.diagonal()
    loaded.flat[:: len(gram) + 1] = np.where(diagonal > 0, diagonal * (1 + ridge), 1)
    return loaded


class Fit:
    """The best amplitudes, offsets and trend for given lines and noise.

    Attributes:
        columns: ``[p + 2 K, n]``, whitened: the basis, the cosines and the sines. ``x`` holds their coefficients.
        residual: Whitened.
        squares: Its squares, and the noise's floor.
        freedom: The degrees of freedom that are left.
    """

    def __init__(self, lines: Lines, noise: Noise, y: ndarray | None = None) -> None:
        samples = self.samples = noise.samples
        self.lines, self.noise, self.y = lines, noise, samples.y if y is None else y
        self.waves, self.turn = samples.waves(lines.frequencies), np.zeros(len(lines))
        self._turn_weak_sines_away()
        self.columns = np.concatenate([noise.basis, noise.whiten(self.waves).reshape(-1, samples.n)])
        self.gram, target = _loaded(self.columns @ self.columns.T), noise.whiten(self.y)
        self.x = np.linalg.solve(self.gram, self.columns @ target)
        self.pairs = self.x[len(noise.basis) :].reshape(2, -1)
        self.residual = target - self.x @ self.columns
        self.squares = float(self.residual @ self.residual) + noise.floor
        self.freedom = samples.n - len(self.x) - len(lines.free)
        self.misfit = noise.misfit(self.squares)

    def _turn_weak_sines_away(self) -> None:
        """Near half the sampling rate one phase is all but invisible. Fitting it would give a huge amplitude."""
        (cos, sin), n = self.waves, self.samples.n
        along, across = 2 * np.einsum("kn,kn->k", cos, cos) / n - 1, 2 * np.einsum("kn,kn->k", cos, sin) / n
        weakest = (1 - np.hypot(along, across)) / 2
        for k in np.flatnonzero(weakest < _WEAK):
            if k >= self.lines.n_known or weakest[k] < 1e-12:
                turn = self.turn[k] = math.atan2(across[k], along[k]) / 2
                cos[k], sin[k] = math.cos(turn) * cos[k] + math.sin(turn) * sin[k], 0

    @cached_property
    def inverse(self) -> ndarray:
        return np.linalg.inv(self.gram)

    @property
    def amplitudes(self) -> ndarray:
        return np.hypot(*self.pairs)

    @property
    def phases(self) -> ndarray:
        """At the mean time."""
        return np.arctan2(-self.pairs[1], self.pairs[0]) - self.turn

    def plain_residual(self) -> ndarray:
        width = len(self.samples.basis)
        return self.y - self.x[:width] @ self.samples.basis - self.x[width:] @ self.waves.reshape(-1, self.samples.n)

    def outliers(self) -> int:
        """The count of wild samples, if they are few and hold most of the residual's squares; else zero."""
        parts = self.plain_residual().reshape(self.samples.parts, -1)
        parts = (parts - np.median(parts, 1, keepdims=True)) * self.noise.white_part().gains[0]
        squares = np.square(parts).sum(0)
        wild = squares > _WILD**2 * np.median(squares)
        few = len(squares) >= 20 and 10 * wild.sum() <= len(squares)
        return int(wild.sum()) if few and squares[wild].sum() > squares[~wild].sum() + 10 * self.noise.floor else 0

    def _blocks(self, matrix: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """Each line's entries for cosine and cosine, cosine and sine, and sine and sine."""
        cos = len(self.samples.basis) + np.arange(len(self.lines))
        sin = cos + len(self.lines)
        return matrix[cos, cos], matrix[cos, sin], matrix[sin, sin]

    def rises(self) -> ndarray:
        """How much the squares would grow without each line."""
        return _quadratic(*self._blocks(self.inverse), *self.pairs)

    def gains(self, frequencies: ndarray) -> ndarray:
        """How much they would fall with one more line, at each of these frequencies."""
        waves = self.noise.whiten(self.samples.waves(frequencies))
        overlap = waves @ self.columns.T
        own = np.einsum("akn,bkn->abk", waves, waves)
        schur = own - np.einsum("akn,bkn->abk", overlap @ self.inverse, overlap)
        load = 1e-6 * (own[0, 0] + own[1, 1])
        gains = _quadratic(schur[0, 0] + load, schur[0, 1], schur[1, 1] + load, *(waves @ self.residual))
        return np.minimum(gains, self.squares - self.noise.floor)

    @cached_property
    def _slopes(self) -> tuple[ndarray, ndarray, ndarray]:
        """In the free frequencies: the Gauss-Newton matrix, the gradient, and how the coefficients follow them."""
        lines, first = self.lines, self.lines.n_known
        (a, b), (cos, sin) = self.pairs[:, first:, None] * lines.multiple[first:, None], self.waves[:, first:]
        slopes = b * cos - a * sin
        for k in np.flatnonzero(~sin.any(1)):
            angles = 2 * math.pi * lines.frequencies[first + k] * self.samples.elapsed - self.turn[first + k]
            slopes[k] = -a[k] * np.sin(angles)
        if (lines.family != np.arange(len(lines))).any():
            slopes = (lines.family[first:] == np.arange(first, len(lines.roots))[:, None]) @ slopes
        slopes *= 2 * math.pi * np.tile(self.samples.elapsed, self.samples.parts)
        slopes = self.noise.whiten(slopes)
        overlap = self.columns @ slopes.T
        follow = np.linalg.solve(self.gram, overlap)
        return _loaded(slopes @ slopes.T) - overlap.T @ follow, slopes @ self.residual, follow

    def errors(self) -> tuple[ndarray, ndarray, ndarray]:
        """The standard errors of the frequencies, the amplitudes and the phases at the mean time."""
        curvature, _, follow = self._slopes
        spread, variance = np.linalg.inv(_loaded(curvature)), self.residual @ self.residual / max(self.freedom, 1)
        cc, cs, ss = self._blocks(variance * (self.inverse + follow @ spread @ follow.T))
        roots = np.concatenate([np.zeros(self.lines.n_known), variance * spread.diagonal()])
        angle = np.arctan2(self.pairs[1], self.pairs[0])
        c, s = np.cos(angle), np.sin(angle)
        along, across = cc * c * c + 2 * cs * c * s + ss * s * s, cc * s * s - 2 * cs * c * s + ss * c * c
        seen = self.waves[1].any(1) & (self.amplitudes > 0)
        phase = np.divide(np.sqrt(np.abs(across)), self.amplitudes, out=np.full(len(c), math.pi), where=seen)
        return np.sqrt(np.abs(roots))[self.lines.family] * self.lines.multiple, np.sqrt(np.abs(along)), phase

    def crowded(self, band: Band) -> int | None:
        """The weakest found line that is too close to another, if there is one."""
        frequencies, first = self.lines.frequencies, self.lines.n_known
        close = first + np.flatnonzero(band.close(frequencies[first:], frequencies).sum(1) > 1)
        return int(close[self.amplitudes[close].argmin()]) if len(close) else None

    def refined(self, band: Band, tol: float, steps: int = 30) -> "Fit":
        """Take damped Gauss-Newton steps until the misfit falls by less than ``tol``, or two lines meet."""
        fit, damping, highest = self, 1e-6, np.ones(len(self.lines.roots), np.int64)
        np.maximum.at(highest, self.lines.family, self.lines.multiple)
        highest = highest[self.lines.n_known :]
        for _ in range(steps if len(highest) else 0):
            (curvature, gradient, _), free = fit._slopes, fit.lines.free
            # A line that presses on a bound stays out of the system.
            loose = band.confined(free, free + np.sign(gradient) * 1e-6 * band.apart, highest) != free
            step = np.linalg.solve(_loaded(curvature * np.outer(loose, loose), damping), gradient * loose)
            if fit.samples.n * (step @ gradient) < tol * fit.squares:
                break
            step = np.clip(step * highest, -band.apart / 2, band.apart / 2) / highest
            trial = Fit(fit.lines.moved(band.confined(free, free + step, highest)), fit.noise)
            fall = fit.misfit - trial.misfit
            fit, damping = (trial, damping / 10) if fall > 0 else (fit, max(10 * damping, 0.3))
            if abs(fall) < tol or fit.crowded(band) is not None:
                break
        return fit


def _quadratic(cc: ndarray, cs: ndarray, ss: ndarray, c: ndarray, s: ndarray) -> ndarray:
    """``(c, s)`` times the inverse of each symmetric 2 x 2 matrix, times ``(c, s)``."""
    return np.maximum(ss * c * c - 2 * cs * c * s + cc * s * s, 0) / np.maximum(cc * ss - cs * cs, 1e-14 * cc * ss)
