"""Diagonal and Stack against their matrices, and the structure that solvers read off operators."""

import pytest
import scipy.fft
import torch

import torchsparse_bayes as tsb
from tests.problems import distance
from torchsparse_bayes.operators import Diagonal, Masked, Stack, SubsampledDCT, SubsampledFFT


def test_a_stack_is_its_matrices_one_over_another(tmp_path):
    maps, extra = torch.randn(2, 6, dtype=torch.complex128), torch.randn(3, 6)
    A = Stack([SubsampledFFT((2, 3), [0, 4]) @ Diagonal(maps), extra, Diagonal(maps[0])])
    fourier = torch.fft.fft2(torch.eye(6).double().view(6, 2, 3), norm="ortho").flatten(1).T[[0, 4]]
    matrix = torch.stack([torch.cat([fourier * each, extra, maps[0].diag()]) for each in maps])
    r = torch.randn(2, 11, dtype=torch.complex128)
    tsb.save(A, tmp_path / "A.safetensors")
    for each in (A, tsb.load(tmp_path / "A.safetensors")):
        assert distance(each.to_dense(), matrix) < 1e-12
    assert distance(A.adjoint(r), (matrix.mH @ r[..., None])[..., 0]) < 1e-12
    assert distance(A.column_norms(), matrix.norm(dim=-2)) < 1e-12
    assert distance(tsb.Lasso(0.1)(r, A), tsb.Lasso(0.1)(r, matrix)) < 1e-6


def test_a_diagonal_has_its_matrixs_abilities():
    entries, r = torch.tensor([2j, 0, -1 + 1j]), torch.randn(3, dtype=torch.complex64)
    A, matrix = Diagonal(entries), tsb.operators.Dense(entries.diag())
    assert float(A.norm()) == 2
    for ridge in (0.0, 0.3):
        assert distance(A.ridge_solve(r, ridge), matrix.ridge_solve(r, ridge)) < 1e-6


def test_signs_keep_a_products_rows_orthonormal_until_they_change():
    signs = Diagonal(torch.tensor([1, -1, 1, 1]))
    A = (SubsampledDCT(4, [1, 2]) @ signs).H
    assert A.orthonormal_columns
    signs.entries[0] = 5
    assert not A.orthonormal_columns
    assert float(A.norm()) == pytest.approx(float(torch.linalg.matrix_norm(A.to_dense(), 2)))
    assert not Diagonal(torch.nn.Parameter(torch.ones(4))).orthonormal_rows


def test_an_images_dct_in_a_solve_is_scipys():
    x = torch.randn(2, 5, 8).double()
    y = torch.from_numpy(scipy.fft.dctn(x.numpy(), axes=(1, 2), norm="ortho")).flatten(1)
    assert distance(SubsampledDCT((5, 8)).ridge_solve(y, 0.0), x.flatten(1)) < 1e-13


def test_what_does_not_fit_is_refused_with_both_shapes():
    for kind in (Diagonal, Masked):
        with pytest.raises(ValueError, match=r"has shape \[4, 4\] but the signal has shape \[16\]"):
            kind(torch.ones(4, 4))(torch.ones(16))
    with pytest.raises(ValueError, match=r"\[\[2, 3\], \[2, 4\]\]"):
        Stack([torch.ones(2, 3), torch.ones(2, 4)])
    with pytest.raises(ValueError, match="one or more"):
        Stack([])
