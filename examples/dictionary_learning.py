"""Learn a dictionary for real image patches: A is a Parameter, and the gradient passes through the lasso."""

from pathlib import Path

import skimage.data
import torch

import torchsparse_bayes as tsb


def main(folder: Path = Path("runs/examples"), small: bool = False) -> None:
    torch.manual_seed(0)
    patches = torch.from_numpy(skimage.data.camera()).div(255).unfold(0, 8, 4).unfold(1, 8, 4).reshape(-1, 64)
    patches = patches - patches.mean(-1, keepdim=True)
    train, test = patches[: len(patches) * 3 // 4], patches[len(patches) * 3 // 4 + 127 :][: 50 if small else None]
    A = torch.nn.Parameter(torch.nn.functional.normalize(torch.randn(64, 100), dim=0))
    coder, optimizer = tsb.Lasso(0.1).bind(A), torch.optim.Adam([A], lr=0.02)
    before = coder.solve(test).objective.mean().item()
    for _ in range(2 if small else 200):
        optimizer.zero_grad()
        coder.solve(train[torch.randint(len(train), (128,))]).objective.mean().backward()
        optimizer.step()
        A.data /= A.data.norm(dim=0)
    print(
        f"lasso objective on held-out patches: {before:.4f} at random, {coder.solve(test).objective.mean():.4f} learned"
    )

    atoms = A.detach().T.reshape(10, 10, 8, 8)
    atoms = torch.nn.functional.pad(0.5 + atoms / (2 * atoms.abs().amax((2, 3), keepdim=True)), (0, 1, 0, 1))
    folder.mkdir(parents=True, exist_ok=True)
    tsb.plot.images({"learned atoms": atoms.transpose(1, 2).reshape(90, 90)}).savefig(
        folder / "dictionary.png", dpi=150
    )


if __name__ == "__main__":
    main()
