"""What the search of FastSBL() gains and costs, beside the paper's algorithm, FastSBL(BesselK(0, 0))."""

import torch
from _problems import clock, duration, print_table, threads

import torchsparse_bayes as tsb

CASES = [(20, 10), (20, 20), (20, 30), (25, 20), (25, 30), (35, 30), (None, 30)]  # non-zeros, and the SNR in dB


def row(name: str, A: torch.Tensor, x: torch.Tensor, snr_db: float, generator: torch.Generator) -> list[str]:
    clean = x @ A.T
    noise = torch.randn(clean.shape, generator=generator, dtype=A.dtype)
    y, fits, times = clean + noise * (clean.square().mean() * 10 ** (-snr_db / 10)).sqrt(), [], []
    for solver in (tsb.FastSBL(tsb.priors.BesselK(0, 0)), tsb.FastSBL()):
        solver(y[0], A)
        begin = clock()
        solver(y, A)
        times.append(duration((clock() - begin) / len(y)))
        fits.append(solver.solve(y, A))
    searched = (fits[1].total_iter > fits[0].total_iter).double().mean()
    return [
        f"{name}, {snr_db} dB",
        *(f"{tsb.metrics.nmse_db(fit.x, x):.1f}" for fit in fits),
        f"{searched:.0%}",
        *times,
    ]


def main(count: int = 200) -> None:
    generator, rows = torch.Generator().manual_seed(0), []
    draw = {"generator": generator, "dtype": torch.float64}
    for k, snr_db in CASES:
        A, x, ranks = (
            torch.randn(100, 256, **draw),
            torch.randn(count, 256, **draw),
            torch.rand(count, 256, **draw).argsort(),
        )
        x = x.sgn() / (ranks + 1) if k is None else x * (ranks < k)
        rows.append(row(f"{k} non-zeros" if k else "the j-th largest is 1/j", A, x, snr_db, generator))
    A, x = torch.randn(250, 500, **draw), torch.randn(40, 500, **draw) * (torch.rand(40, 500, **draw) < 0.1)
    rows.append(row("250 x 500, a tenth non-zero", A, x, 40, generator))
    header = ["problem", "the paper's", "`FastSBL()`", "searched", "time, the paper's", "time, `FastSBL()`"]
    print_table(f"NMSE in dB and time for each of {count} problems of 100 x 256", header, rows)


if __name__ == "__main__":
    with threads(1):
        main()
