import numpy as np
import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import distance
from torchsparse_bayes.operators import Sinusoids, sinusoids
from torchsparse_bayes.operators.nufft import UnevenTransform

F64 = torch.float64
GAPPY = 1000 + 0.25 * np.array([0, 1, 2, 5, 6, 6, 9, 30, 17, 41.0])
UNEVEN = np.random.default_rng(0).uniform(0, 30, (3, 10))
EVEN_GRID, ANY_GRID = np.arange(-3, 20) / 8, np.random.default_rng(1).uniform(-1, 1, 7)


def reference(t, f, is_complex):
    waves = np.exp(2j * np.pi * (t - t.mean(-1, keepdims=True))[..., None] * f)
    return torch.tensor(waves if is_complex else np.concatenate([waves.real, waves.imag], -1))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    ("form", "t", "f"),
    [
        ("fft", GAPPY, EVEN_GRID),
        ("matrix", UNEVEN, ANY_GRID),
        ("blocks", UNEVEN, EVEN_GRID),
        ("blocks", UNEVEN, ANY_GRID),
    ],
)
def test_every_form_is_the_matrix(form, t, f, is_complex, monkeypatch):
    monkeypatch.setattr(sinusoids, "_BLOCK", 64)
    A, matrix = Sinusoids(t, f, complex=is_complex, form=form), reference(t, f, is_complex)
    assert A.shape == matrix.shape
    assert distance(A.to_dense(F64), matrix) < 1e-12
    for dtype in (F64, torch.complex128):
        x, r = torch.randn(3, A.shape[-1], dtype=dtype), torch.randn(3, 10, dtype=dtype)
        assert distance(A(x), ((matrix + 0j) @ (x + 0j)[..., None])[..., 0]) < 1e-11
        assert distance(A.adjoint(r), ((matrix + 0j).mH @ (r + 0j)[..., None])[..., 0]) < 1e-11
        assert A(x).is_complex() == (is_complex or dtype.is_complex)


def test_times_stay_double_and_do_not_set_the_precision(tmp_path):
    A = Sinusoids(UNEVEN[0] + 2_460_000, ANY_GRID).float()
    tsb.save(A, tmp_path / "A.safetensors")
    y, matrix = torch.randn(10), reference(UNEVEN[0], ANY_GRID, False).float()
    for operator in (A, tsb.load(tmp_path / "A.safetensors")):
        x = tsb.Lasso(1.0, tol=0, max_iter=20, backend="torch")(y, operator)
        assert (x.dtype, operator.times.dtype) == (torch.float32, F64)
        assert distance(x, tsb.Lasso(1.0, tol=0, max_iter=20, backend="torch")(y, matrix)) < 1e-4


def test_large_dictionaries_choose_a_fast_form_and_fft_refuses_uneven_times():
    hours = np.delete(np.arange(2000), [3, 70, 71]) / 24 + 2_460_000
    assert Sinusoids(hours, np.arange(1, 3000) * 24 / 6000)._choose_form() == "fft"
    assert Sinusoids(np.sqrt(hours), np.arange(1, 3000) / 100)._choose_form() == "nufft"
    assert Sinusoids(np.sqrt(hours), np.sqrt(np.arange(1, 30_000)))._choose_form() == "blocks"
    with pytest.raises(ValueError, match="evenly spaced"):
        Sinusoids(UNEVEN[0], ANY_GRID, form="nufft")
    with pytest.raises(ValueError, match="regular times"):
        Sinusoids(UNEVEN[0], EVEN_GRID, form="fft")


def test_frequencies_get_a_gradient():
    x, f = torch.randn(14, dtype=F64), torch.tensor(ANY_GRID, requires_grad=True)
    assert torch.autograd.gradcheck(lambda f: Sinusoids(UNEVEN[0], f)(x), f)


def test_the_fft_takes_every_second_bin_of_an_odd_length():
    times, frequencies = torch.arange(20), 2 * torch.arange(1, 30, dtype=torch.float64) / 95
    fast, plain = (tsb.operators.Sinusoids(times, frequencies, form=form) for form in ("fft", "matrix"))
    r = torch.randn(20, dtype=torch.float64)
    assert torch.allclose(fast.adjoint(r), plain.adjoint(r))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-12), (torch.float32, 2e-6)])
@pytest.mark.parametrize("f", [EVEN_GRID, np.array([0.3]), np.linspace(5, 2, 400)], ids=len)
@pytest.mark.parametrize("t", [GAPPY, UNEVEN], ids=["gappy", "batch"])
def test_the_uneven_transform_is_exact_to_rounding(t, f, dtype, tol, is_complex):
    A, matrix = Sinusoids(t, f, complex=is_complex, form="nufft"), reference(t, f, is_complex) + 0j
    x, r = torch.randn(2, 3, A.shape[-1], dtype=dtype), torch.randn(2, 3, 10, dtype=dtype)
    assert distance(A(x), (matrix @ x.cdouble()[..., None])[..., 0]) < tol
    assert distance(A.adjoint(r), (matrix.mH @ r.cdouble()[..., None])[..., 0]) < tol
    assert A(x).real.dtype == dtype
    assert A(x[:0]).shape == (0, 3, 10)
    assert A.adjoint(r[:0]).shape == (0, 3, A.shape[-1])


def test_the_uneven_transform_has_gradients_and_follows_its_device():
    x, t = torch.randn(46, dtype=F64, requires_grad=True), torch.tensor(UNEVEN[0], requires_grad=True)
    assert torch.autograd.gradcheck(lambda t, x: Sinusoids(t, EVEN_GRID, form="nufft")(x), (t, x))
    assert torch.autograd.gradcheck(Sinusoids(UNEVEN[0], EVEN_GRID, form="nufft").adjoint, t)
    elsewhere = UnevenTransform(t.detach().to("meta"), 0.1, 0.01, 50, torch.float32)
    assert elsewhere.correlate(elsewhere.synthesise(torch.zeros(4, 50, device="meta") + 0j)).shape == (4, 50)


def test_a_net_answers_alike_in_the_fast_form_and_on_the_matrix():
    t, f = np.random.default_rng(0).uniform(0, 100, 300), np.arange(5, 2005) / 500
    y, net = torch.randn(2, 300, dtype=F64), tsb.Lasso(3.0).unroll(5).double()
    assert Sinusoids(t, f)._choose_form() == "nufft"
    assert distance(net(y, Sinusoids(t, f)), net(y, Sinusoids(t, f, form="matrix"))) < 1e-11
