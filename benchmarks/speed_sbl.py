"""256 problems of 100 x 256 with 20 non-zeros at 30 dB: FastSBL beside fastrvm, cross-validated OMP and ARD."""

from typing import Any

import numpy as np
import torch
from _problems import device_option, duration, headline, race, threads
from fastrvm._sparsebayes_bindings import Likelihood, SparseBayes
from reproduce_sbl import draw
from sklearn.linear_model import ARDRegression, OrthogonalMatchingPursuitCV

import torchsparse_bayes as tsb


def fastrvm(y: np.ndarray, A: np.ndarray, noise_std: float) -> tuple[np.ndarray, np.ndarray]:
    """The peer's coefficients and their prior variances."""
    x, variances = np.zeros((2, len(y), A.shape[-1]))
    for i, matrix in enumerate(np.broadcast_to(A, (len(y), *A.shape[-2:]))):
        fit = SparseBayes(Likelihood.Gaussian, 10_000, False, False, False, True, True, noise_std)
        fit = fit.inference(matrix, y[i])
        index = np.ravel(fit["relevant_idx"])
        x[i, index] = np.ravel(fit["mean"])
        # Its own `alpha` does not give its mean when columns are not of unit norm, so read the variances off the mean.
        variances[i, index] = noise_std**2 * x[i, index] / ((y[i] - matrix @ x[i]) @ matrix[:, index])
    return x, variances


def log_evidence(y: np.ndarray, A: np.ndarray, variances: np.ndarray, noise_std: float) -> np.ndarray:
    C = (A * variances[:, None]) @ A.swapaxes(-1, -2) + noise_std**2 * np.eye(y.shape[-1])
    return -(np.linalg.slogdet(2 * np.pi * C)[1] + (y * np.linalg.solve(C, y[..., None])[..., 0]).sum(-1)) / 2


def compare(shared: bool, device: torch.device) -> None:
    y, A, x, noise_std = draw(256, 30, torch.Generator().manual_seed(0), shared=shared)
    ours, y, A = (y.to(device), A.to(device)), y.numpy(), A.numpy()

    def described(results: dict[str, tuple[float, Any]]) -> tuple[float, str]:
        (first, _), (second, _) = results.values()
        errors = {name: tsb.metrics.nmse_db(answer, x) for name, (_, answer) in results.items()}
        return second / first, "; ".join(f"{n} {duration(results[n][0] / 256)}, {e:.1f} dB" for n, e in errors.items())

    rvm = tsb.FastSBL(tsb.priors.BesselK(1, 0), noise_std=noise_std)
    ratio, detail = described(
        race({"ours": lambda: rvm(*ours).cpu(), "fastrvm": lambda: fastrvm(y, A, noise_std)[0]}, 3)
    )
    gap = rvm.solve(y, A).log_evidence.numpy() - log_evidence(y, A, fastrvm(y, A, noise_std)[1], noise_std)
    detail += f"; our log evidence less its {gap.mean():.2f} ± {gap.std() / 16:.2f}"
    headline(f"Fast-RVM beside fastrvm, {'one matrix' if shared else 'a matrix each'}", ratio, detail)
    if not shared:
        return
    blind = race({"ours": lambda: tsb.FastSBL()(*ours).cpu()}, 3)
    models = {"cross-validated OMP": OrthogonalMatchingPursuitCV(max_iter=40), "ARDRegression": ARDRegression()}
    peers = {"fastrvm": lambda: fastrvm(y, A, noise_std)[0]}
    for name, model in models.items():
        model.set_params(fit_intercept=False)
        peers[name] = lambda model=model: np.stack([model.fit(A, row).coef_ for row in y])
    for name, result in race(peers, 1, warm_up=False).items():  # they are slow, so each is timed once
        headline(f"`FastSBL()` beside {name}", *described(blind | {name: result}))


if __name__ == "__main__":
    device = device_option(__doc__)
    with threads(1):
        compare(True, device)
        compare(False, device)
