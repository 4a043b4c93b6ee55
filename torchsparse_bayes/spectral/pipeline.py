"""The order of the work. Searches run a series at a time on the host; the methods run in batches, on y's device."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..base.tensors import nonzero, real_dtype
from ..core.solution import warn
from .baselines import baseline
from .batching import batches
from .dictionary import Design, Dictionary
from .fit import Fit, Lines
from .noise import Noise
from .path import Tuning
from .results import polished, unpolished
from .search import Search
from .spectrum import Found
from .tuning import gist, screened

_SCREENED_SAMPLES, _SCREENED_GRID = 1000, 4100  # beyond which the default search takes no second start
_NAMED = 5  # lines in a warning


@dataclass
class Pipeline:
    """One call's method, and what it has to warn of. ``most`` limits the unpolished lines."""

    method: str
    polish: bool
    cutoff: float | None
    most: int | None
    tuning: Tuning
    dtype: torch.dtype
    device: torch.device
    hidden: list[float] = field(default_factory=list)  # lines beyond the user's limits
    doubts: list[tuple[float, float]] = field(default_factory=list)  # lines that may be aliases, with the bursts' rate
    periods: set[float] = field(default_factory=set)  # known frequencies that look like periods
    outliers: list[int] = field(default_factory=list)  # in each finished series

    def run(self, searches: Sequence[Search], advance: Callable[[], Any]) -> list[Found]:
        """Find the lines of these series, and call ``advance`` as each is searched."""
        for search in searches:
            tones, band = search.rules.known, search.band
            self.periods.update(tones[(np.abs(tones) > 2 * band.fastest) & band.holds(1 / tones)])
            if self.polish or search.rules.noise == "red":
                search.first_pass()
            advance()
        if not self.polish:
            periodograms = self._periodograms(searches)
            return list(map(self._published, searches, self._coefficients(searches), periodograms))
        chosen = [search for search in searches if self._restarts(search)]
        for search, x in zip(chosen, self._coefficients(chosen), strict=True):
            search.restart(np.hypot(*x), afresh=self.method != "auto")
        listed = [self._finished(search) for search in searches]
        return list(map(polished, searches, listed, self._periodograms(searches)))

    def give_warnings(self) -> None:
        if self.hidden:
            names = ", ".join(f"{frequency:.6g}" for frequency in self.hidden[:_NAMED])
            names += f" and {len(self.hidden) - _NAMED} more" * (len(self.hidden) > _NAMED)
            warn(
                f"There are lines outside the band that you set, at {names}. They were fitted, so they leak "
                "nothing into it, but are neither listed nor predicted; widen the band to see them.",
                UserWarning,
            )
        for period in sorted(self.periods)[:1]:
            warn(
                f"known holds {period:.6g}, a frequency far above what these times resolve. If that is a period, pass "
                f"1 / {period:.6g}.",
                UserWarning,
            )
        for frequency, rate in self.doubts[:1]:
            warn(
                f"The times come in bursts, {1 / rate:.4g} apart, and a slow alias fits as well as the line at "
                f"{frequency:.4g}. Pass fmax={rate / 2:.4g} for the slow lines, or the band that you expect.",
                UserWarning,
            )
        if any(self.outliers):
            where = f" in {np.count_nonzero(self.outliers)} of {len(self.outliers)} series" * (len(self.outliers) > 1)
            warn(
                f"Outliers, {sum(self.outliers)} in all{where}, hold most of the squared residual, and can hide lines. "
                "If they are bad samples, find them by comparing y with predict(t), and set them to NaN.",
                UserWarning,
            )

    def _restarts(self, search: Search) -> bool:
        if self.method != "auto":
            return search.samples.varies
        small = len(search.samples.times) <= _SCREENED_SAMPLES
        return small and len(search.band.grid) < _SCREENED_GRID * search.samples.parts and search.is_open

    def _batches(
        self, designs: list[Design], values: list[ndarray], pad: bool
    ) -> Iterator[tuple[list[int], Dictionary, Tensor, Tensor]]:
        """Each batch's rows and dictionary, its values as that sees them and of variance one, and their scales."""
        for rows, dictionary in batches(designs, pad, self.device):
            y = dictionary.padded([designs[row].noise.whiten(values[row]) / designs[row].unit for row in rows])
            y = dictionary.detrend(y)
            scale = (y.square().sum(-1) / dictionary.n).sqrt().unsqueeze(-1)
            yield rows, dictionary, y * (scale > 1e-13) / nonzero(scale), nonzero(scale)

    def _periodograms(self, searches: Sequence[Search]) -> list[ndarray]:
        designs = [Design(Noise(each.samples), each.band, np.zeros(0)) for each in searches]
        found: dict[int, ndarray] = {}
        for rows, dictionary, y, scale in self._batches(designs, [each.samples.y for each in searches], pad=True):
            amplitudes = 2**0.5 * scale * torch.hypot(*_pull(dictionary, y).chunk(2, -1))
            found |= dict(zip(rows, amplitudes.cpu().numpy(), strict=True))
        return [found[row][: design.shape[1]] for row, design in enumerate(designs)]

    def _coefficients(self, searches: Sequence[Search]) -> list[ndarray]:
        """The method's cosines and sines ``[2, D]`` for each series. The default screens the search's residual."""
        designs, values = [], []
        found: dict[int, ndarray] = {}
        for search in searches:
            fixed = search.outside().frequencies if self.polish and self.method != "auto" else search.rules.known
            designs.append(Design(search.fit.noise, search.band, fixed))
            values.append(search.fit.plain_residual() if self.method == "auto" else search.samples.y)
        # The other methods, and progressive screening, count the rows or columns of their matrix.
        pad = self.method in ("auto", "gist", "periodogram") and not self.tuning.progressive
        for rows, dictionary, y, scale in self._batches(designs, values, pad):
            if self.method == "auto":
                x = screened(dictionary, y)
            elif self.method == "gist":
                units = scale * scale.new_tensor([[searches[row].samples.scale] for row in rows])
                x = gist(dictionary, y, units, real_dtype(self.dtype), self.tuning)
            else:
                x = baseline(self.method, dictionary, y, _pull(dictionary, y))
            found |= dict(zip(rows, (x * scale).unflatten(-1, (2, -1)).cpu().numpy(), strict=True))
        return [found[row][:, : design.shape[1]] for row, design in enumerate(designs)]

    def _published(self, search: Search, x: ndarray, periodogram: ndarray) -> Found:
        sizes, known = np.hypot(*x), Lines.known(search.rules.known)
        least = (0 if self.method in ("gist", "periodogram") else 0.01) * sizes.max()
        count = np.count_nonzero(sizes > (least if self.cutoff is None else self.cutoff / search.samples.scale))
        kept = np.argsort(-sizes, kind="stable")[:count][: self.most]
        if len(search.fit.lines.free):  # the first pass was only for the noise
            search.fit = Fit(known, search.fit.noise)
        for frequency in search.band.grid[kept[:1]]:
            self._check_aliases(search, frequency, known)
        return unpolished(search, x, kept, periodogram)

    def _finished(self, search: Search) -> ndarray:
        listed = search.finish()
        lines, strongest = search.fit.lines, np.argsort(-search.fit.amplitudes)
        self.outliers.append(search.fit.outliers())
        self.hidden += [lines.frequencies[k] for k in strongest if k not in listed]
        for k in strongest[strongest >= lines.n_known][:3]:
            self._check_aliases(search, lines.frequencies[k], lines.without(k))
        search.band = search.band.reaching(lines.frequencies[listed[lines.n_known :]])
        return listed

    def _check_aliases(self, search: Search, frequency: float, rest: Lines) -> None:
        unlimited = all(limit is None for limit in search.band.limits)
        if unlimited and not self.doubts and (rate := search.doubt(frequency, rest)):
            self.doubts.append((frequency, rate))


def _pull(dictionary: Dictionary, y: Tensor) -> Tensor:
    """Each pair's own fit."""
    return dictionary.standardised(y.dtype).adjoint(y) / dictionary.n.unsqueeze(-1)
