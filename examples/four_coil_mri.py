"""MRI of a complex image with four coils, each of which records the same quarter of the lines of its spectrum."""

from pathlib import Path

import skimage
import torch

import torchsparse_bayes as tsb
from torchsparse_bayes.operators import Diagonal, Stack, SubsampledFFT

NOISE = 0.01


def main(folder: Path = Path("runs/examples"), small: bool = False) -> None:
    side, generator = 32 if small else 160, torch.Generator().manual_seed(0)
    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, side)] * 2)
    phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side), anti_aliasing=True)
    x = torch.polar(torch.from_numpy(phantom).float().flatten(), grid[:, 0] + grid[:, 1] ** 2)

    distances = torch.cdist(torch.tensor([[-1.0, -1.0], [-1.0, 1.0], [1.0, -1.0], [1.0, 1.0]]), grid)
    coils = torch.polar((-(distances**2) / 2).exp(), distances)
    coils = coils / coils.norm(dim=0)
    frequencies = torch.fft.fftfreq(side).abs()
    lines = (torch.rand(side, generator=generator) * (frequencies > 0.04) * (0.1 + frequencies)).argsort().argsort()
    fourier = SubsampledFFT((side, side), (lines < side // 4)[:, None].expand(side, side))
    A = Stack([fourier @ Diagonal(coil) for coil in coils])
    y = A(x) + NOISE * torch.randn(A.shape[0], dtype=x.dtype, generator=generator)

    found = {
        "zero-filled": A.adjoint(y),
        "TV": tsb.TotalVariation(0.003, real=False, tol=0.01)(y, A),
        "PatchSBL, told nothing": tsb.PatchSBL(real=False)(y, A),
    }
    shown = {f"{name}: {tsb.metrics.psnr_db(value, x):.1f} dB": value for name, value in found.items()}
    print(*shown, sep="\n")
    folder.mkdir(parents=True, exist_ok=True)
    pictures = {name: value.abs().view(side, side) for name, value in {"truth": x, **shown}.items()}
    tsb.plot.images(pictures).savefig(folder / "four_coil_mri.png")


if __name__ == "__main__":
    main()
