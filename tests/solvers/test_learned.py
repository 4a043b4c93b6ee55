"""The learned baselines, against their papers' formulas written out."""

import numpy as np
import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import distance, disturbed, shrunk, sparse

NETS = pytest.mark.parametrize("kind", [tsb.LISTA, tsb.LISTACPSS, tsb.ALISTA])


def test_untrained_lista_is_ista():
    y, A, _ = sparse()
    ista = tsb.ProximalGradient(tsb.penalties.L1(0.1), accelerate=False, tol=0, max_iter=6)
    assert distance(tsb.LISTA(A, 6)(y), ista(y, A)) < 1e-6


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_alista_follows_its_formula(dtype):
    A = torch.randn(50, 100, dtype=dtype) / 7
    y = A @ (torch.randn(100, dtype=dtype) * (torch.rand(100) < 0.2))
    net = disturbed(tsb.ALISTA(A, 12)).double()
    a, values, x = A.numpy(), net.layer_values(), np.zeros(100)
    W = np.linalg.solve(a @ a.conj().T, a)
    W = W / (W.conj() * a).sum(0)
    for k, (theta, gain) in enumerate(zip(values["threshold"].tolist(), values["step"].tolist(), strict=True), 1):
        v = x + gain * W.conj().T @ (y.numpy() - a @ x)
        x = v * np.maximum(1 - theta / abs(v), 0)
        top = [i for i in np.argsort(-abs(v))[: min(12 * k, 130) // 10] if abs(v[i]) > theta]
        x[top] = v[top]
    assert len(top) == 13
    assert distance(net(y), torch.from_numpy(x)) < 1e-9


@pytest.mark.parametrize("kind", [tsb.LISTA, tsb.LISTACPSS])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_listas_follow_their_formulas(kind, dtype):
    y, A, _ = sparse((), m=50, n=100, k=12, dtype=dtype)
    net, x = disturbed(kind(A, 4)).double(), torch.zeros(100, dtype=dtype)
    values = net.layer_values()

    def change(raw):
        return (torch.complex(*raw) if dtype.is_complex else raw[0]) / (10 * len(raw[0]) ** 0.5)

    for k in range(4):
        rate = values["step"][k] / torch.linalg.matrix_norm(A, 2) ** 2
        W, theta = rate * (A + change(values["matrix"][k])).mH, rate * values["threshold"][k]
        if kind is tsb.LISTA:
            feedback = change(values["feedback"][k - 1]) if k else 0
            x = shrunk(W @ y + (torch.eye(100) + rate * (feedback - A.mH @ A)) @ x, theta)
        else:
            v = x + W @ (y - A @ x)
            x, top = shrunk(v, theta), v.abs().topk(12 * (k + 1) // 10).indices
            x[top] = v[top]
    assert distance(net(y), x) < 1e-9


def test_sizes_are_those_of_the_papers():
    A = torch.randn(5, 10)
    sizes = [sum(p.numel() for p in kind(A, 4).parameters()) for kind in (tsb.LISTA, tsb.LISTACPSS, tsb.ALISTA)]
    assert sizes == [8 + 4 * 50 + 3 * 100, 8 + 4 * 50, 8]


@NETS
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_training_helps_and_reaches_every_parameter(kind, dtype):
    y, A, x = sparse((64,), dtype=dtype)
    net, losses = kind(A, 3), []
    optimizer = torch.optim.Adam(net.parameters(), lr=0.1)
    for _ in range(20):
        optimizer.zero_grad()
        losses.append(tsb.metrics.nmse_db(net(y), x))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] - 2
    assert all(row.any() for parameter in net.parameters() for row in parameter)


@NETS
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_saving_keeps_the_net_and_its_matrix(kind, dtype, tmp_path):
    y, A, _ = sparse(dtype=dtype)
    net = disturbed(kind(A, 3))
    tsb.save(net, tmp_path / "net.safetensors")
    loaded, fresh = tsb.load(tmp_path / "net.safetensors"), kind(torch.randn_like(A), 3)
    fresh.load_state_dict(net.state_dict())
    assert type(loaded) is kind
    assert distance(loaded(y), net(y)) == 0
    assert torch.equal(fresh(y), net(y))


@NETS
def test_awkward_inputs(kind):
    y, A, _ = sparse()
    A[:, 3] = 0
    assert (kind(A, 3)(y)[..., 3] == 0).all()
    assert distance(kind(A, 3)(y) @ A.T, y) < 0.6
    assert kind(A.T, 2)(torch.ones(A.shape[1])).isfinite().all()
    assert kind(tsb.operators.SubsampledDCT(8, [1, 2, 5]), 1)(torch.ones(0, 3)).shape == (0, 8)
    assert kind(A, 2).to("meta")(y.to("meta")).is_meta
    with pytest.raises(ValueError, match="one value per row"):
        kind(A, 2)(y[..., 1:])
    with pytest.raises(ValueError, match="one matrix"):
        kind(A[None], 2)
    with pytest.raises(ValueError, match="finite"):
        kind(A * torch.nan, 2)
