"""What an outsider can build on: subclasses, stages, knobs, counts, moments and saving."""

import subprocess
import sys

import pytest
import torch

import torchsparse_bayes as tsb
from tests.contract.cases import lenient
from tests.problems import NOISE, Matrix, distance, sparse
from torchsparse_bayes.extend import Stage
from torchsparse_bayes.priors import BernoulliGaussian, Gaussian, PointMass


@lenient
@pytest.mark.parametrize(("base", "arguments"), [(tsb.Lasso, (0.03,)), (tsb.OMP, (3,)), (tsb.FastSBL, ())])
def test_a_subclass_runs_its_own_step(base, arguments):
    class Clamped(base):
        def step(self, problem, state, layer):
            new = super().step(problem, state, layer)
            return new.replace(x=new.x.relu())

    class Reporting(base):
        def extras(self, problem, state):
            return {"top": state.x.amax(-1)}

    y, A, x = sparse()
    solution = Clamped(*arguments, max_iter=200).solve(y, A)
    assert base(*arguments)(y, A).min() < -1
    assert (solution.backend, solution.x.min()) == ("torch", 0)
    assert distance(Clamped(*arguments)(x.abs() @ A.T, A), x.abs()) < 0.1
    assert Reporting(*arguments).solve(y, A).backend == "compiled"
    with pytest.raises(ValueError, match="overrides step"):
        Clamped(*arguments)(y, A, backend="compiled")


@lenient
def test_a_changed_step_does_not_get_its_bases_gradient():
    class Halved(tsb.Lasso):
        def step(self, problem, state, layer):
            new = super().step(problem, state, layer)
            return new.replace(x=new.x / 2)

    y = torch.tensor([3.0, -2.0], dtype=torch.float64, requires_grad=True)
    Halved(1.0, max_iter=50)(y, torch.eye(2).double()).sum().backward()
    assert y.grad.tolist() == pytest.approx([0.5, 0.5])


def test_a_part_keeps_its_kernel_unless_it_overrides_what_that_replaces():
    class Mine(BernoulliGaussian):
        pass

    class Positive(BernoulliGaussian):
        def posterior(self, t, noise_std):
            return super().posterior(t.relu(), noise_std)

    class Flat(tsb.penalties.L1):
        def prox(self, v, step=1.0):
            return super().prox(v, step).clamp(-0.5, 0.5)

    y, A, _ = sparse()
    mine, plain = (tsb.CCM(kind(0.1), noise_std=NOISE).solve(y, A) for kind in (Mine, BernoulliGaussian))
    assert mine.backend == "compiled"
    assert torch.equal(mine.x, plain.x)
    assert tsb.CCM(Positive(0.1), noise_std=NOISE, tol=0, max_iter=3)(y, A).min() == 0
    assert tsb.GIST(Flat(0.01))(y, A).abs().max() == 0.5


class Cancelling(tsb.priors.Prior):
    def posterior(self, t, noise_std):
        v = noise_std**2
        return t / (1 + v), v - v * v / (1 + v)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", [tsb.LMMSE, tsb.VAMP])
def test_moments_survive_a_formula_that_cancels(kind, dtype):
    y, A, _ = sparse(dtype=dtype)
    assert distance(kind(Cancelling(), noise_std=0.1)(y, A), tsb.LMMSE(Gaussian(), noise_std=0.1)(y, A)) < 1e-4


def test_moments_are_given_or_refused_by_name():
    class Improper(tsb.priors.Prior):
        def posterior(self, t, noise_std):
            return t, noise_std**2 + 0 * t

    class Told(Improper):
        def moments(self):
            return 0.5, 4.0

    y, A, _ = sparse()
    with pytest.raises(ValueError, match=r"Improper gives no mean.*moments\(\)"):
        tsb.LMMSE(Improper(), noise_std=0.1)(y, A)
    assert torch.equal(tsb.LMMSE(Told(), noise_std=0.1)(y, A), tsb.LMMSE(Gaussian(0.5, 2.0), noise_std=0.1)(y, A))
    assert [float(v) for v in BernoulliGaussian(0.25, 2.0).moments()] == [0, 1]


@tsb.register
class Halving(tsb.Solver):
    """Each step goes half way to ``gain * y``."""

    def __init__(self, gain=1.0, rounds=2, **options):
        super().__init__(**options)
        self.declare("gain", gain)
        self.declare("rounds", rounds, "count")

    def start(self, problem):
        return tsb.State(problem.initial())

    def step(self, problem, state, layer):
        return tsb.State((state.x + layer.get("pull") * self.gain * problem.y) / 2)

    def measure(self, problem, state, previous):
        return (state.x - previous.x).norm(dim=-1, keepdim=True) / problem.y_norm

    def stages(self, problem):
        return [Stage("early", values={"gain": 8.0}, tol=0, max_iter=1)] * (self.rounds - 1) + [Stage()]

    def knobs(self, plan):
        return {"pull": tsb.Knob("mine")}


Y, EYE = torch.tensor([[1.0, 2.0], [3.0, 4.0]]), torch.eye(2)


def test_stages_run_in_turn_and_are_counted():
    solution = Halving(tol=0, max_iter=2).solve(Y, EYE, rounds=3, iterates=True)
    assert solution.iterates[:, 0, 0].tolist() == [3.5, 2.25]  # after 4 and 6
    assert (solution.n_iter.tolist(), solution.total_iter.tolist()) == ([2, 2], [4, 4])
    assert torch.equal(Halving(rounds=3).unroll(2)(Y, EYE), solution.x)


@pytest.mark.parametrize("trusted", [True, False])
def test_a_stage_can_take_some_problems_or_be_another_solver(trusted):
    @tsb.register(trusted=trusted)
    class Retrying(Halving):
        def stages(self, problem):
            first = yield Stage(solver=tsb.LMMSE(Gaussian(), noise_std=1.0), trial=True)
            large = first.state.x[..., 0] > 1
            second = yield Stage(x0=first.state.x, rows=large, tol=0, max_iter=2)
            return second.keep_where(large, first)

    solution = Retrying(torch.tensor([[5.0], [1.0]])).solve(Y, EYE)
    assert solution.x.tolist() == [[0.5, 1], [2.625, 3.5]]
    assert solution.total_iter.tolist() == [1 if trusted else 3, 3]


@pytest.mark.parametrize(
    ("solver", "least"),
    [
        (tsb.CCM(BernoulliGaussian(0.1), noise_std=NOISE, start="vamp"), 30),
        (tsb.CCM(), 20),
        (tsb.FITRA(snr_db=20), 16),
        (tsb.SpaRSA(0.03, delta=0.1), 3),
        (tsb.MAPMM([PointMass(), Gaussian()], tsb.states.Bernoulli(0.1), noise_std=NOISE), 41),
    ],
)
def test_the_librarys_starts_are_counted(solver, least):
    y, A, _ = sparse()
    solution, single = solver.solve(y, A), tsb.Lasso(0.03).solve(y, A)
    assert (solution.total_iter >= solution.n_iter + least).all()
    assert torch.equal(single.total_iter, single.n_iter)


def test_a_knob_of_ones_own_group_trains():
    net = Halving().unroll(2, learn=["mine"])
    net(Y, EYE).sum().backward()
    assert net.raw_pull.grad.tolist() == [2.5, 5]
    with pytest.raises(ValueError, match="'mine', got 'mien'"):
        Halving().unroll(2, learn=["mien"])


def test_counts_are_hyperparameters():
    y, A, _ = sparse()
    assert (tsb.OMP(1)(y, A, n_nonzero=2) != 0).sum(-1).tolist() == [2] * 3
    assert (tsb.Screening(9)(y, A, keep=3) != 0).sum(-1).tolist() == [3] * 3
    for wrong in (0, 2.5, torch.tensor([1, 2])):
        with pytest.raises(ValueError, match="n_nonzero must be an integer of at least 1"):
            tsb.OMP(1)(y, A, n_nonzero=wrong)


def test_a_registered_class_is_saved_and_loaded(tmp_path):
    net = Halving(0.5, 3, validate=False).unroll(2, learn=["mine"])
    net.raw_pull.data += 1
    tsb.save(net, tmp_path / "net")
    twin = tsb.load(tmp_path / "net")
    assert twin.solver.config() == {"gain": 0.5, "rounds": 3, "validate": False}
    assert torch.equal(twin(Y, EYE), net(Y, EYE))
    code = f"import torchsparse_bayes as tsb; tsb.load({str(tmp_path / 'net')!r})"
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert all(word in error for word in ("Halving", "tsb.register", "state_dict"))


def test_a_class_that_could_not_be_rebuilt_is_not_saved(tmp_path):
    @tsb.register
    class Forgetful(tsb.Lasso):
        def __init__(self, share=0.5):
            super().__init__(share / 10)

    @tsb.register
    class Fixed(tsb.Lasso):
        def __init__(self, **options):
            super().__init__(0.1, **options)

    for kind, message in ((Forgetful, "share"), (Fixed, "cannot be rebuilt")):
        with pytest.raises(TypeError, match=message):
            tsb.save(kind(), tmp_path / "file")
    with pytest.raises(ValueError, match="taken"):
        tsb.register(Fixed, name="Lasso")


def test_a_subclass_may_keep_data_under_the_name_of_a_hook():
    class Boxed(tsb.Solver):
        def __init__(self, config):
            super().__init__()
            self.config, self.stages = config, torch.nn.Identity()
            self.declare("limits", torch.tensor([0.0, 2.5]), per=None)

        def start(self, problem):
            return tsb.State(problem.initial())

        def step(self, problem, state, layer):
            return tsb.State(self.stages(problem.y).clamp(*self.limits) * self.config["gain"])

        measure = Halving.measure

    A = Matrix(EYE)
    A.register_buffer("columns", torch.arange(2))
    A.column_norms = None
    assert Boxed({"gain": 2})(Y, EYE).tolist() == [[2, 4], [5, 5]]
    assert "gain" in repr(Boxed({"gain": 2}))
    assert tsb.SupportOracle()(Y, A, support=A.columns).tolist() == [[0, 2], [0, 4]]


def test_a_net_with_a_start_compiles_whole():
    y, A, _ = sparse(m=5, n=8, k=1)
    net = tsb.CCM(BernoulliGaussian(0.1), noise_std=NOISE, start="lmmse").unroll(1).eval()
    assert distance(torch.compile(net, backend="eager", fullgraph=True)(y, A), net(y, A)) < 1e-9
