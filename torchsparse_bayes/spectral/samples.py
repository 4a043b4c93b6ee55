"""One series as the search sees it: in NumPy and float64, sorted, and free of its units."""

import math

import numpy as np
import torch
from numpy import ndarray


def orthonormal(rows: ndarray) -> tuple[ndarray, ndarray]:
    """Orthonormal rows with the span of these, and the matrix that makes them from these."""
    sizes = np.linalg.norm(rows, axis=1)
    sizes[sizes < 1e-9 * sizes.max()] = np.inf
    left, values, right = np.linalg.svd(rows / sizes[:, None], full_matrices=False)
    kept = values > 1e-10 * values[0]
    return right[kept], (left[:, kept] / values[kept]).T / sizes


class Samples:
    """The samples that have a time, a value and an error. A row that copies another exactly counts once.

    A complex series is a real one of two ``parts``, end to end, the second of which lags by a quarter of a cycle.

    Attributes:
        elapsed: ``[N]``, the times less their mean, which is ``origin``.
        variances: ``[N]``, the squared errors over their median.
        weights: ``[N]``, their reciprocals, of mean one.
        basis: ``[p, n]``, orthonormal rows for the offsets and the trend; n is ``parts`` times N.
        y: ``[n]``, what the basis leaves of the values, over ``scale``.
        rounding: The level of y below which no line is sought.
    """

    def __init__(
        self, name: str, times: ndarray, values: ndarray, dy: ndarray, labels: ndarray, degree: int, eps: float
    ) -> None:
        self.parts = 1 + np.iscomplexobj(values)
        table = np.stack([times, values.real, values.imag, dy, labels])
        table = table[:, ~np.isnan(table).any(0)]
        table = table[:, np.argsort(table[0], kind="stable")]
        if (np.diff(table[0]) == 0).any():
            table = table[:, np.sort(np.unique(table, axis=1, return_index=True)[1])]
        self.times, self.distinct = np.ascontiguousarray(table[0]), np.unique(table[0])
        if len(self.distinct) < degree + 5:
            raise ValueError(
                f"{name} has {len(self.distinct)} distinct times with a value; a line and a trend of degree {degree} "
                f"need at least {degree + 5}."
            )
        self.origin, self.span = float(self.times.mean()), float(self.times[-1] - self.times[0])
        self.elapsed, self.gaps = self.times - self.origin, np.diff(self.times, append=self.times[-1])
        self.usual_gap = float(np.sort(np.diff(self.distinct))[(len(self.distinct) - 2) // 2])
        self.variances = np.square(table[3] / table[3].max())
        self.variances /= np.median(self.variances)
        self.weights = 1 / self.variances / np.mean(1 / self.variances)
        self.n, self.eps = self.parts * len(self.times), eps

        names, counts = np.unique(table[4], return_counts=True)
        offsets = table[4] == names[np.argsort(-counts, kind="stable"), None]
        powers = (self.elapsed / self.span) ** np.arange(1, degree + 1)[:, None]
        basis, making = orthonormal(np.concatenate([offsets, powers]))
        self.basis = np.kron(np.eye(self.parts), basis)
        self._polynomial = making[:, [0, *range(len(names), len(names) + degree)]]
        self._standardise(table[1 : 1 + self.parts].ravel())

    def _standardise(self, raw: ndarray) -> None:
        weights = np.tile(self.weights, self.parts)
        weighted, size = self.basis * weights, np.abs(raw).max() or 1.0
        y, self._removed = raw, np.zeros(len(self.basis))
        for _ in range(2):  # twice, as a large mean leaves its rounding behind
            x = np.linalg.solve(weighted @ self.basis.T, weighted @ y)
            y, self._removed = y - x @ self.basis, self._removed + x
        scale = size * math.sqrt(np.mean(weights * np.square(y / size)))
        rounding = self.eps * np.abs(raw * np.sqrt(np.minimum(weights, 1))).max()
        self.varies = bool(scale > rounding * (4 if self.eps < 1e-10 else 1))
        self.scale = scale or 1.0
        self.y = y * self.varies / self.scale
        self.rounding = max(rounding / scale if self.varies else 1.0, 1e-6 if self.eps < 1e-10 else 1e-4)

    def waves(self, frequencies: ndarray) -> ndarray:
        """``[2, K, n]``: cosines, then sines."""
        angles = torch.from_numpy(np.multiply.outer(2 * math.pi * frequencies, self.elapsed))
        waves = np.empty((2, len(frequencies), self.n))
        first, size = torch.from_numpy(waves[..., : len(self.elapsed)]), len(self.elapsed)
        torch.cos(angles, out=first[0])  # several times faster than NumPy's
        torch.sin(angles, out=first[1])
        if self.parts == 2:
            waves[0, :, size:], waves[1, :, size:] = waves[1, :, :size], -waves[0, :, :size]
        return waves

    def trend(self, x: ndarray) -> ndarray:
        """From coefficients of the basis, those of rising powers of elapsed time over span, for the commonest label."""
        parts = (self._removed + self.scale * x).reshape(self.parts, -1) @ self._polynomial
        return parts[0] if self.parts == 1 else parts[0] + 1j * parts[1]
