"""BPDN and the structured penalties against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchsparse_bayes as tsb
from tests.contract.test_devices import tally
from tests.problems import distance, sparse
from torchsparse_bayes.penalties import L1, MCP, Fused, OverlappingGroup, TreeGroup

N = 14
PARENTS = [-1, *[i // 2 for i in range(1, N)]]
WEIGHTS = np.linspace(0.2, 1.5, N)
GROUPS = [[i, i + 1] for i in range(N - 2)] + [[0, 5, 6, 13]]


def subtree(node):
    return [node, *[i for child in range(N) if PARENTS[child] == node for i in subtree(child)]]


PENALTIES = {
    "plain": (L1(1.0), cp.norm1),
    "weighted": (L1(WEIGHTS), lambda x: WEIGHTS @ cp.abs(x)),
    "tree": (TreeGroup(WEIGHTS, PARENTS), lambda x: sum(w * cp.norm(x[subtree(i)]) for i, w in enumerate(WEIGHTS))),
    "overlapping": (OverlappingGroup(0.7, GROUPS), lambda x: 0.7 * sum(cp.norm(x[group]) for group in GROUPS)),
    "fused": (Fused(0.5, 0.8), lambda x: 0.5 * cp.sum(cp.abs(x)) + 0.8 * cp.sum(cp.abs(x[1:] - x[:-1]))),
}
each = pytest.mark.parametrize(("penalty", "peer"), PENALTIES.values(), ids=PENALTIES)


@each
@pytest.mark.parametrize(("dtype", "radius"), [(torch.float64, 0.0), (torch.float64, 0.3), (torch.complex128, 0.3)])
def test_bpdn_matches_cvxpy(penalty, peer, dtype, radius):
    y, A, _ = sparse((), m=8, n=N, dtype=dtype)
    x = cp.Variable(N, complex=dtype.is_complex)
    r = A.numpy() @ x - y.numpy()
    value = cp.Problem(cp.Minimize(peer(x)), [cp.norm(r) <= radius if radius else r == 0]).solve(cp.CLARABEL)
    solution = tsb.BPDN(radius, penalty, tol=1e-6).solve(y, A)
    assert solution.objective.item() == pytest.approx(value, rel=1e-4)
    assert distance(solution.x, torch.from_numpy(x.value)) < 2e-3


@each
def test_prox_matches_cvxpy_and_survives_saving(penalty, peer, tmp_path):
    tsb.save(penalty, tmp_path / "penalty.safetensors")
    v, steps = 2 * torch.randn(2, N, dtype=torch.float64), torch.tensor([[0.3], [0.9]])
    for row, step, ours in zip(v, steps, tsb.load(tmp_path / "penalty.safetensors").prox(v, steps), strict=True):
        x = cp.Variable(N)
        cp.Problem(cp.Minimize(cp.sum_squares(x - row.numpy()) / 2 + step.item() * peer(x))).solve(cp.CLARABEL)
        assert np.allclose(ours, x.value, atol=3e-4)
    v[0] = 0
    penalty.prox(v.requires_grad_(), 0.3).sum().backward()
    assert v.grad.isfinite().all()


def test_a_prox_that_iterates_is_accelerated_and_stops_when_done(monkeypatch):
    """A ramp under a strong fusion becomes its mean, and plain steps would need thousands to get there."""
    v, calls, fuse = torch.arange(20.0).double(), [], Fused._fuse
    monkeypatch.setattr(Fused, "_fuse", lambda *given: calls.append(1) or fuse(*given))
    assert (Fused(0.5, 60.0, n_steps=5000).prox(v) - 9).abs().max() < 1e-10
    assert len(calls) < 2 * 400


def test_the_gradient_through_a_sum_of_terms_matches_finite_differences():
    y, A, _ = sparse((), m=8, n=N)
    solver, radius = tsb.BPDN(0.3, Fused(0.5, 0.3), tol=1e-10), torch.tensor(0.3, dtype=torch.float64)
    (gradient,) = torch.autograd.grad(solver(y, A, radius=radius.requires_grad_()).sum(), radius)
    ends = solver(y, A, radius=0.3 + torch.tensor([[-1e-4], [1e-4]], dtype=torch.float64)).sum(-1)
    assert gradient == pytest.approx(ends.diff().item() / 2e-4, rel=1e-3)
    assert gradient.abs() > 0.01


@pytest.mark.parametrize("penalty", [Fused(0.05, 0.03, n_steps=40), OverlappingGroup(0.05, GROUPS, n_steps=40)])
def test_a_net_without_validation_reads_no_values_in_a_prox_that_iterates(penalty):
    y, A, _ = sparse(m=8, n=N)
    net = tsb.ProximalGradient(penalty).unroll(2)
    counted, solution = tally(net, y, A)
    assert counted.reads == 0
    assert distance(solution.x, net(y, A)) < 1e-12


def test_a_radius_out_of_reach_is_reported():
    y, A, _ = sparse(m=40, n=5, k=2)
    with pytest.warns(tsb.ConvergenceWarning, match="TARGET_MISSED"):
        x = tsb.BPDN(0.0)(y, A)
    assert distance(x, y @ A.pinverse().T) < 1e-6


def test_refusals():
    with pytest.raises(ValueError, match="convex"):
        tsb.BPDN(0.1, MCP(1.0))
    with pytest.raises(ValueError, match="below N = 3"):
        tsb.BPDN(0.1, OverlappingGroup(1.0, [[0, 3]]))(torch.ones(3), torch.eye(3))
