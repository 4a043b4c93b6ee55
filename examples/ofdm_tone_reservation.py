"""Lower the peaks of OFDM symbols with 12 spare tones of 128, and leave the data exact."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchsparse_bayes as tsb


def main(folder: Path = Path("runs/examples"), small: bool = False) -> None:
    torch.manual_seed(0)
    tones = (torch.randperm(128) - 64) % 512  # oversampled four times
    reserved, carriers = tones[:12], tones[12:]
    # Every bin is prescribed, as data or as silence outside the band, except the reserved ones.
    A = tsb.operators.SubsampledFFT(512, ~torch.isin(torch.arange(512), reserved))
    levels = torch.tensor([-3.0, -1, 1, 3])
    qam = tsb.priors.Discrete((levels[:, None] + 1j * levels).flatten())

    def symbols(count: int) -> Tensor:
        spectrum = torch.zeros(count, 512, dtype=torch.complex64)
        spectrum[:, carriers] = qam.sample((count, len(carriers)))
        return spectrum[:, A.indices]

    def transmit(solver: torch.nn.Module, y: Tensor, share: float) -> Tensor:
        x = solver(y, A, lam=share * A.adjoint(y).abs().sum(-1, keepdim=True))
        return x + A.adjoint(y - A(x))  # restore the data exactly

    net = tsb.FITRA(1.0).unroll(10)
    optimizer = torch.optim.Adam(net.parameters(), lr=0.05)
    for _ in range(2 if small else 300):
        optimizer.zero_grad()
        transmit(net, symbols(16), 0.005).abs().amax(-1).log().mean().backward()  # the peak, not the PAPR
        optimizer.step()

    y = symbols(8 if small else 300)
    with torch.no_grad():
        signals = {
            "unprocessed": A.adjoint(y),
            "FITRA, 10 steps": transmit(tsb.FITRA(1.0, tol=0, max_iter=10), y, 0.005),
            "unrolled FITRA, 10 layers": transmit(net, y, 0.005),
            "FITRA, 200 steps": transmit(tsb.FITRA(1.0, tol=0, max_iter=200), y, 0.001),
        }
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    for name, x in signals.items():
        papr = tsb.metrics.papr_db(x)
        cut = 20 * (A.adjoint(y).abs().amax(-1) / x.abs().amax(-1)).log10().mean()
        print(f"{name:26} PAPR {papr.mean():.2f} dB, peak {cut:.2f} dB lower, data off by {(A(x) - y).abs().max():.0e}")
        axes.semilogy(papr.sort().values, torch.arange(len(y), 0, -1) / len(y), label=name)
    axes.set(xlabel="PAPR (dB)", ylabel="share of symbols above it")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "ofdm_tone_reservation.png", dpi=110)


if __name__ == "__main__":
    main()
