import pytest
import torch

from tests.problems import sparse
from torchsparse_bayes.solvers.variances import marginal


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(("m", "n"), [(6, 9), (9, 6)])
@pytest.mark.parametrize("per_sample", [False, True])
def test_both_sides_match_the_inverse(dtype, m, n, per_sample):
    y, A, _ = sparse((3, 2), m, n, dtype=dtype)
    variances = torch.rand(3, n, dtype=torch.float64) ** 4 * (torch.arange(n) > 0)
    noise = 0.01 + torch.rand(3, m if per_sample else 1, dtype=torch.float64) / 10
    C = (A * variances[:, None]) @ A.mH + torch.diag_embed(noise.expand(3, m))
    u = (C.inverse() @ y.mT).mT
    fit = marginal(A, y, variances, noise, with_s=True, snapshots=True)
    assert torch.allclose(fit.u, u)
    assert torch.allclose(fit.Q, u @ A.conj())
    assert torch.allclose(fit.S, (A.mH @ C.inverse() @ A).diagonal(dim1=1, dim2=2).real)
    assert torch.allclose(fit.log_det[:, 0], C.slogdet()[1])
    assert torch.allclose(marginal(A, y[:, 0], variances, noise).Q, fit.Q[:, 0])
