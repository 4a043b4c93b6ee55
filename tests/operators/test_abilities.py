"""Each ability of each operator, against the matrix that its ``forward`` gives."""

import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import Matrix, distance, seeded
from torchsparse_bayes.operators import Convolution, Dense, Masked, Sinusoids, SubsampledDCT, SubsampledFFT, Wavelet


def draw(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=seeded(1))


class Doubled(SubsampledDCT):
    def forward(self, x):
        return 2 * super().forward(x)

    def adjoint(self, r):
        return 2 * super().adjoint(r)


ROWS, HAAR = draw(2, 24).argsort()[:, :10], Wavelet((4, 6), "haar")
OPERATORS = {
    "own": Matrix(draw(10, 24, dtype=torch.complex128)),
    "own, tall": Matrix(draw(30, 24)),
    "dense": Dense(draw(2, 10, 24, dtype=torch.complex128)),
    "dct": SubsampledDCT((4, 6), ROWS),
    "dct with zero columns": SubsampledDCT(3, [1]),
    "fft": SubsampledFFT((4, 6), ROWS[0]),
    "mask": Masked(draw(2, 24) > 0),
    "wavelet": HAAR,
    "sinusoids": Sinusoids(draw(10), [0.1, 0.3, 0.7]),
    "dct of wavelet": SubsampledDCT((4, 6), ROWS) @ HAAR,
    "mask of wavelet": Masked(draw(24) > 0) @ HAAR,
    "wavelet of matrix": HAAR @ draw(24, 7),
    "matrix of mask": Dense(draw(7, 24)) @ Masked(torch.arange(24) % 5 != 1),
    "adjoint": SubsampledFFT(24, ROWS[0]).H,
    "subclass": Doubled(24, ROWS[0]),
    "complex blur": Convolution(draw(3, dtype=torch.complex128), 24, mode="circular"),
    **{mode: Convolution(draw(2, 3, 2), (4, 6), mode=mode) for mode in ("circular", "same", "full", "valid")},
}


@pytest.mark.parametrize("A", OPERATORS.values(), ids=OPERATORS)
def test_abilities(A):
    *batch, m, n = A.shape
    matrix = A(
        torch.eye(n).to(torch.promote_types(A.to_dense().dtype, torch.float64)).reshape(n, *[1] * len(batch), n)
    ).movedim(0, -1)
    index, r, ridge = torch.tensor([[2, 0], [1, -1]]), draw(2, m).to(matrix.dtype), torch.tensor([[0.1], [2.0]])
    system = matrix.mH @ matrix + ridge[..., None] * torch.eye(n)
    for ours, expected in [
        (A.to_dense(), matrix),
        (A.norm(), torch.linalg.matrix_norm(matrix, 2)),
        (A.column_norms(), matrix.norm(dim=-2)),
        (A.gram(), matrix.mH @ matrix),
        (A.columns([2, 0]), matrix[..., [2, 0]]),
        (A.columns(index), matrix.expand(2, m, n).take_along_dim(index[:, None] % n, -1)),
        (A.ridge_solve(r, ridge), torch.linalg.solve(system, matrix.mH @ r[..., None])[..., 0]),
    ]:
        assert ours.shape == expected.shape
        assert distance(ours, expected) < 2e-6


def test_structure_gives_exact_answers_at_the_size_of_an_image():
    shape, rows = (128, 128), torch.randperm(128**2)[:4096]
    assert (SubsampledDCT(shape, rows) @ Wavelet(shape)).norm() == 1
    A = Convolution(torch.ones(3, 3).double(), shape, mode="circular") @ Wavelet(shape)
    r = draw(128**2)
    x = A.ridge_solve(r, 1e-6)
    assert distance(A.adjoint(r - A(x)), 1e-6 * x) < 1e-6
    assert float(A.norm()) == pytest.approx(9)


def test_solvers_use_an_operators_own_abilities():
    class Scaling(tsb.operators.Operator):
        shape = (2**16, 2**16)

        def forward(self, x):
            return 2 * x

        adjoint = forward

        def column_norms(self):
            return torch.full((2**16,), 2.0)

        def ridge_solve(self, r, ridge):
            return torch.full_like(r, 7)

    y = torch.zeros(2**16).index_fill(0, torch.tensor(5), 6)
    assert tsb.OMP(1)(y, Scaling())[5] == 3
    assert (tsb.LMMSE(tsb.priors.Gaussian(), noise_std=1)(y, Scaling()) == 7).all()


def test_a_cache_follows_its_matrix():
    layer, y = tsb.ProximalGradient(tsb.penalties.L1(1.0)).bind(Dense(torch.eye(2))), torch.tensor([3.0, -3.0])
    assert layer(y).tolist() == [2, -2]
    assert torch.func.functional_call(layer, {"A.matrix": 2 * torch.eye(2)}, y).tolist() == [1.25, -1.25]
    layer.A.norm().zero_()
    assert layer(y).tolist() == [2, -2]
    layer.A.matrix.mul_(2)
    assert layer(y).tolist() == [1.25, -1.25]


def test_an_empty_batch_broadcasts_with_a_batch_of_kernels():
    A = tsb.operators.Convolution(torch.ones(2, 3), 5, mode="circular")
    assert A.ridge_solve(torch.ones(0, 1, 5), 0.5).shape == (0, 2, 5)
    assert tsb.operators.Convolution(torch.ones(0, 3), 5)(torch.ones(5)).shape == (0, 5)
