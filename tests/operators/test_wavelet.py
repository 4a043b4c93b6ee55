import numpy as np
import pytest
import pywt
import torch

from torchsparse_bayes.operators import Wavelet


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ["haar", "db3", "sym8"])
@pytest.mark.parametrize(("shape", "levels"), [((32,), 5), ((24,), 2), ((16, 24), 3), ((4, 4, 8), 1)])
def test_matches_pywavelets_and_is_orthogonal(name, shape, levels):
    wavelet, signals = Wavelet(shape, name, levels=levels), torch.randn(2, *shape, dtype=torch.complex128)
    expected = pywt.coeffs_to_array(pywt.wavedecn(signals[1].numpy(), name, "periodization", levels))[0]
    coefficients = wavelet.adjoint(signals.flatten(1))
    assert np.allclose(coefficients[1], expected.ravel())
    assert torch.allclose(wavelet(coefficients), signals.flatten(1))
    assert torch.autograd.gradcheck(wavelet, coefficients.real.clone().requires_grad_(), fast_mode=True)


def test_a_child_lies_inside_its_parent():
    wavelet = Wavelet((8, 16), "haar", levels=2)
    supports, parents, scales = wavelet.to_dense().T.abs() > 1e-6, wavelet.parents(), wavelet.scales()
    children = parents >= 0
    assert torch.equal(children, scales > 0)
    assert (supports[children] <= supports[parents[children]]).all()
    assert torch.equal(scales[parents[children]], scales[children] - 1)
    assert torch.equal(parents[children].bincount(minlength=128), torch.tensor([3, 4, 0])[scales])


@pytest.mark.parametrize(("arguments", "message"), [((8, "bior2.2"), "orthogonal"), ((7, "haar"), "divisible by 2")])
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        Wavelet(*arguments)
