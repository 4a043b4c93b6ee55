import copy

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.signal
import torch

import torchsparse_bayes as tsb
from tests.problems import distance
from torchsparse_bayes.operators import Convolution, Dense, Masked, SubsampledDCT, SubsampledFFT
from torchsparse_bayes.operators.views import view_of


def randn(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


OPERATORS = {
    "dense": lambda: Dense(randn(5, 12)),
    "dense-batch": lambda: Dense(randn(3, 5, 12, dtype=torch.complex128)),
    "dct": lambda: SubsampledDCT((3, 4), [0, 5, 7]),
    "dct-batch": lambda: SubsampledDCT(12, [[0, 1], [5, 2], [11, 3]]),
    "fft": lambda: SubsampledFFT((3, 4), torch.arange(12).reshape(3, 4) % 2 == 0),
    "same": lambda: Convolution(randn(2, 3), (3, 4)),
    "full": lambda: Convolution(randn(3, 4, dtype=torch.complex128), 12, mode="full"),
    "valid": lambda: Convolution(randn(4), 12, mode="valid"),
    "circular": lambda: Convolution(randn(2, 3), (3, 4), mode="circular"),
    "masked": lambda: Masked(randn(3, 12) > 0),
    "composed": lambda: Masked(randn(3, 5) > -1) @ (randn(5, 12) @ SubsampledDCT(12).H),
}
every = pytest.mark.parametrize("name", OPERATORS)


@pytest.mark.parametrize("name", [*OPERATORS, "sinusoids", "wavelet"])
def test_arrays_are_taken_as_tensors_are(name):
    others = {
        "sinusoids": tsb.operators.Sinusoids(randn(5), randn(3).abs()),
        "wavelet": tsb.operators.Wavelet(8, "haar"),
    }
    A = others[name] if name in others else OPERATORS[name]()
    x, r = randn(3, A.shape[-1]), randn(3, A.shape[-2])
    assert torch.equal(A(x.numpy()), A(x))
    assert torch.equal(A.adjoint(r.numpy()), A.adjoint(r))


@every
def test_adjoint_matrix_and_norm(name):
    A = OPERATORS[name]()
    x, r = randn(3, A.shape[-1], dtype=torch.complex128), randn(3, A.shape[-2], dtype=torch.complex128)
    assert (A(x).conj() * r).sum().item() == pytest.approx((x.conj() * A.adjoint(r)).sum().item(), rel=1e-12)
    matrix = A.to_dense().cdouble()
    assert matrix.shape == A.shape
    assert distance((matrix @ x.unsqueeze(-1)).squeeze(-1), A(x)) < 1e-6
    assert torch.allclose(A.norm().double(), torch.linalg.matrix_norm(matrix, 2))


@every
@pytest.mark.parametrize(
    "solver", [tsb.Lasso(0.1, backend="torch", tol=1e-7), tsb.ADMM(tsb.penalties.ElasticNet(0.1, 0.1))]
)
def test_solvers_see_the_matrix(name, solver, tmp_path):
    tsb.save(OPERATORS[name](), tmp_path / "A")
    A = tsb.load(tmp_path / "A")
    y = randn(3, A.shape[-2])
    assert torch.allclose(solver.solve(y, A).objective, solver.solve(y, OPERATORS[name]().to_dense()).objective)


def test_transforms_agree_with_scipy():
    x, rows = randn(5, 6), [3, 0, 17]
    assert np.allclose(SubsampledDCT((5, 6), rows)(x.flatten()), scipy.fft.dctn(x.numpy(), norm="ortho").ravel()[rows])
    assert np.allclose(SubsampledFFT((5, 6), rows)(x.flatten()), scipy.fft.fftn(x.numpy(), norm="ortho").ravel()[rows])


@pytest.mark.parametrize("mode", ["same", "full", "valid", "circular"])
def test_convolution_agrees_with_scipy(mode):
    x, kernel = randn(6, 7), randn(3, 5 if mode == "circular" else 4)
    if mode == "circular":
        expected = scipy.ndimage.convolve(x.numpy(), kernel.numpy(), mode="wrap")
    else:
        expected = scipy.signal.convolve(x.numpy(), kernel.numpy(), mode)
    assert np.allclose(Convolution(kernel, (6, 7), mode=mode)(x.flatten()), expected.ravel())


def test_a_large_operator_estimates_its_norm_and_solves_by_conjugate_gradients():
    A = Convolution(randn(9), 600) @ SubsampledDCT(600).H
    assert 1 <= A.norm() / torch.linalg.matrix_norm(A.to_dense(), 2) <= 1.021
    solver, y = tsb.LMMSE(tsb.priors.Gaussian(0, randn(600).abs() + 0.1), noise_std=0.5), randn(2, 600)
    assert distance(solver(y, A), solver(y, A.to_dense())) < 1e-10


def test_dense_copies_a_constant_and_drops_its_cache_when_it_changes():
    matrix = torch.eye(3)
    A = Dense(matrix)
    product = A @ Masked([True] * 3)
    matrix *= 5
    assert (A.norm(), product.norm()) == (1, 1)
    assert view_of(A).norm() is view_of(A).norm()
    A.load_state_dict({"matrix": 2 * torch.eye(3)})
    assert (A.norm(), product.norm()) == (2, 2)
    assert A.double().norm().dtype == torch.float64
    assert not copy.deepcopy(A)._views


@pytest.mark.parametrize("convert", [lambda m: m.double(), lambda m: m.to(torch.float64)])
def test_a_complex_dictionary_survives_a_change_of_precision(convert):
    matrix = randn(3, 4, dtype=torch.complex64)
    for A in (matrix, Dense(matrix), torch.nn.Parameter(matrix.clone())):
        (held,) = convert(torch.nn.Sequential(tsb.Lasso(0.1).bind(A))).state_dict().values()
        assert torch.equal(held, matrix.cdouble())
        assert held.dtype == torch.complex128


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SubsampledDCT(4, [4]), "between 0 and 3"),
        (lambda: SubsampledDCT(4, [1, 1]), "repeats"),
        (lambda: SubsampledFFT(4, 2), "randperm"),
        (lambda: SubsampledDCT((2, 2))(torch.ones(2, 2)), "flatten"),
        (lambda: Convolution([1.0] * 5, 4, mode="valid"), "larger"),
        (lambda: Masked([0.5]), "true or false"),
        (lambda: Dense(torch.eye(2)) @ Dense(torch.eye(3)), "compose"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
