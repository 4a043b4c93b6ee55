"""EMSBL from products alone: 4% spikes among 65,536, under a quarter of the DCT at 30 dB. Error, time and memory."""

import resource
import sys

import torch
from _problems import clock, duration, print_table, threads

import torchsparse_bayes as tsb

N = 2**16

if __name__ == "__main__":
    draw, rows = {"generator": torch.Generator().manual_seed(0)}, []
    A = tsb.operators.SubsampledDCT(N, torch.randperm(N, **draw)[: N // 4])
    x = torch.randn(N, **draw) * (torch.rand(N, **draw) < 0.04)
    y = A(x) + (A(x).square().mean() * 1e-3).sqrt() * torch.randn(N // 4, **draw)
    with threads(1):
        for name, options in {"`EMSBL()`": {}, "30 steps": {"tol": 0, "max_iter": 30}}.items():
            begin = clock()
            fit = tsb.EMSBL(**options).solve(y, A)
            seconds, status = clock() - begin, tsb.Status(int(fit.status)).name
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
                1e6 if sys.platform == "darwin" else 1e6 / 1024
            )
            error = tsb.metrics.nmse_db(fit.x, x)
            rows.append([name, f"{error:.1f}", int(fit.n_iter), status, duration(seconds), f"{peak:.0f} MB"])
    print_table("16,384 x 65,536", ["solver", "NMSE in dB", "steps", "status", "time", "peak of the process"], rows)
