"""Small test problems."""

import torch

import torchsparse_bayes as tsb

NOISE = 0.01


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def sparse(batch=(3,), m=20, n=30, k=3, dtype=torch.float64, seed=0, noise=NOISE, matrices=()):
    """Return y, A and x: unit columns, and k non-zeros of modulus 1 to 2, which every solver should find."""
    draw = {"generator": seeded(seed)}
    wide = torch.complex128 if dtype.is_complex else torch.float64
    A = torch.randn(*matrices, m, n, dtype=wide, **draw)
    A = A / A.norm(dim=-2, keepdim=True)
    x = torch.randn(*batch, n, dtype=wide, **draw).sgn() * (1 + torch.rand(*batch, n, **draw))
    x = x * (torch.rand(*batch, n, **draw).argsort() < k)
    y = (A @ x.unsqueeze(-1)).squeeze(-1)
    y = y + noise * torch.randn(y.shape, dtype=wide, **draw)
    return y.to(dtype), A.to(dtype), x.to(dtype)


def distance(a, b):
    """The relative distance of a from b, which must not be zero."""
    assert b.norm() > 0
    return float((a - b).detach().norm() / b.detach().norm())


class Matrix(tsb.operators.Operator):
    """A user's operator, which hides its matrix from the solvers."""

    def __init__(self, matrix):
        super().__init__()
        self.register_buffer("weights", matrix)
        self.shape = tuple(matrix.shape)

    def forward(self, x):
        return x @ self.weights.T

    def adjoint(self, r):
        return r @ self.weights.conj()
