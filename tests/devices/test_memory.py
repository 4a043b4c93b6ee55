"""A batch is cut to the memory that is free, and draws that would not fit are refused."""

import pytest
import torch

import torchsparse_bayes as tsb
from tests.devices.modes import APPLE, apple
from tests.problems import distance, sparse
from torchsparse_bayes.base.devices import free_memory
from torchsparse_bayes.core import staging
from torchsparse_bayes.solvers.antisparse import sampler


def test_a_batch_on_a_device_is_cut_to_its_free_memory(monkeypatch):
    y, A, _ = sparse((10,), dtype=torch.float32)
    solver, sizes, run = tsb.Lasso(torch.linspace(0.1, 0.2, 10)[:, None], tol=0, max_iter=3), [], staging.run_stages
    expected = solver(y, A)
    monkeypatch.setattr(staging, "_FEW_BYTES", 0)
    monkeypatch.setattr(staging, "free_memory", lambda _: 220_000)
    monkeypatch.setattr(staging, "run_stages", lambda *given: sizes.append(given[1].batch[0]) or run(*given))
    with apple():
        assert distance(solver.to(APPLE)(y.to(APPLE), A.to(APPLE)).cpu(), expected) < 1e-6
    assert sizes == [3, 3, 4]


def test_draws_that_would_not_fit_are_refused_and_a_plain_call_keeps_none(monkeypatch):
    y, A, _ = sparse((1024,), m=250, n=500, dtype=torch.float32)
    assert 1e8 < free_memory(y.device) < 1e14
    monkeypatch.setattr(sampler, "free_memory", lambda _: 16e9)
    with pytest.raises(ValueError, match=r"81.9 GB.*thin=21.*keep_samples=False"):
        tsb.AntiSparseGibbs().solve(y, A)
    monkeypatch.setattr(sampler, "free_memory", lambda _: 0)
    monkeypatch.setattr(sampler, "_FEW_BYTES", 0)
    assert tsb.GaussianGibbs(tol=0, max_iter=2)(*sparse()[:2]).any()
