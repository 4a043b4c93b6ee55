"""A colour photograph, shaken and noisy. Its edges do not wrap, so the scene is a little larger than the picture."""

from pathlib import Path

import skimage
import torch

import torchsparse_bayes as tsb

NOISE, SHAKE = 0.01, 11


def main(folder: Path = Path("runs/examples"), small: bool = False) -> None:
    side = 40 if small else 192
    scene = torch.from_numpy(skimage.data.coffee()[::2, ::2][:side, 50 : 50 + side].copy()) / 255
    x = scene.movedim(-1, 0).flatten(1)  # the channels are a batch
    A = tsb.operators.Convolution(torch.eye(SHAKE) / SHAKE, (side, side), mode="valid")
    y = A(x) + NOISE * torch.randn(3, A.shape[0], generator=torch.Generator().manual_seed(0))

    def framed(signal: torch.Tensor) -> torch.Tensor:
        edge = SHAKE // 2
        return signal.view(3, side, side)[:, edge:-edge, edge:-edge].movedim(0, -1)

    truth = framed(x)
    found = {
        "photograph": y.T.reshape(truth.shape),
        "TV": framed(tsb.TotalVariation(0.002, tol=0.01)(y, A)),
        "PatchSBL, told nothing": framed(tsb.PatchSBL()(y, A)),
    }
    shown = {f"{name}: {tsb.metrics.psnr_db(picture, truth):.1f} dB": picture for name, picture in found.items()}
    print(*shown, sep="\n")
    folder.mkdir(parents=True, exist_ok=True)
    pictures = {name: picture.clamp(0, 1) for name, picture in {"truth": truth, **shown}.items()}
    tsb.plot.images(pictures).savefig(folder / "deblur_photograph.png")


if __name__ == "__main__":
    main()
