"""An unrolled PatchSBL as a layer: it fills in missing pixels, and a small CNN after it learns to mark the edges."""

from pathlib import Path

import skimage
import torch
from torch import nn

import torchsparse_bayes as tsb


class EdgeFinder(nn.Module):
    def __init__(self, net: nn.Module | None) -> None:
        super().__init__()
        self.net = net
        self.cnn = nn.Sequential(
            nn.Conv2d(1, 12, 5, padding=2, padding_mode="reflect"), nn.ReLU(), nn.Conv2d(12, 1, 3, padding=1)
        )

    def forward(self, y: torch.Tensor, A: tsb.operators.Operator) -> torch.Tensor:
        x = y if self.net is None else self.net(y, A)
        return self.cnn(4 * x.view(-1, 1, *A.signal_shape) - 2)[:, 0]


def edges(x: torch.Tensor, shape: tuple[int, ...]) -> torch.Tensor:
    return torch.stack([4 * torch.from_numpy(skimage.filters.sobel(each.numpy())) for each in x.view(-1, *shape)])


def main(folder: Path = Path("runs/examples"), small: bool = False) -> None:
    torch.manual_seed(0)
    data = tsb.lightning.ImageData(task="inpaint", crop=32, batch_size=4, n_batches=2 if small else 400)
    y, x = (part[:1] for part in data.test_set)
    truth = edges(x, data.A.signal_shape)[0]
    pictures = {"measurement": y.view(truth.shape), "true edges": truth}
    for name, net in {"CNN alone": None, "net, then CNN": tsb.PatchSBL().unroll(2 if small else 5)}.items():
        model = EdgeFinder(net)
        optimizer = torch.optim.Adam(model.parameters(), lr=0.01)  # the net's thresholds train with the CNN
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, data.n_batches)
        for measured, crops, A in data.train_dataloader():
            optimizer.zero_grad()
            nn.functional.mse_loss(model(measured, A), edges(crops, A.signal_shape)).backward()
            optimizer.step()
            schedule.step()
        with torch.no_grad():
            found = model(y, data.A)[0]
        title = f"{name}: NMSE {tsb.metrics.nmse_db(found, truth):.1f} dB"
        pictures[title] = found
        print(title)
    folder.mkdir(parents=True, exist_ok=True)
    tsb.plot.images(pictures).savefig(folder / "net_then_cnn.png")


if __name__ == "__main__":
    main()
