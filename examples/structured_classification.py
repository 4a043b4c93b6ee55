"""Tell faces from background in 25 x 25 patches of Labeled Faces in the Wild, with weights that cluster."""

from pathlib import Path

import skimage
import torch
from sklearn.linear_model import LogisticRegression

import torchsparse_bayes as tsb

N_TRAIN = 40


def main(folder: Path = Path("runs/examples"), small: bool = False) -> None:
    stride, n_splits = (4, 1) if small else (1, 10)
    patches = torch.from_numpy(skimage.data.lfw_subset())[:, ::stride, ::stride]
    shape, labels = patches.shape[1:], torch.cat([torch.ones(100), -torch.ones(100)]).double()
    generator = torch.Generator().manual_seed(0)
    train, test = torch.rand(n_splits, 200, generator=generator).argsort().split([N_TRAIN, 200 - N_TRAIN], -1)
    pixels = patches.flatten(1) - patches.flatten(1).mean(-1, keepdim=True)
    # Centring on each training set stands in for an intercept, as the classes are of equal size.
    mean, std = pixels[train].mean(1, keepdim=True), pixels[train].std((1, 2), keepdim=True)
    A, held_out = (pixels[train] - mean) / std, (pixels[test] - mean) / std

    components = [tsb.priors.PointMass(), tsb.priors.Gaussian(0.0, 0.4)]
    priors = {"lattice prior": tsb.states.Ising.lattice(shape, 0.02, 0.02), "independent": tsb.states.Bernoulli(0.48)}
    weights = {
        name: tsb.MAPMM(components, prior, loss="logistic", tol=1e-5)(labels[train], A)
        for name, prior in priors.items()
    }
    peer = LogisticRegression(l1_ratio=1, solver="liblinear", fit_intercept=False, random_state=0)
    fits = [torch.tensor(peer.fit(a, y).coef_[0]) for a, y in zip(A, labels[train], strict=True)]
    weights["l1, scikit-learn"] = torch.stack(fits)

    pictures = {"mean face": patches[:100].mean(0)}
    for name, w in weights.items():
        accuracy = ((held_out @ w.unsqueeze(-1)).squeeze(-1).sign() == labels[test]).float().mean()
        print(f"{name}: held-out accuracy {accuracy:.3f} with {(w != 0).sum(-1).float().mean():.0f} pixels")
        pictures[f"{name}: {accuracy:.1%}"] = (0.5 + w[0] / (2 * w[0].abs().max())).view(shape)
    folder.mkdir(parents=True, exist_ok=True)
    tsb.plot.images(pictures).savefig(folder / "structured_classification.png")


if __name__ == "__main__":
    main()
