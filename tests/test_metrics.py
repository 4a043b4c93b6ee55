import numpy as np
import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio

from torchsparse_bayes.metrics import nmse_db, papr_db, psnr_db


def test_nmse_is_a_ratio_of_sums():
    truth, estimate = torch.tensor([[1.0, 0], [0, 3j]]), torch.tensor([[2.0, 0], [0, 3j]])
    assert nmse_db(estimate, truth) == pytest.approx(-10)
    assert nmse_db(estimate, truth, dim=-1).tolist() == [0, -np.inf]
    with pytest.raises(ValueError, match="shape"):
        nmse_db(estimate, truth[:, :1])


def test_psnr_agrees_with_scikit_image():
    a, b = np.random.default_rng(0).random((2, 8, 8))
    assert psnr_db(a, b, peak=2) == pytest.approx(peak_signal_noise_ratio(b, a, data_range=2))


def test_papr_of_a_tone():
    phase = torch.arange(64) * torch.pi / 8
    assert papr_db(torch.stack([phase.cos() + 0j, (1j * phase).exp()])).tolist() == pytest.approx([3.0103, 0], abs=1e-4)
