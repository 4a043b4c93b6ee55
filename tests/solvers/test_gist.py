import math

import numpy as np
import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import distance, shrunk, sparse
from torchsparse_bayes.penalties import L1, Group, Hard, HardRidge, Penalty

PAIRS = torch.arange(30) % 15
RULES = {
    "soft": (L1(0.1), lambda s: np.maximum(s - 0.1, 0)),
    "hard": (Hard(0.2), lambda s: s * (s >= 0.2)),
    "hard-ridge": (HardRidge(0.2, 0.05), lambda s: s * (s >= 0.2) / 1.05),
}


def by_hand(y, A, rule, grouped, omega, steps, squeeze=False):
    y, A = y.numpy(), A.numpy()
    x, alive = np.zeros(30, y.dtype), np.ones(30, bool)
    for j in range(steps):
        z = x + A.conj().T @ (y - A @ x) / np.linalg.norm(A, 2) ** 2
        xi = alive * (z if j == 0 else (1 - omega) * xi + omega * z)  # noqa: F821
        size = np.hypot(abs(xi[:15]), abs(xi[15:])) if grouped else abs(xi)
        x = xi * np.tile(rule(size, j) / np.where(size > 0, size, 1), 1 + grouped)
        alive = x != 0 if squeeze else alive
    return torch.tensor(x)


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize(("grouped", "omega", "dtype"), [(False, 1, torch.float64), (True, 1.6, torch.complex128)])
def test_algorithm_one(name, grouped, omega, dtype):
    (y, A, _), (penalty, rule) = sparse((), dtype=dtype), RULES[name]
    solver = tsb.GIST(Group(penalty, PAIRS) if grouped else penalty, relaxation=omega, tol=0, max_iter=12)
    expected = by_hand(y, A, lambda s, j: rule(s), grouped, omega, 12)
    assert 0 < (expected != 0).sum() < 30
    for backend in ("torch", "compiled"):
        assert distance(solver(y, A, backend=backend), expected) < 1e-12
    assert distance(solver.unroll(12, init="exact")(y, A), expected) < 1e-12


@pytest.mark.parametrize(("progressive", "squeeze"), [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("grouped", [False, True])
def test_algorithm_two(grouped, progressive, squeeze):
    def rule(size, j):
        count = max(4, math.ceil(2 * len(size) / (1 + math.exp(0.01 * j)))) if progressive else 4
        return size * (size >= np.sort(size)[-count]) / 1.01

    y, A, _ = sparse(())
    solver = tsb.Screening(
        4, groups=PAIRS if grouped else None, relaxation=1.3, progressive=progressive, squeeze=squeeze
    )
    for steps in (60, 300):
        assert distance(solver(y, A, tol=0, max_iter=steps), by_hand(y, A, rule, grouped, 1.3, steps, squeeze)) < 1e-10
    assert solver.solve(y, A, tol=0.1).support.sum() == 4 * (1 + grouped)


def test_hard_ridge_descends_to_ridge_regression_on_its_support():
    y, A, _ = sparse(())
    solver, seen = tsb.GIST(Group(HardRidge(0.15, 0.05), PAIRS)), y.clone().requires_grad_()
    solution = solver.solve(seen, A, history=True)
    assert (solution.history.diff() <= 1e-15).all()
    columns = A[:, solution.support]
    load = 0.05 * torch.linalg.matrix_norm(A, 2) ** 2 * torch.eye(columns.shape[1])
    smoother = torch.linalg.solve(columns.T @ columns + load, columns.T)
    assert distance(solution.x[solution.support], smoother @ y) < 1e-6
    assert distance(torch.autograd.grad(solution.x.sum(), seen)[0], smoother.sum(0)) < 1e-6


def test_the_kernel_takes_values_per_problem_and_per_group():
    y, A, _ = sparse((2, 3), matrices=(2, 1))
    penalty = Group(HardRidge(0.1 + 0.1 * torch.rand(3, 15), 0.1 * torch.rand(15)), PAIRS)
    solver = tsb.GIST(penalty, relaxation=torch.tensor([[0.7], [1.0], [1.3]]), tol=1e-6)
    ours, plain = solver.solve(y, A), solver.solve(y, A, backend="torch")
    assert (ours.backend, plain.backend) == ("compiled", "torch")
    assert distance(ours.x, plain.x) < 1e-10
    assert torch.equal(ours.n_iter, plain.n_iter)
    assert tsb.GIST(Group(L1(0.1), 2), tol=0, max_iter=2).solve(y, A).backend == "torch"


def test_the_kernel_follows_a_batch_that_shrinks():
    y, A, _ = sparse((600,))
    solver = tsb.GIST(Hard(0.1 + 0.2 * torch.rand(600, 1)), tol=1e-3)
    ours, plain = solver.solve(y, A), solver.solve(y, A, backend="torch")
    assert ours.n_iter.max() > 2 * ours.n_iter.median()
    assert distance(ours.x, plain.x) < 1e-10


def test_a_path_is_one_batch():
    y, A, _ = sparse(())
    lam, solver = torch.tensor([[0.05], [0.2], [9.0]], dtype=y.dtype), tsb.GIST(Group(HardRidge(1.0, 0.05), PAIRS))
    path = solver(y, A, lam=lam)
    assert path[2].abs().max() == 0
    assert all(distance(path[k], solver(y, A, lam=lam[k])) < 1e-9 for k in range(2))


@pytest.mark.parametrize("grouped", [False, True])
def test_a_closed_gate_has_the_sigmoids_gradient_in_training_alone(grouped):
    net = tsb.GIST(Group(Hard(100.0), 1) if grouped else Hard(100.0)).unroll(1)
    y = torch.tensor([90.0 + 0j])
    x = net(y, torch.eye(1))
    gate = 1 / (1 + math.exp(0.1 / 0.15))
    assert x == 0
    assert torch.autograd.grad(x.real.sum(), net.raw_threshold)[0].item() == pytest.approx(
        -90 * gate * (1 - gate) * 6, rel=1e-4
    )
    assert torch.autograd.grad(net.eval()(y, torch.eye(1)).real.sum(), net.raw_threshold, allow_unused=True)[0] is None


def test_a_net_learns_the_weight_of_a_penalty_that_has_no_lam():
    class Plain(Penalty):
        def prox(self, v, step=1.0):
            return shrunk(v, step)

    net, y = tsb.GIST(Plain()).unroll(1), torch.tensor([3.0, -1.2])
    net.raw_threshold.data.fill_(0.4)
    assert distance(net(y, torch.eye(2)), shrunk(y, net.layer_values()["threshold"])) < 1e-6


def test_hard_ridge_nets_learn():
    y, A, x = sparse((128,), dtype=torch.float32)
    net = tsb.GIST(Group(HardRidge(0.2, 0.01), PAIRS)).unroll(4)
    optimizer, before = torch.optim.Adam(net.parameters(), 0.05), distance(net(y[64:], A), x[64:])
    for _ in range(30):
        optimizer.zero_grad()
        (net(y[:64], A) - x[:64]).square().mean().backward()
        optimizer.step()
    assert all((parameter.grad != 0).all() for parameter in net.parameters())
    assert distance(net.eval()(y[64:], A), x[64:]) < 0.8 * before


def test_refusals_and_saving(tmp_path):
    y, A, _ = sparse()
    with pytest.raises(ValueError, match="relaxation must be at most 2"):
        tsb.GIST(L1(0.1), relaxation=2.5)
    with pytest.raises(ValueError, match="progressive"):
        tsb.Screening(3, squeeze=True)
    with pytest.raises(ValueError, match="lam requires a gradient"):
        tsb.GIST(Hard(torch.tensor(0.1, requires_grad=True)))(y, A)
    solver = tsb.Screening(3, groups=PAIRS)
    tsb.save(solver, tmp_path / "screening.safetensors")
    assert distance(tsb.load(tmp_path / "screening.safetensors")(y, A), solver(y, A)) == 0
