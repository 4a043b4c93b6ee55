"""The recursions and the fit of the noise, against its dense covariance."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from tests.spectral.test_estimate import samples_of
from torchsparse_bayes.spectral.noise import Noise, whitened

RNG = np.random.default_rng(0)
T, DY, LOGS = np.sort(RNG.uniform(0, 50, 90)).round(1), RNG.uniform(0.3, 2, 90), (-0.5, 1.0, -2.5)


def covariance(logs):
    jitter, ratio, time = np.exp(logs)
    return np.diag(DY**2 / np.median(DY**2) + jitter) + ratio * np.exp(-np.abs(T[:, None] - T) / time / np.ptp(T))


Y = np.linalg.cholesky(covariance(LOGS)) @ RNG.standard_normal(90)


def test_the_kernel_and_torch_apply_the_inverse_cholesky_factor(monkeypatch):
    monkeypatch.setattr("torchsparse_bayes.spectral.noise._has_kernel", lambda values: False)
    noise, expected = Noise(samples_of(T, Y, DY), LOGS), np.linalg.inv(np.linalg.cholesky(covariance(LOGS)))
    for transposed, rows in ((False, expected.T), (True, expected)):
        assert np.allclose(noise.whiten(np.eye(90), transposed), rows, atol=1e-10)
        assert np.allclose(
            whitened(torch.eye(90).double(), torch.tensor(noise.gains), True, transposed), rows, 0, 1e-10
        )


def test_the_fit_reaches_the_least_restricted_likelihood():
    samples = samples_of(T, Y, DY, degree=1)

    def dense(logs):
        inverse, B, y = np.linalg.inv(covariance(logs)), samples.basis, samples.y
        gram, pull = B @ inverse @ B.T, B @ inverse @ y
        squares = y @ inverse @ y - pull @ np.linalg.solve(gram, pull)
        return 88 * np.log(squares) - np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(gram)[1] + 4

    noise, misfit = Noise(samples).refitted(samples.y, "auto")
    assert noise.is_red
    assert misfit == pytest.approx(dense(noise.logs), abs=1e-6)
    assert misfit < minimize(dense, LOGS, bounds=[(-8, 8), (-8, 12), (-6, 0)]).fun + 0.05
    assert not Noise(samples).refitted(samples.y, "white")[0].is_red
