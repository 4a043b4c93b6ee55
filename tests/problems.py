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


def disturbed(net):
    """The net with its parameters moved at random, as training would move them."""
    for parameter in net.parameters():
        parameter.data.normal_(0, 0.2)
    return net


def shrunk(v, threshold):
    return v.sgn() * (v.abs() - threshold).relu()


def clipped(v, budget):
    """The prox of ``budget max|x|``, by bisection on the peak."""
    low, high = 0 * v.abs()[..., :1], v.abs().amax(-1, keepdim=True)
    for _ in range(60):
        peak = (low + high) / 2
        over = (v.abs() - peak).relu().sum(-1, keepdim=True) > budget
        low, high = peak.where(over, low), high.where(over, peak)
    return v - shrunk(v, peak)


def ridge_fit(y, A, ridge):
    """For a wide A."""
    return torch.linalg.solve(A @ A.mH + ridge * torch.eye(len(A), dtype=A.dtype), y.mT).mT @ A.conj()


def least_peak(y, A, lam):
    """The minimiser of ``|y - A x|^2 / 2 + lam max|x|`` for each row of y, from a cone solver."""
    import cvxpy

    x = cvxpy.Variable((len(y), A.shape[-1]), complex=y.is_complex())
    cost = cvxpy.sum_squares(y.numpy() - x @ A.numpy().T) / 2 + lam * cvxpy.sum(cvxpy.max(cvxpy.abs(x), axis=1))
    cvxpy.Problem(cvxpy.Minimize(cost)).solve(solver="CLARABEL")
    return torch.from_numpy(x.value)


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
