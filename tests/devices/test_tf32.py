"""A solver's products keep their precision when the caller allows TF32, and the caller's products do not."""

import pytest
import torch

import torchsparse_bayes as tsb
from tests.contract.cases import each, lenient
from tests.devices.modes import TF32
from tests.problems import Matrix, distance, seeded, sparse
from torchsparse_bayes.base import products

pytestmark = pytest.mark.filterwarnings("ignore:.*TF32")


def settings():
    backends = torch.backends
    parts = (backends, backends.cuda.matmul, backends.mkldnn.matmul, backends.cudnn.conv, backends.cudnn.rnn)
    return [part.fp32_precision for part in parts]


@pytest.fixture(autouse=True)
def _high():
    torch.set_float32_matmul_precision("high")
    before = settings()
    yield
    after, name = settings(), torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    torch.backends.cuda.matmul.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"
    assert (after, name) == (before, "high")


def test_the_imitation_stops_an_unguarded_lasso(monkeypatch):
    monkeypatch.setattr(products, "is_reduced", lambda _: False)
    with TF32(), pytest.warns(tsb.ConvergenceWarning):
        tsb.Lasso(0.03, backend="torch", max_iter=300)(*sparse(dtype=torch.float32)[:2])


@each()
@lenient
def test_every_solver_converges_and_no_product_is_rounded(case, hurry):
    y, A, x = sparse((2,), m=10, n=12, k=1, dtype=torch.float32)
    layers = [case.build(1.0, max_iter=2, tol=1.0)] * case.differentiable + (
        [case.build(1.0).unroll(2)] if case.unrolls else []
    )
    with TF32() as mode:
        solution = case.build(1.0, backend="torch").solve(y, A, generator=seeded(), **case.keywords(x))
        hurry()
        for layer in layers:
            layer(y.requires_grad_(), A.requires_grad_(), backend="torch", **case.keywords(x)).sum().backward()
    assert solution.converged.all()
    assert mode.rounded == 0 < mode.spared


@pytest.mark.parametrize("checkpoint", [False, True])
def test_the_layers_around_a_net_keep_the_callers_setting(checkpoint):
    y, A, _ = sparse(dtype=torch.float32)
    net, first, last = tsb.CCM().unroll(2, checkpoint=checkpoint), torch.eye(20, requires_grad=True), torch.eye(30)
    with TF32() as mode:
        (net(y @ first, A) @ last).sum().backward()
    assert mode.rounded == 4
    assert first.grad.any()


def test_second_derivatives_and_function_transforms_are_guarded_too():
    y, A, _ = sparse(dtype=torch.float32)
    net = tsb.Lasso(0.03).unroll(2)
    with TF32() as mode:
        (slope,) = torch.autograd.grad(net(y.requires_grad_(), A).square().sum(), y, create_graph=True)
        slope.square().sum().backward()
        assert distance(torch.func.grad(lambda y: net(y, A).square().sum())(y.detach()), slope) < 1e-6
    assert mode.rounded == 0


def test_the_setting_comes_back_after_an_error_in_either_pass():
    class Failing(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: x.clone())
        backward = staticmethod(lambda ctx, grad: 1 / 0)

    class Fragile(Matrix):
        def forward(self, x):
            return Failing.apply(super().forward(x))

    y, A, _ = sparse(dtype=torch.float32)
    with pytest.raises(ZeroDivisionError):
        tsb.Lasso(0.03).unroll(2)(y, Fragile(A)).sum().backward()
    with pytest.raises(ValueError, match="n_nonzero"):
        tsb.OMP(31)(y, A)
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"


def test_a_setting_made_through_the_newer_switches_is_kept():
    torch.set_float32_matmul_precision("highest")
    torch.backends.cuda.matmul.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"
    with torch.backends.flags(fp32_precision="tf32"), TF32() as mode:
        before = settings()
        tsb.Lasso(0.03, backend="torch")(*sparse(dtype=torch.float32)[:2])
        assert (settings(), mode.rounded) == (before, 0)
    assert torch.backends.cuda.matmul.fp32_precision == "none"
    torch.set_float32_matmul_precision("high")
