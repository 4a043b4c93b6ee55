import _thread
import queue
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import Matrix, distance, sparse
from torchsparse_bayes.base.threads import run_rows


def test_hyperparameters_broadcast_and_can_be_overridden():
    y, A, _ = sparse(())
    lams = torch.tensor([[0.01], [0.1]], dtype=torch.float64)
    solver = tsb.ProximalGradient(tsb.penalties.L1(5.0))
    path = solver(y, A, lam=lams)
    assert distance(path[1], tsb.Lasso(0.1)(y, A)) < 1e-7
    assert distance(path[0], solver(y, A, penalty=tsb.penalties.L1(0.01))) < 1e-7
    assert solver.penalty.lam == 5
    assert torch.equal(tsb.Lasso(5.0).unroll(3)(y, A, lam=0.1), tsb.Lasso(0.1).unroll(3)(y, A))


def test_hyperparameters_are_checked_at_each_call():
    y, A, _ = sparse()
    solver = tsb.Lasso(torch.nn.Parameter(torch.tensor(0.1)))
    solver.lam.data -= 1
    with pytest.raises(ValueError, match="lam must be zero or positive"):
        solver(y, A)
    with pytest.raises(ValueError, match=r"noise_std has shape \[3\].*\[B, 1\]"):
        tsb.CCM()(y, A, noise_std=torch.ones(3))
    with pytest.raises(ValueError, match=r"lam has shape \[7\].*\[30\]"):
        solver(y, A, lam=torch.ones(7))
    with pytest.raises(ValueError, match="no kernel"):
        tsb.ADMM(tsb.penalties.L1(1), backend="compiled")(y, A)


def test_integers_and_single_entries():
    x = tsb.Lasso(2)(np.array([4]), np.array([[2]]))
    assert (x.dtype, x.tolist()) == (torch.float32, [1.5])


def test_unroll_copies_and_explains_what_it_needs():
    solver = tsb.CCM(tsb.priors.BernoulliGaussian(torch.nn.Parameter(torch.tensor(0.1))))
    net = solver.unroll(3)
    assert [name for name, _ in net.named_parameters()] == ["raw_threshold", "raw_step"]
    solver.prior.prob.data.fill_(0.5)
    assert net.solver.prior.prob == pytest.approx(0.1)
    for keywords, message in [
        ({"learn": ["prior_per_coefficient"]}, "signal_shape="),
        ({"learn": ["matrices"]}, "A="),
        ({"learn": ["coupling"], "init": "exact"}, "nothing to learn"),
        ({"learn": ["thresholds"]}, "one of"),
        ({"init": "zero"}, "init"),
    ]:
        with pytest.raises(ValueError, match=message):
            solver.unroll(3, **keywords)


@dataclass(frozen=True)
class Cached(tsb.State):
    target: torch.Tensor


class Ridge(tsb.Solver):
    """A user's solver, which keeps a constant in its state."""

    def __init__(self, weight):
        super().__init__(tol=1e-13)
        self.declare("weight", weight, "positive")

    def start(self, problem):
        return Cached(problem.initial(), problem.A.adjoint(problem.y))

    def step(self, problem, state, layer):
        slope = problem.A.adjoint(problem.A(state.x)) + self.weight * state.x - state.target
        return state.replace(x=state.x - slope / (problem.A.norm() ** 2 + self.weight))

    def measure(self, problem, state, previous):
        return (state.x - previous.x).norm(dim=-1, keepdim=True) / problem.y_norm


@pytest.mark.parametrize("gradient", ["implicit", "backprop"])
def test_a_users_solver_gets_the_right_gradients(gradient):
    y, A, x = sparse()
    inputs = [value.requires_grad_() for value in (y, A, torch.tensor(0.7, dtype=torch.float64))]
    exact = y @ A @ (A.T @ A + inputs[2] * torch.eye(30).double()).inverse()
    ours = Ridge(inputs[2])(y, A, gradient=gradient)
    for a, b in zip(*(torch.autograd.grad((v * x).sum(), inputs) for v in (ours, exact)), strict=True):
        assert distance(a, b) < 1e-9


class Solving(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, index):
        return tsb.Lasso(0.05, backend="compiled")(*sparse((200,))[:2])


@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_kernels_run_in_threads_and_in_workers():
    expected = Solving()[0]
    # The worker goes first: torch's own matrix product can hang in a process that was forked just as a thread ended.
    results = list(torch.utils.data.DataLoader(Solving(), batch_size=None, num_workers=1, timeout=120))
    with ThreadPoolExecutor(3) as pool:
        results += pool.map(Solving().__getitem__, range(3))
    assert all(distance(result, expected) < 1e-9 for result in results)


def test_an_interrupt_stops_a_kernel(request):
    # A shell's background job ignores SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    second, told = threading.Event(), queue.SimpleQueue()

    def kernel(first, last, stop):
        if first == 0:
            second.wait(30)
            _thread.interrupt_main()
            return
        second.set()
        deadline = time.monotonic() + 30  # so that a failure cannot hang
        while not stop[0] and time.monotonic() < deadline:
            time.sleep(0.01)
        told.put(stop[0])
        time.sleep(0.05)  # lets the caller cancel the rest

    with pytest.raises(KeyboardInterrupt):
        run_rows(kernel, 10, (), 2, 10**7)
    assert told.get(timeout=60)
    assert told.qsize() < 8


def test_an_override_goes_to_the_part_that_has_that_value():
    y, A, _ = sparse()
    solvers = [
        tsb.MAPMM([tsb.priors.PointMass(), tsb.priors.Gaussian(mean)], tsb.states.Bernoulli(0.1), noise_std=0.01)
        for mean in (0.0, 0.5)
    ]
    assert torch.equal(solvers[0](y, A, mean=0.5), solvers[1](y, A))


def test_a_whole_part_can_be_set_in_a_call_and_is_checked():
    y, A, _ = sparse()
    prior, blind = tsb.priors.BernoulliGaussian(0.5), tsb.CCM(tol=0, max_iter=3, backend="torch")
    expected = tsb.CCM(tsb.priors.BernoulliGaussian(0.1), tol=0, max_iter=3, backend="torch")(y, A)
    assert torch.equal(blind(y, A, prior=prior, prob=0.1), expected)
    assert not torch.equal(blind(y, A), expected)
    for solver, part, message in [
        (blind, {"prior": tsb.penalties.L1(1)}, "must be a Prior"),
        (tsb.VAMP(prior, noise_std=1), {"prior": tsb.priors.BesselK(1, 1)}, "VAMP needs a prior with posterior"),
        (tsb.LLA(tsb.penalties.MCP(1)), {"penalty": tsb.penalties.Hard(1)}, "slope"),
        (tsb.GIST(tsb.penalties.L1(1)).unroll(1), {"penalty": prior}, "must be a Penalty"),
    ]:
        with pytest.raises(TypeError, match=message):
            solver(y, A, **part)


def test_a_state_dict_brings_its_own_groups_and_edges():
    group, other = (tsb.penalties.Group(tsb.penalties.L1(1), labels) for labels in ([0, 1, 0, 1], [0, 1, 2, 2]))
    group.load_state_dict(other.state_dict())
    assert group(torch.tensor([1.0, 2, 3, 4])) == 8
    ising = tsb.states.Ising([[0, 9]])
    ising.load_state_dict(tsb.states.Ising([[0, 1]]).state_dict())
    assert ising.cost(torch.tensor([0, 1])) == 1


def test_a_value_left_as_none_must_come_with_the_call():
    y, A, _ = sparse()
    assert torch.equal(tsb.Lasso(None)(y, A, lam=0.1), tsb.Lasso(0.1)(y, A))
    for solver, values, name in [
        (tsb.Lasso(None), {}, "lam is None, but Lasso"),
        (tsb.ADMM(tsb.penalties.L1(0.1)).unroll(1), {"lam": None, "validate": False}, "lam is None, but L1"),
        (tsb.CCM(tsb.priors.BernoulliGaussian(None)), {}, "prob is None"),
        (tsb.AntiSparseGibbs(), {"snr_db": None}, "snr_db must be given"),
    ]:
        with pytest.raises(ValueError, match=name):
            solver(y, A, **values)


def test_a_misspelt_declaration_is_refused():
    with pytest.raises(ValueError, match="valid must be one of"):
        tsb.Solver().declare("lam", -1.0, "postive")
    with pytest.raises(ValueError, match="per must be one of"):
        tsb.Solver().declare("lam", 1.0, per="row")


def test_a_list_of_components_can_be_set_in_a_call():
    y, A, _ = sparse()
    wide, narrow = ([tsb.priors.PointMass(), tsb.priors.Gaussian(0.0, std)] for std in (1.0, 0.01))
    solver, other = (tsb.MAPMM(c, tsb.states.Bernoulli(0.1), noise_std=0.01, tol=0, max_iter=2) for c in (wide, narrow))
    assert torch.equal(solver(y, A, components=narrow), other(y, A))
    assert distance(solver(y, A), other(y, A)) > 0.1
    with pytest.raises(TypeError, match="components must list"):
        solver(y, A, components=[tsb.penalties.L1(1.0)] * 2)


def test_a_table_may_mix_numbers_with_flags():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame({"size": [1.0, 2.0, 4.0], "flag": [True, False, True]})
    y, solver = np.array([3.0, 2.0, 6.0]), tsb.LMMSE(tsb.priors.Gaussian(), noise_std=1e-4)
    assert solver(y, table).tolist() == pytest.approx([1, 2])
    with pytest.raises(TypeError, match=r"A must be .* DataFrame .*'red'"):
        solver(y, table.assign(colour="red"))
    with pytest.raises(ValueError, match=r"A must be finite.*\[1, 2\]"):
        solver(y, table.assign(count=pandas.array([1, None, 2])))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "adjoint",
    [lambda A, r: r @ A, lambda A, r: 1.1 * r @ A.conj(), lambda A, r: (r @ A.conj()).flip(-1)],
    ids=["conjugate", "factor", "flip"],
)
def test_a_wrong_adjoint_is_reported(adjoint, monkeypatch):
    y, A, _ = sparse(dtype=torch.complex64)
    solver = tsb.Lasso(0.1, tol=0, max_iter=1)
    solver(y, Matrix(A))
    monkeypatch.setattr(Matrix, "adjoint", lambda self, r: adjoint(self.weights, r))
    solver(y, Matrix(A), validate=False)
    with pytest.warns(UserWarning, match="Matrix has an adjoint that does not match"):
        solver(y, Matrix(A))
    monkeypatch.setattr(Matrix, "adjoint", lambda self, r: r)
    with pytest.raises(ValueError, match=r"shape that Matrix\.adjoint returns must be"):
        solver(y, Matrix(A))


def test_slips_in_a_users_parts_are_named(monkeypatch):
    y, A, _ = sparse((2,))
    solver = tsb.Lasso(0.1, tol=0, max_iter=1)

    class Forgetful(Matrix):
        def __init__(self):
            self.shape = A.shape

    class MeanOnly(tsb.priors.Prior):
        def posterior(self, t, noise_std):
            return t / 2

    with pytest.raises(TypeError, match=r"super\(\).__init__"):
        solver(y, Forgetful())
    with pytest.raises(TypeError, match="the mean and the variance"):
        tsb.CCM(MeanOnly(), noise_std=0.1)(y, A)
    monkeypatch.setattr(Matrix, "forward", lambda self, x: x.roll(1) @ A.T)
    with pytest.warns(UserWarning, match="mixes the problems"):
        solver(y, Matrix(A))
    monkeypatch.setattr(Matrix, "forward", lambda self, x: A @ x)
    with pytest.raises(RuntimeError, match=r"Matrix\.forward must take a batch"):
        solver(y, Matrix(A))


def test_swapped_and_transposed_arguments_get_a_hint():
    y, A, _ = sparse()
    for arguments, hint in [((A, y), "y comes first"), ((A, y[0]), "y first"), ((y, A.T), r"pass A\.T")]:
        with pytest.raises(ValueError, match=hint):
            tsb.Lasso(0.1)(*arguments)


def test_a_misspelt_keyword_gets_a_suggestion():
    with pytest.raises(TypeError, match="did you mean noise_std"):
        tsb.CCM(noise_sdt=0.1)
    with pytest.raises(TypeError, match="did you mean max_iter"):
        tsb.Lasso(0.1)(*sparse()[:2], maxiter=3)
    with pytest.raises(ValueError, match="n_layers must be between"):
        tsb.CCM().unroll(10**9)


def test_a_net_gives_the_prior_that_it_learned():
    y, A, _ = sparse()
    net, plain = (
        tsb.CCM(tsb.priors.BernoulliGaussian(0.5), noise_std=0.01).unroll(2, learn=[g]) for g in ("prior", "step")
    )
    net.raw_prior_prob.data -= 2
    prior = net.learned_prior()
    assert float(prior.prob) == pytest.approx(0.1236, abs=1e-3)  # the log odds fell by 8 tanh(2 / 8)
    assert net.solver.prior.prob == 0.5
    assert distance(plain(y, A, prior=prior), net(y, A)) < 1e-5
    with pytest.raises(ValueError, match="holds no prior"):
        tsb.CCM().unroll(2).learned_prior()


def test_a_missing_extra_lists_the_public_ones():
    y, A, _ = sparse(())
    with pytest.raises(AttributeError, match=r"its extras are \['covariance', .*'variance'\]"):
        _ = tsb.FastSBL().solve(y, A).std
