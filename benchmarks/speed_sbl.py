"""256 problems of 100 x 256 with 20 non-zeros at 30 dB: FastSBL beside fastrvm and scikit-learn's ARDRegression."""

import numpy as np
import torch
from _problems import device_option, print_table, race
from fastrvm._sparsebayes_bindings import Likelihood, SparseBayes
from reproduce_sbl import draw
from sklearn.linear_model import ARDRegression
from threadpoolctl import threadpool_limits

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
    ours = y.to(device), A.to(device)
    y, A = y.numpy(), A.numpy()
    rvm, ard = tsb.FastSBL(tsb.priors.BesselK(1, 0), noise_std=noise_std), ARDRegression(fit_intercept=False)
    known = race({"Fast-RVM": lambda: rvm(*ours).cpu(), "fastrvm": lambda: fastrvm(y, A, noise_std)[0]}, 2)
    # ARDRegression is slow, so it runs with one matrix only, and is timed once.
    runners = {"FastSBL()": lambda: tsb.FastSBL()(*ours).cpu()}
    runners |= {"ARDRegression": lambda: np.stack([ard.fit(A, row).coef_ for row in y])} if shared else {}
    rows = [
        [name, f"{1e3 * seconds / 256:.2f}", f"{seconds / first:.1f}", f"{tsb.metrics.nmse_db(answer, x):.1f}"]
        for results in (known, race(runners, 1))
        for first in [next(iter(results.values()))[0]]
        for name, (seconds, answer) in results.items()
    ]
    title = "One matrix" if shared else "A matrix for each problem"
    print_table(f"{title}, one thread", ["solver", "ms per problem", "time over ours", "NMSE (dB)"], rows)
    gap = rvm.solve(y, A).log_evidence.numpy() - log_evidence(y, A, fastrvm(y, A, noise_std)[1], noise_std)
    print(f"\nLog evidence, ours less fastrvm's: mean {gap.mean():.2f} (standard error {gap.std() / 16:.2f})")


if __name__ == "__main__":
    device = device_option(__doc__)
    torch.set_num_threads(1)
    with threadpool_limits(1):
        compare(True, device)
        compare(False, device)
