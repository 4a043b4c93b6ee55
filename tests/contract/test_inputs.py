"""Shapes, types and refusals."""

import numpy as np
import pytest
import torch

import torchsparse_bayes as tsb
from tests.contract.cases import CASES, each, forms, lenient, target_of
from tests.problems import Matrix, distance, seeded, sparse


def test_every_exported_solver_has_a_case():
    exported = {v for v in vars(tsb).values() if isinstance(v, type) and issubclass(v, tsb.Solver)} - {tsb.Solver}
    assert exported <= {type(case.build(1.0)) for case in CASES}


@forms()
def test_finds_the_signal(case, make):
    y, A, _ = sparse()
    solution = make.finished()
    net = make.form == "net"
    assert distance(solution.x, target_of(case)) < case.accuracy
    assert distance(solution.x @ A.T, y) < case.misfit
    assert (solution.status == (tsb.Status.COMPLETED if net else tsb.Status.CONVERGED)).all()
    assert solution.backend == ("torch" if net else make.form)


@forms()
@pytest.mark.parametrize(("batch", "matrices"), [((), ()), ((2, 3), ()), ((2, 3), (2, 1)), ((3,), (3,)), ((0,), ())])
@lenient
def test_shapes(case, make, batch, matrices):
    y, A, x = sparse(batch, matrices=matrices)
    solver = make() if matrices == (2, 1) else make.briefly(5)
    solution = solver.solve(y, A, **case.keywords(x))
    assert matrices != (2, 1) or (solution.status <= tsb.Status.COMPLETED).all()
    assert solution.x.shape == x.shape
    assert solution.x.any(-1).all()
    for value in (solution.status, solution.converged, solution.n_iter, solution.measure):
        assert value.shape == batch
    assert solution.objective is None or solution.objective.shape == batch
    assert all(v.shape[: len(batch)] == batch for v in solution.extras.values() if isinstance(v, torch.Tensor))
    if matrices and not case.random:
        last = (-1,) * len(batch)
        assert distance(solution.x[last], solver(y[last], A[last], **case.keywords(x[last]))) < case.agreement


@forms(random=False)
@lenient
def test_every_kind_of_input_gives_the_same_answer_and_is_left_alone(case, make):
    y, A, x = sparse()
    solver, keywords, before = make.briefly(5), case.keywords(x), (y.clone(), A.clone())
    expected = solver(y, A, **keywords)
    frozen = y.numpy()[:, ::-1].copy()[:, ::-1]
    frozen.flags.writeable = False
    for other_y, other_A in [
        (frozen, np.asfortranarray(A.numpy())),
        (y.repeat_interleave(2, -1)[:, ::2], A.T.contiguous().T),
        (y, A.expand(3, -1, -1)),
        (y, tsb.operators.Dense(A)),
    ]:
        assert distance(solver(other_y, other_A, **keywords), expected) < case.agreement
    # An operator may take other steps to the same answer.
    assert distance(make()(y, Matrix(A), **keywords), make.settled().x) < case.agreement
    assert torch.equal(y, before[0])
    assert torch.equal(A, before[1])


@forms(iterative=True, random=False)
def test_a_warm_start_is_left_alone(case, make):
    (y, A, _), target = sparse(), target_of(case)
    x0 = target.clone()
    assert distance(make()(y, A, x0=x0), target) < case.accuracy
    assert torch.equal(x0, target)


@forms()
def test_single_precision_agrees_with_double(case, make):
    single = make.settled(torch.float32).x
    assert single.dtype == torch.float32
    assert distance(single, make.settled().x) < (0.9 if case.random else max(2e-3, case.agreement))


@forms()
@lenient
def test_real_types(case, make):
    y, A, x = sparse()
    solver, keywords = make.briefly(2), case.keywords(x)
    single = solver(y.float(), A.float(), **keywords)
    assert solver(y.float(), A, **keywords).dtype == torch.float64
    assert solver(y.half(), A.bfloat16(), **keywords).dtype == torch.float32
    with torch.autocast("cpu", torch.bfloat16):
        mixed = solver(y.float(), A.float(), **keywords)
    assert mixed.dtype == torch.float32
    assert distance(mixed, single) <= 0.9 * case.random


@forms(complex=True)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_finds_a_complex_signal(case, make, dtype):
    answer = make.finished(dtype).x
    assert answer.dtype == dtype
    assert distance(answer, target_of(case, dtype)) < case.accuracy


@forms(complex=True)
@lenient
def test_complex_answers_turn_with_y(case, make):
    y, A, x = sparse(dtype=torch.complex128)
    solver, keywords, turn = make.briefly(12), case.keywords(x), np.exp(0.7j)
    answer = solver(y, A, **keywords)
    assert distance(solver(y * turn, A, **keywords), answer * turn) < case.agreement
    assert distance(solver(y.conj(), A.conj(), **keywords), answer.conj()) < case.agreement
    y, A, x = sparse()
    keywords = case.keywords(x)
    assert distance(solver(y * 1j, A, **keywords), 1j * solver(y + 0j, A + 0j, **keywords)) < case.agreement


@each(complex=False)
def test_complex_is_otherwise_refused_by_name(case):
    with pytest.raises(ValueError, match="complex"):
        case.build(1.0)(*sparse(dtype=torch.complex64)[:2])


@forms()
def test_refusals(case, make):
    y, A, x = sparse()
    solver, keywords = make(), case.keywords(x)
    for bad_y, bad_A, extra, message in [
        (y[:, :-1], A, {}, r"y has shape \[3, 19\] but A has shape \[20, 30\]"),
        (y.T, A, {}, r"pass y\.T"),
        (y, A[0], {}, "A must be a matrix"),
        (y, A.expand(2, -1, -1), {}, "does not broadcast"),
        (y.index_fill(1, torch.tensor(4), torch.nan), A, {}, r"y must be finite.*nan at index \[0, 4\]"),
        (y, A.index_fill(1, torch.tensor(2), torch.inf), {}, "A must be finite.*inf"),
        (y, A.to("meta"), {}, "y is on cpu but A is on meta"),
        (y, A, {"x0": x[:, :5]}, "x0 has shape"),
        (y, A, {"max_iter": 0}, "max_iter"),
        (y, A, {"tol": -1.0}, "tol"),
    ]:
        with pytest.raises(ValueError, match=message):
            solver(bad_y, bad_A, **extra, **keywords)
    with pytest.raises(TypeError, match="'nosie_std'"):
        solver(y, A, nosie_std=1.0)


@each()
def test_a_huge_operator_is_applied_or_refused(case):
    A = tsb.operators.SubsampledDCT(2**15, torch.randperm(2**15)[: 2**14])
    x = torch.zeros(2**15)
    x[5] = 1
    solver = case.build(1.0, tol=0, max_iter=2)
    if case.matrix_free:
        assert solver(A(x), A, **case.keywords(x)).argmax() == 5
    else:
        with pytest.raises(ValueError, match="too large"):
            solver(A(x), A, **case.keywords(x))


@forms()
@lenient
def test_without_validation_a_bad_problem_harms_no_other(case, make):
    y, A, x = sparse(matrices=(3,))
    solver, keywords = make.briefly(20, validate=False), case.keywords(x)
    clean = solver.solve(y, A, generator=seeded(), **keywords)
    y[0, 3], A[1, 2, 2] = torch.nan, torch.inf
    solution = solver.solve(y, A, generator=seeded(), **keywords)
    assert solution.status.tolist() == [tsb.Status.NONFINITE] * 2 + [clean.status[2]]
    assert distance(solution.x[2], clean.x[2]) < case.agreement
