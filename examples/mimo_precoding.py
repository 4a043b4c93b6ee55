"""Serve 4 users from 32 antennas over OFDM, with a nearly constant envelope at every antenna."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchsparse_bayes as tsb

ANTENNAS, USERS, TONES = 32, 4, 64


class Constraints(tsb.operators.Operator):
    """Projects each tone of the antennas' signals onto what is prescribed there, so its norm is one."""

    shape = (ANTENNAS * TONES, ANTENNAS * TONES)

    def __init__(self, projectors: Tensor) -> None:
        super().__init__()
        self.register_buffer("projectors", projectors)

    def _project(self, spectra: Tensor) -> Tensor:
        return torch.einsum("tab,...bt->...at", self.projectors, spectra)

    def forward(self, x: Tensor) -> Tensor:
        return self._project(torch.fft.fft(x.unflatten(-1, (ANTENNAS, TONES)), norm="ortho")).flatten(-2)

    def adjoint(self, r: Tensor) -> Tensor:
        return torch.fft.ifft(self._project(r.unflatten(-1, (ANTENNAS, TONES))), norm="ortho").flatten(-2)


def main(folder: Path = Path("runs/examples"), small: bool = False) -> None:
    torch.manual_seed(0)
    channel = torch.fft.fft(torch.randn(4, USERS, ANTENNAS, dtype=torch.complex64) / 2, n=TONES, dim=0)
    used = ((torch.arange(TONES) + 26) % TONES < 52)[:, None, None]
    inverse = torch.linalg.pinv(channel)
    # A used tone fixes what the users hear; an unused one must be silent.
    A = Constraints(torch.where(used, inverse @ channel, torch.eye(ANTENNAS)))
    data = tsb.priors.Discrete([1, 1j, -1, -1j]).sample((2 if small else 20, TONES, USERS, 1)) * used
    y = (inverse @ data).squeeze(-1).mT.flatten(-2)

    signals = {"zero forcing": A.adjoint(y)}
    for steps in (20, 100):
        x = tsb.FITRA(0.01 * A.adjoint(y).abs().sum(-1, keepdim=True), tol=0, max_iter=steps)(y, A)
        signals[f"FITRA, {steps} steps"] = x + A.adjoint(y - A(x))

    figure = Figure(figsize=(7, 3.5), layout="constrained")
    axes = figure.subplots()
    for name, x in signals.items():
        antennas = x.unflatten(-1, (ANTENNAS, TONES))
        error = (channel @ torch.fft.fft(antennas, norm="ortho").mT.unsqueeze(-1) - data).abs().max()
        power = 20 * (x.norm() / y.norm()).log10()
        print(
            f"{name:17} PAPR {tsb.metrics.papr_db(antennas).mean():.2f} dB, power {power:+.1f} dB, off by {error:.0e}"
        )
        axes.plot(antennas[0, 0].abs(), label=name)
    axes.set(xlabel="sample", ylabel="envelope at one antenna", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "mimo_precoding.png", dpi=110)


if __name__ == "__main__":
    main()
