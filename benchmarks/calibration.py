"""How often 90% intervals hold the truth: both SBLs and CCM, told nothing, beside scikit-learn's regressions."""

import warnings
from collections.abc import Callable

import torch
from _problems import print_table, threads
from sklearn.linear_model import ARDRegression, BayesianRidge
from torch import Tensor

import torchsparse_bayes as tsb

TRIALS, NEW, Z = 20, 200, 1.645
# Rows, columns, non-zeros, the correlation of neighbouring columns, and the SNR in dB.
DESIGNS = {
    "tall, 200 x 50": (200, 50, 10, 0.0, 20),
    "tall and dense, 100 x 50": (100, 50, 50, 0.0, 10),
    "wide, 100 x 256": (100, 256, 20, 0.0, 20),
    "wide at 10 dB": (100, 256, 20, 0.0, 10),
    "correlated, 100 x 50": (100, 50, 10, 0.9, 20),
    "correlated and wide": (100, 256, 10, 0.9, 20),
    "pure noise, 100 x 20": (100, 20, 0, 0.0, 0),
    "pure noise, 100 x 500": (100, 500, 0, 0.0, 0),
}

Fitted = tuple[Tensor, Tensor, Tensor]  # x, its variance, and the deviation of new observations


def sbl(kind: type) -> Callable[[Tensor, Tensor, Tensor], Fitted]:
    def fitted(y: Tensor, A: Tensor, new: Tensor) -> Fitted:
        fit = kind().solve(y, A)
        return fit.x, fit.variance, fit.predict(new)[1]

    return fitted


def ccm(y: Tensor, A: Tensor, new: Tensor) -> Fitted:
    """CCM has no covariance, so its errors are added as if they were independent."""
    fit = tsb.CCM().solve(y, A)
    spread = (new.square() * fit.variance[:, None]).sum(-1) + fit.noise_std[:, None] ** 2
    return fit.x, fit.variance, spread.sqrt()


def peer(kind: type) -> Callable[[Tensor, Tensor, Tensor], Fitted]:
    def one(y: Tensor, A: Tensor, new: Tensor) -> list[Tensor]:
        fit = kind(fit_intercept=False).fit(A.numpy(), y.numpy())
        variance = 0 * fit.coef_
        variance[fit.lambda_ < fit.threshold_lambda if kind is ARDRegression else slice(None)] = fit.sigma_.diagonal()
        return [torch.from_numpy(v) for v in (fit.coef_, variance, fit.predict(new.numpy(), return_std=True)[1])]

    return lambda *given: tuple(map(torch.stack, zip(*map(one, *given), strict=True)))


def main() -> None:
    methods = {"`FastSBL()`": sbl(tsb.FastSBL), "`EMSBL()`": sbl(tsb.EMSBL), "`CCM()`": ccm}
    methods |= {f"`{kind.__name__}`": peer(kind) for kind in (BayesianRidge, ARDRegression)}
    draw, rows = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}, []
    for name, (m, n, k, correlation, snr_db) in DESIGNS.items():
        places = torch.arange(n, dtype=torch.float64)
        A = (
            torch.randn(TRIALS, m + NEW, n, **draw)
            @ torch.linalg.cholesky(correlation ** (places[:, None] - places).abs()).T
        )
        x = torch.randn(TRIALS, n, **draw) * (torch.rand(TRIALS, n, **draw).argsort() < k)
        y = (A * x[:, None]).sum(-1) + (max(k, 1) * 10 ** (-snr_db / 10)) ** 0.5 * torch.randn(TRIALS, m + NEW, **draw)
        rows.append([name])
        for method in methods.values():
            found, variance, std = method(y[:, :m], A[:, :m], A[:, m:])
            new = ((y[:, m:] - (A[:, m:] * found[:, None]).sum(-1)).abs() < Z * std).double().mean()
            own = ((found - x).abs() < Z * variance.sqrt())[x != 0].double().mean()
            rows[-1].append(f"{100 * new:.0f}" + (f", {100 * own:.0f}" if k else ""))
    title = f"Cover in % of 90% intervals over {TRIALS} problems: of new observations, and of the non-zero coefficients"
    print_table(title, ["design", *methods], rows)


if __name__ == "__main__":
    warnings.simplefilter("always", tsb.ConvergenceWarning)
    with threads(1):
        main()
