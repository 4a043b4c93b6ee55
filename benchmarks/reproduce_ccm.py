"""The CCM paper's Tables 1 and 2 and Figure 2, and CCM's accuracy on the 250 x 500 benchmark."""

import warnings
from pathlib import Path

import torch
from _problems import matrix, print_table, signals, toeplitz_rows
from matplotlib.figure import Figure
from torch import Tensor

import torchsparse_bayes as tsb
from torchsparse_bayes import penalties, priors

DOUBLE = torch.float64


def table_1(generator: torch.Generator) -> None:
    prior = priors.BernoulliUniform(0.2, 3, 6)
    x = prior.sample((1000, 1000), generator=generator, dtype=DOUBLE)
    t = x + torch.randn(x.shape, generator=generator, dtype=DOUBLE)
    estimates = {
        "hard": (22.06, penalties.Hard(2.27).prox(t)),
        "soft": (23.30, penalties.L1(0.90).prox(t)),
        # The paper's gamma = 1 is not a valid SCAD; its printed cases then give this rule, which jumps.
        "SCAD": (20.99, torch.where(t.abs() <= 2 * 1.46, penalties.L1(1.46).prox(t), t)),
        "MCP": (21.08, penalties.MCP(1.72, 1.94).prox(t)),
        "MMSE": (19.82, torch.cat([prior.posterior(part, 1.0)[0] for part in t.split(20)])),
    }
    rows = []
    for name, (paper, estimate) in estimates.items():
        error = (estimate - x).norm(dim=-1)
        rows.append(
            [name, f"{paper:.2f}", f"{error.mean():.2f} ({error.std():.2f})", f"{error.square().mean() / 1e3:.3f}"]
        )
    print_table("Table 1: l2 error over 1000 samples", ["rule", "paper", "ours (sd)", "risk per sample"], rows)


def table_2(generator: torch.Generator, trials: int = 200) -> None:
    A = torch.stack([toeplitz_rows(100, 200, 0.3, generator) for _ in range(trials)])
    support = torch.rand(trials, 200, generator=generator).argsort() < 20
    x = priors.BernoulliUniform(1.0, 3, 6).sample((trials, 200), generator=generator, dtype=DOUBLE) * support
    y = tsb.operators.Dense(A)(x) + 0.3 * torch.randn(trials, 100, generator=generator, dtype=DOUBLE)
    lasso, ccm = tsb.Lasso(0.3)(y, A), tsb.CCM(priors.BernoulliUniform(0.1, 3, 6), noise_std=0.3)
    estimates = {
        "oracle": ("5.44, 1.50, 0", tsb.SupportOracle()(y, A, support=support)),
        "lasso": ("25.40, 4.66, 35.88", lasso),
        "SCAD": ("5.74, 1.60, 0.36", tsb.LLA(penalties.SCAD(0.75))(y, A)),
        "MCP": ("5.46, 1.51, 0", tsb.LLA(penalties.MCP(1.05))(y, A)),
        "CCM from the lasso": ("4.71, 1.31, 0", ccm(y, A, x0=lasso)),
        "CCM, default start": ("", ccm(y, A)),
    }
    rows = []
    for name, (paper, estimate) in estimates.items():
        found = estimate.abs() > 1e-6
        figures = [(estimate - x).norm(p=p, dim=-1).mean() for p in (1, 2)] + [(found & ~support).sum() / trials]
        rows.append([name, paper, ", ".join(f"{v:.2f}" for v in figures), f"{(~found & support).sum() / trials:.2f}"])
    print_table(
        "Table 2: l1 error, l2 error, false positives", ["method", "paper", "ours", "our false negatives"], rows
    )


def mixture_errors(m: int, n: int, shared: bool, logs: Tensor, generator: torch.Generator) -> dict[str, Tensor]:
    """The mean l2 error of 50 trials at each log noise variance; x is iid, or all of it from one component."""
    means = torch.tensor([-1, -0.5, 0, 1, 3], dtype=DOUBLE)
    prior = priors.GaussianMixture(torch.ones(5), means, torch.ones(5))
    A = torch.stack([toeplitz_rows(m, n, 0.3, generator) for _ in range(50)])
    x = means[torch.randint(5, (50, 1 if shared else n), generator=generator)]
    x = x + torch.randn(50, n, generator=generator, dtype=DOUBLE)
    noise_std = (logs / 2).exp()[:, None, None]
    y = tsb.operators.Dense(A)(x) + noise_std * torch.randn(len(logs), 50, m, generator=generator, dtype=DOUBLE)
    # The paper's formula: each component's Gaussian estimate, weighted by its evidence.
    covariance = A @ A.mT + noise_std[..., None].square() * torch.eye(m)
    misses = y[..., None] - A.sum(-1, keepdim=True) * means
    solved = torch.linalg.solve(covariance, misses)
    weights = (-(misses * solved).sum(-2, keepdim=True) / 2).softmax(-1)
    estimates = {
        "LMMSE": tsb.LMMSE(prior, noise_std=noise_std)(y, A),
        "CCM": tsb.CCM(prior, noise_std=noise_std, start="lmmse", max_iter=300)(y, A),
        "the paper's MMSE formula": (weights * (means + A.mT @ solved)).sum(-1),
    }
    return {name: (estimate - x).norm(dim=-1).mean(-1) for name, estimate in estimates.items()}


def figure_2(generator: torch.Generator, path: Path) -> None:
    logs, figure, rows = torch.arange(-5, 2, dtype=DOUBLE), Figure(figsize=(12, 4), layout="constrained"), []
    settings = {"100 x 200, iid": (100, 200, False), "100 x 200, one component": (100, 200, True)}
    for axes, (title, setting) in zip(
        figure.subplots(1, 3), (settings | {"200 x 100, iid": (200, 100, False)}).items(), strict=True
    ):
        axes.axhspan(0, 14, color="0.93", label="the range of the paper's axis")
        with warnings.catch_warnings(action="ignore", category=tsb.ConvergenceWarning):  # the paper stops at 300 too
            errors = mixture_errors(*setting, logs, generator)
        for name, error in errors.items():
            axes.plot(logs, error, marker="o", label=name)
        axes.set(title=title, xlabel="log noise variance", ylabel="mean l2 error", ylim=(0, 23))
        rows.append([title, *(", ".join(f"{v:.1f}" for v in error[::3]) for error in errors.values())])
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print_table(f"Figure 2 ({path}): l2 error at log variance -5, -2, 1", ["setting", *errors], rows)


def benchmark(generator: torch.Generator) -> None:
    prior, rows = priors.BernoulliGaussian(0.1), []
    for kind, snr_db in [("iid", 40), ("iid", 30), ("iid", 20), ("coherent", 40), ("condition 100", 40)]:
        A = torch.stack([matrix(kind, generator) for _ in range(10)]).float()
        y, x, noise_std = signals(A, 40, snr_db, generator)
        solvers = {
            "lasso": tsb.Lasso(noise_std / (1 if kind == "iid" else 2)),
            "VAMP": tsb.VAMP(prior, noise_std=noise_std),
            "CCM, prior and noise given": tsb.CCM(prior, noise_std=noise_std),
            "CCM, neither": tsb.CCM(),
        }
        estimates = {"oracle": tsb.SupportOracle(ridge=noise_std**2)(y, A[:, None], support=x != 0)}
        estimates |= {name: torch.stack(list(map(solver, y, A))) for name, solver in solvers.items()}
        rows.append([f"{kind}, {snr_db} dB", *(f"{tsb.metrics.nmse_db(v, x):.1f}" for v in estimates.values())])
    print_table("NMSE in dB: 250 x 500, 10 matrices of 40 signals, float32", ["matrix, SNR", *estimates], rows)


if __name__ == "__main__":
    table_1(torch.Generator().manual_seed(0))
    table_2(torch.Generator().manual_seed(0))
    figure_2(torch.Generator().manual_seed(0), Path("runs/reproduce/ccm_figure_2.png"))
    benchmark(torch.Generator().manual_seed(0))
