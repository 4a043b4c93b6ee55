"""The search for the lines of one series. Every method's lines pass through it, and through the same test."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .band import Band
from .fit import Fit, Lines
from .noise import Noise
from .samples import Samples
from .scan import Scanner
from .significance import Judge

MOST_LINES = 100
_DEBT = 8.0  # the summed odds of doubtful lines at which the search gives up
_PATIENCE = 5  # lines in a row that may merge into others
_ROUGH, _FINE = 0.05, 1e-6  # falls in the misfit that end a refinement: while searching, and at the end
_AS_WELL = 12.0  # the misfit within which an alias fits as well as a line
_REPEATS = 2  # cycles that a line needs, in red noise, to bring its multiples
_RECONSIDERED = 8  # the strongest lines, which are compared with their aliases


class Rules(NamedTuple):
    """The arguments of ``estimate`` that define the model and the test. ``limit`` counts found lines."""

    known: ndarray
    harmonics: int
    noise: str
    false_alarm: float
    limit: int


class Search:
    """``fit`` is the best model so far. ``report`` is told how many lines each trial has."""

    def __init__(self, samples: Samples, band: Band, rules: Rules, report: Callable[[int], None]) -> None:
        self.samples, self.rules, self.report = samples, rules, report
        self._use(band)
        self.fit = Fit(Lines.known(rules.known), Noise(samples))
        self._reserve = max(self.fit.freedom / 4, 1)  # the freedom that no line may take

    def _use(self, band: Band) -> None:
        self.band, self.judge = band, Judge(self.samples, band, self.rules.false_alarm, self.rules.harmonics)
        self.scanner = Scanner(self.samples, band, self.judge.toll)

    def first_pass(self) -> None:
        """Fit the noise, and add lines one at a time."""
        if self.samples.varies:
            # A line beyond the range would not be missed, but listed as its alias.
            if (widest := self.band.widest()) is not self.band and self.scanner.has_rhythm:
                self._use(widest)
            self.fit = self._settled(self.fit, renew=True)
            self.fit = self._pruned(self._grown(self.fit, 0.0) or self.fit)

    @property
    def is_open(self) -> bool:
        """Whether more lines may be added."""
        return self.samples.varies and self._has_room(self.fit, 0.0)

    def outside(self) -> Lines:
        """The known lines, and those found outside the band: what a method on the grid cannot see."""
        lines = self.fit.lines
        return lines.without(
            np.flatnonzero(self.band.holds(lines.roots)[lines.family] & (lines.family >= lines.n_known))
        )

    def restart(self, sizes: ndarray, afresh: bool) -> None:
        """Go on from a method's amplitudes on the grid, and keep the outcome if it beats the model so far.

        They stand for all the lines in the band if ``afresh``, and else for those that the model lacks.
        """
        lines = self.outside() if afresh else self.fit.lines
        freedom = self.fit.freedom + 3 * (len(self.fit.lines) - len(lines))
        count = min(
            freedom // (4 if afresh else 6), int(freedom - self._reserve) // 3, max(self.rules.limit, MOST_LINES)
        )
        starts = self._clusters(sizes, lines.frequencies)[: max(count, 0)]
        if not len(starts):
            return
        trial = self._pruned(self._merged(Fit(lines.plus(starts), self.fit.noise), steps=3), settled=False)
        if not afresh and len(trial.lines) <= len(lines) and trial.misfit > self.fit.misfit - 1:
            return
        grown = self._grown(trial, 0.0 if afresh else self.judge.debt(0.0, trial, self.fit))
        if grown is not None and self.judge.odds(grown := self._pruned(grown), self.fit) < 0:
            self.fit = grown

    def finish(self) -> ndarray:
        """Settle the model, and return which of its lines are to be listed."""
        band, fit = self.band, self.fit
        if len(fit.lines.free):
            fit = self._completed(self._unaliased(fit))
            fit = self._pruned(self._merged(self._pruned(fit), _FINE))
            # A line that may as well be on a limit of the user's is put there.
            errors, free = np.zeros(len(fit.lines.roots)), fit.lines.free
            errors[fit.lines.family] = fit.errors()[0] / fit.lines.multiple
            slack, allowed = np.clip(3 * errors[fit.lines.n_known :], band.apart / 5, band.apart), band.allowed(free)
            if (near := (allowed != free) & (np.abs(allowed - free) < slack)).any():
                fit = Fit(fit.lines.moved(np.where(near, allowed, free)), fit.noise)
        while len(found := self._found(fit)) > self.rules.limit:
            weakest = found[np.argsort(fit.amplitudes[found])[: len(found) - self.rules.limit]]
            fit = Fit(fit.lines.without(weakest), fit.noise)
        self.fit = fit
        return np.concatenate([np.arange(fit.lines.n_known), found])

    def doubt(self, frequency: float, rest: Lines) -> float:
        """The rate of the times' bursts, if a slow alias fits as well as this line does beside ``rest``; else zero."""
        rate = self.scanner.burst_rate
        if not 0 < rate < 2 * abs(frequency):
            return 0.0
        fit = Fit(rest, self.fit.noise)
        slow = self.scanner.best(fit, wide=False, below=rate / 2)
        if slow is None:
            return 0.0
        own, other = self.scanner.scores(fit, np.array([frequency, slow]))
        return rate if other > max(own - _AS_WELL, own / 2) else 0.0

    def _found(self, fit: Fit) -> ndarray:
        """The lines that were found within the user's limits."""
        lines = fit.lines
        return np.flatnonzero(
            (self.band.allowed(lines.roots) == lines.roots)[lines.family] & (lines.family >= lines.n_known)
        )

    def _has_room(self, fit: Fit, debt: float) -> bool:
        full = len(fit.lines) - fit.lines.n_known >= self.rules.limit + MOST_LINES
        return fit.freedom - 3 >= self._reserve and not full and (debt > 0 or len(self._found(fit)) < self.rules.limit)

    def _merged(self, fit: Fit, tol: float = _ROUGH, steps: int = 30) -> Fit:
        """Refine. Of two lines that meet, the stronger takes the place of both."""
        while True:
            fit = fit.refined(self.band, tol, steps)
            if fit.crowded(self.band) is None:
                return fit
            while (weaker := fit.crowded(self.band)) is not None:
                fit = Fit(fit.lines.without(weaker), fit.noise)

    def _settled(self, fit: Fit, renew: bool = False) -> Fit:
        """Refine the lines and refit the noise, in turn. ``renew`` says that the noise given was not fitted."""
        fit = self._merged(fit)
        for _ in range(3):
            noise, misfit = fit.noise.refitted(fit.plain_residual(), self.rules.noise)
            fall = fit.misfit - misfit
            if noise is fit.noise or not (renew or fall > 2 * _ROUGH):
                break
            fit, renew = self._merged(Fit(fit.lines, noise)), False
            if misfit - fit.misfit < 1:
                break
        return fit

    def _pruned(self, fit: Fit, settled: bool = True) -> Fit:
        """Drop the line of worst odds until all are significant. While many fail, the worse half go at once."""
        while len(fit.lines.free) or not settled:
            odds = self.judge.matches(fit)[1]
            failing = int((odds > 0).sum())
            if failing:
                fit = Fit(fit.lines.without(np.argsort(-odds)[: failing // 2 if failing > 3 else 1]), fit.noise)
                fit, settled = self._merged(fit, steps=2 if failing > 3 else 30), False
            elif settled:
                break
            else:
                fit, settled = self._settled(fit), True
        return fit

    def _grown(self, fit: Fit, debt: float) -> Fit | None:
        """Add lines, and look outside the band once more before giving up. None if the debt is never repaid."""
        best = self._walk(fit, debt)
        while best is not None and best is not fit and self.band.outer and self._has_room(best, 0.0):
            fit, place = best, self.scanner.best(best, wide=True)
            if place is not None and not self.band.holds(np.array([place]))[0]:
                best = self._walk(fit, 0.0) or fit
                if len(best.lines) <= len(fit.lines):
                    break
        return best

    def _walk(self, fit: Fit, debt: float) -> Fit | None:
        """Add lines through a run of doubtful ones, which later ones may redeem. Return the last model with no debt."""
        best, failures, wide = None if debt else fit, 0, True
        barred: list[float] = []
        while debt < _DEBT and failures < _PATIENCE and self._has_room(fit, debt):
            place = self.scanner.best(fit, wide, barred)
            if place is None:
                break
            trial = self._with_line(fit, place)
            if fit.noise.is_red and self.judge.odds(trial, fit) > 0:  # red noise may have swallowed the line
                white = Fit(fit.lines, fit.noise.white_part())
                other = self.scanner.best(white, wide, barred)
                if other is not None and abs(other - place) > self.band.apart:
                    trials = trial, self._with_line(white, other, renew=True)
                    grew = [each for each in trials if len(each.lines) > len(fit.lines)] or [trial]
                    trial = min(grew, key=self.judge.cost)
            self.report(len(trial.lines))
            odds = self.judge.odds(trial, fit)
            if len(trial.lines) <= len(fit.lines):  # it merged. Trying it again could go round in a circle.
                barred.append(place)
                if odds > -0.5:
                    failures += 1
                    continue
            fit, debt, failures = trial, self.judge.debt(debt, trial, fit), 0
            best = best if debt else fit
            wide = not debt and (self.scanner.has_aliases or not self.band.holds(fit.lines.free).all())
        return best

    def _with_line(self, fit: Fit, place: float, renew: bool = False) -> Fit:
        """The best model with one more line: alone, as a multiple of a line that is there, or with its own family."""
        lines, harmonics = fit.lines, self.rules.harmonics
        single = self._settled(Fit(lines.plus(np.array([place])), fit.noise), renew)
        if harmonics == 1 or len(single.lines) <= len(lines):
            return single
        trials, place = [single], single.lines.roots[-1]
        for multiple in range(1, min(harmonics, 4) + 1):
            root = np.array([place / multiple])
            if abs(root[0]) >= self.band.slowest and self.band.allowed(root) == root:
                family = single.lines.moved(np.append(single.lines.free[:-1], root))
                family = Lines(family.roots, family.family, np.append(lines.multiple, multiple), lines.n_known)
                trials.append(self._with_multiples(family, single, len(lines.roots)))
        best = min(trials, key=lambda trial: round(self.judge.cost(trial), 1))
        if self.band.close(np.array([place]), np.outer(lines.free, np.arange(1, harmonics + 1)).ravel()).any():
            best = min(best, self._completed(fit), key=lambda trial: self.judge.odds(trial, fit))
        return best

    def _with_multiples(self, lines: Lines, fit: Fit, family: int) -> Fit:
        """``lines``, which ``fit`` holds too, with the telling multiples of one root; or ``fit`` if there are none."""
        multiples = np.arange(1, self.rules.harmonics + 1)
        places = multiples * lines.roots[family]
        new = (np.abs(places) <= self.band.half) & ~self.band.close(places, lines.frequencies).any(1)
        multiples = multiples[new][: max(int(fit.freedom - self._reserve) // 2, 0)]
        if not len(multiples):
            return fit
        trial = self._settled(Fit(lines.joined(np.full(len(multiples), family), multiples), fit.noise))
        while len(trial.lines) > len(lines) and len(trial.lines.roots) == len(lines.roots):
            members = np.flatnonzero(trial.lines.family == family)
            falls = trial.freedom * np.log1p(trial.rises()[members] / trial.squares)
            if falls.min() > self.judge.fee:
                # Any drift is a sum of the multiples of a wave that hardly repeats.
                trial, repeats = self._settled(trial), abs(lines.roots[family]) * self.samples.span >= _REPEATS
                return trial if repeats or not trial.noise.is_red else fit
            trial = self._merged(Fit(trial.lines.without(members[falls.argmin()]), trial.noise))
        return fit

    def _completed(self, fit: Fit) -> Fit:
        """Give each family the multiples that lines found after it were hiding."""
        for family in range(fit.lines.n_known, len(fit.lines.roots) if self.rules.harmonics > 1 else 0):
            if family in fit.lines.family[self._found(fit)]:
                fit = min(fit, self._with_multiples(fit.lines, fit, family), key=self.judge.cost)
        return fit

    def _unaliased(self, fit: Fit) -> Fit:
        """Choose again among each line's aliases, now that the other lines no longer blur them."""
        if len(fit.lines) - fit.lines.n_known < 2 or not self.scanner.has_aliases:
            return fit
        for frequency in fit.lines.frequencies[np.argsort(-fit.amplitudes)[:_RECONSIDERED]]:
            index = int(np.abs(fit.lines.frequencies - frequency).argmin())
            if index >= fit.lines.n_known and (fit.lines.family == fit.lines.family[index]).sum() == 1:
                rest = Fit(fit.lines.without(index), fit.noise)
                place = self.scanner.best(rest, wide=True, barred=[frequency])
                if place is not None and self.judge.odds(trial := self._with_line(rest, place), fit) < -0.5:
                    fit = trial
        return fit

    def _clusters(self, sizes: ndarray, taken: ndarray) -> ndarray:
        """One line for each cluster of grid points, strongest first: least squares on all would be meaningless."""
        order = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), 500)]
        places = self.band.confined(self.band.grid[order], self.band.grid[order])
        return places[~np.tril(self.band.close(places, places), -1).any(1) & ~self.band.close(places, taken).any(1)]
