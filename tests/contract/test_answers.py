"""Independence, units, degenerate problems, and what a solver reports."""

import copy
import pickle
import warnings

import pytest
import torch

import torchsparse_bayes as tsb
from tests.contract.cases import each, forms, lenient
from tests.problems import distance, seeded, sparse


@forms(random=False)
@lenient
def test_each_problem_stands_alone(case, make):
    y, A, x = sparse((5,))
    solver, keywords = make.briefly(300), case.keywords(x)
    first = solver.solve(y, A, **keywords)
    others = torch.stack([y[0], 1e6 * y[1], 0 * y[2], y[3] + y[4], y[4]])
    second = solver.solve(others, A, **keywords)
    assert distance(second.x[0], first.x[0]) < 1e-12
    assert (second.status[0], second.n_iter[0]) == (first.status[0], first.n_iter[0])
    assert distance(solver(y[0], A, **case.keywords(x[0])), first.x[0]) < case.agreement


@forms(has_units=False)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_no_units(case, make, unit):
    y, A, x = sparse(dtype=torch.float32)
    scaled = make(unit)(y * unit, A, generator=seeded(), **case.keywords(x))
    assert distance(scaled / unit, make.settled(torch.float32).x) < max(2e-3, case.agreement)


@forms()
def test_a_zero_row_gives_zero_and_finite_gradients(case, make):
    y, A, x = sparse()
    y[1] = 0
    y.requires_grad_(case.differentiable), A.requires_grad_(case.differentiable)
    solution = make().solve(y, A, **case.keywords(x))
    assert solution.x[1].abs().max() == 0
    assert solution.x[[0, 2]].any(-1).all()
    assert solution.status[1] <= tsb.Status.COMPLETED
    if case.differentiable:
        solution.x.sum().backward()
        assert y.grad.isfinite().all()
        assert A.grad.isfinite().all()


@forms(random=False, images=False)
def test_a_zero_column_changes_nothing(case, make):
    y, A, x = sparse(n=29)
    solver, pad = make(), torch.nn.functional.pad
    answer = solver(y, pad(A, (0, 1)), **case.keywords(pad(x, (0, 1))))
    assert answer[:, -1].abs().max() == 0
    assert distance(answer[:, :-1], solver(y, A, **case.keywords(x))) < case.agreement


@forms()
@lenient
@pytest.mark.parametrize(("m", "n"), [(1, 4), (6, 3), (40, 5)])
def test_odd_shapes_and_repeated_columns_stay_finite(case, make, m, n):
    y, A, x = sparse(m=m, n=n, k=1, dtype=torch.float32)
    A[:, 1] = A[:, 0]
    solution = make.briefly(100).solve(y, A, **case.keywords(x))
    assert solution.x.isfinite().all()
    assert (solution.status < tsb.Status.DIVERGED).all()
    assert m == 1 or case.random or distance(solution.x @ A.T, y) < 0.9  # one value cannot tell signal from noise


@each(iterative=True, random=False)
def test_falling_short_warns_once_and_leaves_no_trace(case):
    y, A, _ = sparse()
    solver = case.build(1.0)
    before, keys = solver(y, A), set(vars(solver))
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = solver.solve(y, A, max_iter=1)
    assert [warning.category for warning in caught] == [tsb.ConvergenceWarning]
    assert "3 of 3" in str(caught[0].message)
    assert "raise max_iter" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert (solution.status == tsb.Status.MAX_ITER).all()
    assert solution.x.abs().max() > 0
    assert torch.equal(solver(y, A), before)
    assert set(vars(solver)) == keys


@each(iterative=True, random=False)
def test_single_precision_admits_its_limit(case, thorough):
    m, n = (5000, 30) if thorough else (400, 10)
    y, A, _ = sparse(m=m, n=n, dtype=torch.float32, noise=0.2 / m**0.5)
    assert distance(case.build(1.0)(y, A), case.build(1.0)(y.double(), A.double())) < max(1e-3, case.agreement)
    with pytest.warns(tsb.ConvergenceWarning):
        assert not case.build(1.0).solve(y, A, tol=1e-12, max_iter=200).converged.any()


@each(iterative=True, random=False)
def test_records(case, capsys):
    y, A, _ = sparse()
    solution = case.build(1.0).solve(y, A, history=True, iterates=True, progress=True)
    steps = int(solution.n_iter.max())
    assert solution.history.shape == (steps, 3)
    assert solution.iterates.shape == (steps, 3, 30)
    assert torch.equal(solution.iterates[-1], solution.x)
    assert solution.objective is None or torch.allclose(solution.history[-1], solution.objective)
    assert type(case.build(1.0)).__name__ in capsys.readouterr().err


@each(iterative=True, random=False)
def test_tol_zero_takes_the_steps_asked_for_on_each_backend(case, monkeypatch):
    y, A, _ = sparse()
    solver, indices = case.build(1.0, tol=0, max_iter=3), []
    quickest, step = solver.solve(y, A), type(solver).step
    monkeypatch.setattr(type(solver), "step", lambda *given: indices.append(given[-1].index) or step(*given))
    plain = solver.solve(y, A, backend="torch")
    assert indices[-3:] == [0, 1, 2]  # after those of any earlier stage
    for solution in (quickest, plain):
        assert (solution.n_iter == 3).all()
        assert (solution.status == tsb.Status.COMPLETED).all()
        assert distance(solution.x @ A.T, y) < 0.7
    if quickest.backend != "torch":  # a solver's own tests hold its torch steps to their formulas
        assert distance(quickest.x, plain.x) < 1e-10


@each(kernel=True, random=False)
@pytest.mark.parametrize("count", [1, 40])
def test_backends_agree_on_uneven_columns(case, count):
    y, A, _ = sparse((count,), m=30, n=40, dtype=torch.complex128 if case.complex else torch.float64)
    A = A * torch.linspace(0.7, 1.5, 40)
    assert distance(case.build(1.0, backend="compiled")(y, A), case.build(1.0, backend="torch")(y, A)) < case.agreement


@forms()
@lenient
def test_copies_give_identical_outputs(case, make, tmp_path):
    y, A, x = sparse()
    solver = make.briefly(5)
    for parameter in solver.parameters():
        parameter.data.normal_(0, 0.1)

    def answer(module):
        return module(y, A, generator=seeded(1), **case.keywords(x))

    keys, expected, fresh = list(solver.state_dict()), answer(solver), make.briefly(5)
    assert list(solver.state_dict()) == keys
    fresh.load_state_dict(solver.state_dict(), strict=True)
    tsb.save(solver, tmp_path / "solver.safetensors")
    for twin in (
        fresh,
        copy.deepcopy(solver),
        pickle.loads(pickle.dumps(solver)),
        tsb.load(tmp_path / "solver.safetensors"),
    ):
        assert distance(answer(twin), expected) == 0
        assert repr(twin) == repr(solver)


@forms()
@lenient
def test_randomness_comes_from_the_generator_alone(case, make):
    y, A, x = sparse()
    solver, before = make.briefly(5), torch.get_rng_state()
    first, again, other = (solver(y, A, generator=seeded(seed), **case.keywords(x)) for seed in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), before)
    assert distance(first, again) == 0
    assert torch.equal(first, other) != case.random
