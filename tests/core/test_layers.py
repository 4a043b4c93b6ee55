"""Solvers inside networks: implicit gradients, compiling and exporting."""

import onnxruntime
import pytest
import torch

import torchsparse_bayes as tsb
from tests.contract.cases import each, lenient
from tests.problems import distance, sparse
from torchsparse_bayes.penalties import L1, Group
from torchsparse_bayes.priors import BernoulliGaussian, BernoulliUniform

BATCH = ({0: torch.export.Dim("batch")},)


@pytest.mark.parametrize("kind", [tsb.Lasso, tsb.FITRA, lambda lam, **o: tsb.ADMM(Group(L1(lam), 2), **o)])
def test_implicit_gradients_agree_with_a_long_unrolling(kind):
    y, A, x = sparse(m=20, n=10, noise=0.1)
    A = tsb.operators.Convolution(torch.nn.Parameter(torch.tensor([1.0, 0.3]).double()), 20) @ A
    inputs = [y.requires_grad_(), A.left.kernel, torch.tensor(0.3, dtype=torch.float64, requires_grad=True)]
    answers = kind(inputs[2])(y, A), kind(inputs[2], tol=0, max_iter=400)(y, A)
    for implicit, unrolled in zip(*(torch.autograd.grad((v * x).sum(), inputs) for v in answers), strict=True):
        assert distance(implicit, unrolled) < 1e-5


@lenient
def test_implicit_gradients_and_checkpoints_store_less_than_backpropagation():
    y, A, _ = sparse()

    def stored(solver):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: (sizes.append(t.numel()), t)[1], lambda t: t):
            solver(y.requires_grad_(), A)
        return sum(sizes)

    fixed = [stored(tsb.Lasso(1e-3, backend="torch", max_iter=n)) for n in (5, 100)]
    assert 0 < fixed[0] == fixed[1] < stored(tsb.Lasso(1e-3, tol=0, max_iter=100)) / 10
    assert stored(tsb.CCM().unroll(12, checkpoint=True)) < stored(tsb.CCM().unroll(12)) / 3


def test_an_unconverged_gradient_is_reported():
    y, A, _ = sparse()
    with pytest.warns(tsb.ConvergenceWarning, match="gradients assume convergence"):
        tsb.Lasso(0.01, max_iter=2)(y.requires_grad_(), A)


@pytest.mark.parametrize(
    ("prior", "dtype", "init", "learn"),
    [
        (BernoulliGaussian(0.2), torch.float64, "auto", "prior_per_coefficient"),
        (BernoulliGaussian(0.2), torch.complex128, "auto", "matrices"),
        (BernoulliUniform(0.2, 1, 2), torch.float64, "exact", "prior"),
        (None, torch.float64, "exact", "matrices"),
    ],
)
def test_the_compiled_sweep_has_the_gradients_of_torch(prior, dtype, init, learn):
    y, A, x = sparse(m=6, n=9, k=2, dtype=dtype)
    A = (A * torch.linspace(0.5, 2, 9)).requires_grad_()
    net = tsb.CCM(prior, noise_std=0.1, block_size=1).unroll(3, init=init, learn=("threshold", "step", learn), A=A)
    inputs = [y.requires_grad_(), A, *net.double().parameters()]
    answers = [net(y, A, backend=backend) for backend in ("auto", "torch")]
    assert not torch.equal(*answers)
    assert distance(*answers) < 1e-10
    for ours, theirs in zip(*(torch.autograd.grad((v * x).real.sum(), inputs) for v in answers), strict=True):
        assert distance(ours, theirs) < 1e-8


@each(unrolls=True, random=False)
def test_a_net_compiles_whole_and_exports_for_any_batch(case, thorough):
    if "-" in case.name and not thorough:
        pytest.skip("a variant of another case; --thorough traces it")
    y, A, _ = sparse((5,), m=4, n=4, k=1, dtype=torch.float32)
    layer = case.build(1.0).unroll(1).bind(A).eval()
    torch.compiler.reset()
    assert distance(torch.compile(layer, fullgraph=True, backend="eager")(y), layer(y)) < 1e-5
    assert distance(torch.export.export(layer, (y[:3],), dynamic_shapes=BATCH).module()(y), layer(y)) < 1e-4


@each(unrolls=True, random=False)
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit.trace")
def test_a_traced_net_answers_for_new_data(case):
    y, A, _ = sparse((4,))
    layer = case.build(1.0).unroll(2).bind(A).eval()
    assert distance(torch.jit.trace(layer, y[:2], check_trace=False)(2 * y[2:]), layer(2 * y[2:])) < 1e-6


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:`torch.jit.trace")
@pytest.mark.parametrize("solver", [tsb.Lasso(0.1, max_iter=300), tsb.OMP(5)])
def test_a_trace_does_not_keep_a_kernels_answer_as_a_constant(solver):
    y, A, _ = sparse((4,))
    with pytest.warns(UserWarning, match="A trace cannot stop"):
        traced = torch.jit.trace(solver.bind(A), y[:2], check_trace=False)
    assert distance(traced(y[2:]), solver(y[2:], A)) < 1e-6


def test_a_fixed_solver_runs_between_compiled_graphs():
    y, A, _ = sparse()
    layer = torch.nn.Sequential(tsb.Lasso(0.1).bind(A), torch.nn.Tanh())
    assert torch.equal(torch.compile(layer, backend="eager")(y), layer(y))


@pytest.mark.parametrize("solver", [tsb.CCM(BernoulliGaussian(0.1), block_size=16), tsb.ProximalGradient(L1(0.05))])
def test_onnxruntime_gives_the_same_numbers(solver, tmp_path):
    y, A, _ = sparse((5,), dtype=torch.float32)
    layer = solver.unroll(2).bind(A).eval()
    torch.onnx.export(layer, (y[:3],), tmp_path / "net.onnx", dynamic_shapes=BATCH, verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "net.onnx", providers=["CPUExecutionProvider"])
    assert distance(torch.from_numpy(session.run(None, {"y": y.numpy()})[0]), layer(y)) < 1e-4
