"""A 256 x 256 photograph from a quarter as many measurements, matrix-free: a wavelet-tree prior against BPDN.

The prior is fitted to other photographs. BPDN's radius is tuned on this one, which favours BPDN.
"""

from pathlib import Path

import skimage
import torch
from torch import Tensor

import torchsparse_bayes as tsb

NOISE = 0.005


class Signs(tsb.operators.Operator):
    """Random sign flips, which spread every wavelet over all the frequencies."""

    def __init__(self, n: int, generator: torch.Generator) -> None:
        super().__init__()
        self.register_buffer("signs", torch.randn(n, generator=generator).sign())
        self.shape = (n, n)

    def forward(self, x: Tensor) -> Tensor:
        return self.signs * x

    adjoint = forward


def photograph(name: str, side: int) -> Tensor:
    """A grey square with values from 0 to 1, flattened."""
    image = getattr(skimage.data, name)()
    image = skimage.color.rgb2gray(image) if image.ndim == 3 else image / 255
    size = min(image.shape)
    return torch.from_numpy(skimage.transform.resize(image[:size, :size], (side, side))).float().flatten()


def fit_prior(coefficients: Tensor, wavelet: tsb.operators.Wavelet) -> tuple[list, tsb.states.Tree]:
    """Two deviations and a transition matrix per scale, by rounds of EM that take parent and child as independent."""
    scales, parents, power = wavelet.scales(), wavelet.parents(), coefficients.square().unsqueeze(-1)

    def by_scale(values: Tensor) -> Tensor:
        totals = values.sum(0)
        return totals.new_zeros(wavelet.levels + 1, *totals.shape[1:]).index_add(0, scales, totals)[scales]

    variances = by_scale(power) / by_scale(torch.ones_like(power)) * torch.tensor([0.1, 3.0])
    transition = torch.ones(2, 2)
    for _ in range(8):
        tree = tsb.states.Tree(parents, transition, [0.0, 1.0])
        weights = tree.soft((power / variances + variances.log()) / 2) + 1e-6
        variances = by_scale(weights * power) / by_scale(weights)
        transition = by_scale(weights[:, parents].unsqueeze(-1) * weights.unsqueeze(-2))
    return [tsb.priors.Gaussian(0.0, std) for std in variances.sqrt().T], tree


def main(folder: Path = Path("runs/examples"), small: bool = False) -> None:
    side, generator = 16 if small else 256, torch.Generator().manual_seed(0)
    n, image = side**2, photograph("camera", side)
    wavelet = tsb.operators.Wavelet((side, side), "sym4", levels=2 if small else 5)
    rows = torch.randperm(n, generator=generator)[: n // 4]
    camera = tsb.operators.SubsampledDCT(n, rows) @ Signs(n, generator)
    y, A = camera(image) + NOISE * torch.randn(n // 4, generator=generator), camera @ wavelet

    others = torch.stack([photograph(name, side) for name in ("astronaut", "coffee", "chelsea", "rocket", "coins")])
    components, tree = fit_prior(wavelet.adjoint(others), wavelet)

    def psnr(x: Tensor) -> Tensor:
        return -10 * (wavelet(x) - image).square().mean(-1).log10()

    def tuned(weights: Tensor | float) -> Tensor:
        radii = NOISE * len(y) ** 0.5 * torch.tensor([[0.5], [2.0], [5.0]])
        estimates = tsb.BPDN(radii, tsb.penalties.L1(weights), tol=3e-3)(y, A)
        print("BPDN by radius:", ", ".join(f"{value:.2f}" for value in psnr(estimates)), flush=True)
        return estimates[psnr(estimates).argmax()]

    estimates = {
        "MAPMM, wavelet tree": tsb.MAPMM(components, tree, noise_std=NOISE)(y, A),
        "BPDN": tuned(1.0),
        "BPDN, weighted by scale": tuned(components[1].std ** -0.5),
    }
    pictures = {f"{name}: {psnr(x):.2f} dB": wavelet(x).view(side, side) for name, x in estimates.items()}
    print(*pictures, sep="\n")
    folder.mkdir(parents=True, exist_ok=True)
    tsb.plot.images({"original": image.view(side, side), **pictures}).savefig(folder / "wavelet_tree.png")


if __name__ == "__main__":
    main()
