"""From a series' lines to what a Spectrum lists of them."""

import math

import numpy as np
from numpy import ndarray

from .fit import Fit
from .search import Search
from .significance import chance, log_matches
from .spectrum import Found, Table

_CHUNK = 64  # lines whose waves are held at once


def _table(search: Search, fit: Fit) -> Table:
    frequency, amplitude, phase = fit.errors()
    false_alarm = chance(search.judge.matches(fit)[0])
    return Table(fit.lines.frequencies, fit.amplitudes, fit.phases, frequency, amplitude, phase, false_alarm)


def _found(search: Search, fit: Fit, table: Table, freedom: int, periodogram: ndarray) -> Found:
    samples, grid, scale = search.samples, search.band.grid, search.samples.scale
    order = np.argsort(-table.amplitudes, kind="stable")
    table = table._replace(amplitudes=table.amplitudes * scale, amplitude_std=table.amplitude_std * scale)
    squares = (np.square(fit.plain_residual()).reshape(samples.parts, -1) / samples.variances).sum()
    noise_std = scale * math.sqrt(samples.parts * squares / freedom)
    level = 2 * scale * np.sqrt(fit.residual @ fit.residual / freedom / fit.noise.wave_squares(grid))
    table, trend = Table(*(column[order] for column in table)), samples.trend(fit.x[: len(samples.basis)])
    return Found(table, grid, periodogram * scale, level, trend, noise_std, samples.origin, samples.span)


def polished(search: Search, listed: ndarray, periodogram: ndarray) -> Found:
    """Of a finished search."""
    fit = search.fit
    table = Table(*(column[listed] for column in _table(search, fit)))
    return _found(search, fit, table, max(fit.freedom, 1), periodogram)


def unpolished(search: Search, x: ndarray, kept: ndarray, periodogram: ndarray) -> Found:
    """Of a method's coefficients ``[2, D]`` at the places ``kept`` of the grid.

    They may outnumber the samples, so the errors and false alarms take them one at a time.
    """
    samples, noise, (a, b) = search.samples, search.fit.noise, x[:, kept]
    frequencies, sizes = search.band.grid[kept], np.hypot(a, b)
    chunks = [slice(first, first + _CHUNK) for first in range(0, len(kept), _CHUNK)]
    rest = samples.y - sum(np.tensordot(x[:, kept[part]], samples.waves(frequencies[part]), 2) for part in chunks)
    fit = Fit(search.fit.lines, noise, rest)
    fit.freedom = freedom = max(fit.freedom - 2 * len(kept), 1)
    rises, squares, moments = np.zeros((3, len(kept)))
    for part in chunks:
        plain = samples.waves(frequencies[part])
        waves = noise.whiten(plain)
        lines = a[part, None] * waves[0] + b[part, None] * waves[1]
        rises[part], squares[part] = (lines * (lines + 2 * fit.residual)).sum(1), np.square(waves).sum((0, 2))
        moments[part] = np.square(noise.whiten(plain * np.tile(samples.elapsed, samples.parts))).sum((0, 2))
    spread = math.sqrt(2 * fit.residual @ fit.residual / freedom)
    errors = spread / (2 * math.pi * sizes * np.sqrt(moments)), spread / np.sqrt(squares)
    false_alarm = chance(log_matches(-np.log1p(rises.clip(0) / fit.squares), freedom + 2, search.judge.width))
    table = Table(frequencies, sizes, np.arctan2(-b, a), *errors, errors[1] / sizes, false_alarm)
    if len(fit.lines):
        table = Table(*map(np.append, _table(search, fit), table))
    return _found(search, fit, table, freedom, periodogram)
