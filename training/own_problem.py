"""Copy this file to train a net on your own operator and signals. Here: spike trains seen through a blur."""

import sys

import lightning
import torch

import torchsparse_bayes as tsb


def main(steps: int = 200) -> None:
    torch.manual_seed(0)
    A = tsb.operators.Convolution(torch.tensor([0.2, 0.6, 1.0, 0.6, 0.2]), 128)  # a matrix works too
    x = tsb.priors.BernoulliGaussian(0.05).sample((5000, 128))  # your signals, one per row
    data = tsb.lightning.ArrayData(x, A, noise_std=0.02, held_out=0.02)

    solver = tsb.CCM(tsb.priors.BernoulliGaussian(0.2), noise_std=0.02, tol=1e-4, max_iter=300)
    net = solver.unroll(10, learn=("threshold", "step", "prior"))
    trainer = lightning.Trainer(max_steps=steps, default_root_dir="runs")
    trainer.fit(tsb.lightning.UnrolledModule(net, A), data)

    rivals = tsb.lightning.baselines(data, solver, net.n_layers)  # tuned on the validation set
    report = tsb.lightning.compare({**rivals, "untrained": solver.unroll(10), "trained": net}, data)
    print(report)
    report.save(trainer.log_dir)
    tsb.save(net, f"{trainer.log_dir}/net.safetensors")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
