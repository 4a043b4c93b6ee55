import cvxpy
import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import distance, sparse
from torchsparse_bayes.metrics import nmse_db, papr_db


def frame():
    return torch.randn(4, 10, dtype=torch.float64), torch.linalg.qr(torch.randn(16, 10, dtype=torch.float64)).Q.T


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_agrees_with_a_cone_solver(dtype):
    y, A, _ = sparse((), dtype=dtype)
    x = cvxpy.Variable(30, complex=dtype.is_complex)
    cost = cvxpy.sum_squares(y.numpy() - A.numpy() @ x) / 2 + 0.5 * cvxpy.max(cvxpy.abs(x))
    best = cvxpy.Problem(cvxpy.Minimize(cost)).solve(solver="CLARABEL")
    assert tsb.FITRA(0.5).solve(y, A).objective == pytest.approx(best, rel=1e-6)


def test_the_ends_of_lam():
    y, A, _ = sparse(m=30, n=5)
    assert distance(tsb.FITRA(0.0)(y, A), y @ A.pinverse().T) < 1e-7
    assert not tsb.FITRA(1.001 * (y @ A).abs().sum(-1, keepdim=True))(y, A).any()


def test_targets_are_met_by_each_problem():
    (y, A), targets = frame(), torch.tensor([10.0, 20, 25, 30]).double()
    solution = tsb.FITRA(snr_db=targets[:, None]).solve(y, A)
    assert torch.allclose(-nmse_db(solution.x @ A.T, y, dim=-1), targets, atol=0.01)
    assert distance(tsb.FITRA(solution.lam[:, None])(y, A), solution.x) < 1e-6
    assert papr_db(tsb.FITRA(papr_db=1.0)(y, A)).tolist() == pytest.approx([1] * 4, abs=0.01)


def test_a_target_out_of_reach_is_reported():
    y, A, _ = sparse((2,), m=30, n=5, noise=0.1)
    with pytest.warns(tsb.ConvergenceWarning, match="TARGET_MISSED"):
        solution = tsb.FITRA(snr_db=[[3.0], [60.0]]).solve(y, A)
    assert solution.status.tolist() == [tsb.Status.CONVERGED, tsb.Status.TARGET_MISSED]
    assert distance(solution.x[1], A.pinverse() @ y[1]) < 1e-3  # as near as any x comes
    with pytest.raises(ValueError, match="exactly one"):
        tsb.FITRA(1.0, snr_db=20)
    with pytest.raises(NotImplementedError, match=r"FITRA\(lam\)"):
        tsb.FITRA(snr_db=20).unroll(3)


@pytest.mark.parametrize("target", [{"snr_db": 15.0}, {"papr_db": 1.0}])
def test_the_gradient_follows_the_tuned_lam(target):
    y, A = frame()
    x, weights = tsb.FITRA(**target)(y.requires_grad_(), A), torch.randn(4, 16).double()
    assert distance(x, y @ A) < 1
    # Both targets are free of scale, so x is homogeneous in y; at a fixed lam it is not.
    assert torch.allclose(
        (torch.autograd.grad((x * weights).sum(), y)[0] * y).sum(-1), (x * weights).sum(-1), atol=1e-3
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_the_kernel_clips_as_the_sort_does_in_a_net_and_its_gradient(dtype):
    y, A, _ = sparse((300,), dtype=dtype)
    y[0], lam = 0, torch.logspace(-3, 2, 300, dtype=y.real.dtype)[:, None]
    net, results = tsb.FITRA(lam).unroll(4), []
    for backend in ("auto", "torch"):
        x = net(y.requires_grad_(), A, backend=backend)
        slopes = torch.autograd.grad(x.abs().square().sum(), [y, *net.parameters()])
        with torch.no_grad():
            results.append([x, net(y, A, backend=backend), *slopes])
    for ours, by_sort in zip(*results, strict=True):
        assert distance(ours, by_sort) < (1e-3 if dtype == torch.float32 else 1e-12)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_batch_too_large_to_sort_has_the_same_answers(dtype):
    y, A, _ = sparse((300,), dtype=dtype)
    y[0], lam = 0, torch.logspace(0, 1.5, 300, dtype=torch.float64)[:, None]
    x = tsb.FITRA(lam)(y, A)
    assert distance(x[::30], tsb.FITRA(lam[::30])(y[::30], A)) < 1e-6
    assert not x[[0, -1]].any()
