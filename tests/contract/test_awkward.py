"""Inputs of the kinds that break sparse solvers, each over every solver that it can touch."""

import pytest
import torch

import torchsparse_bayes as tsb
from tests.contract.cases import each, forms, lenient
from tests.problems import distance, seeded, sparse


@forms(random=False)
@lenient
def test_a_single_coefficient_gets_the_plain_answer(case, make):
    solver, x = make(), torch.tensor([1.5], dtype=torch.float64)
    solver, keywords = tsb.OMP(1, backend=make.form) if case.name == "OMP" else solver, case.keywords(x)
    columns = [torch.linspace(1, 2, m)[:, None] for m in (1, 16)]  # equal rows would count as one measurement
    once, often = (solver((a / a.norm()).double() @ x, a / a.norm(), **keywords) / x for a in columns)
    assert 0 <= once < 1.001  # one value cannot tell signal from noise, so a blind solver may return zero
    assert 0.75 < often < 1.001


@forms(random=False)
@lenient
def test_y_outside_the_columns_gives_zero(case, make):
    A = torch.nn.functional.pad(sparse(m=6, n=4)[1], (0, 0, 0, 2))
    y = torch.tensor([0, 0, 0, 0, 0, 0, 3, -4], dtype=torch.float64, requires_grad=case.differentiable)
    solution = make().solve(y, A, **case.keywords(torch.ones(4)))
    assert solution.x.abs().max() < 1e-9
    assert solution.status < tsb.Status.DIVERGED
    assert not case.differentiable or torch.autograd.grad(solution.x.sum(), y)[0].isfinite().all()


@each(random=False)
@lenient
def test_a_hard_signal_gets_the_same_answer_in_any_company(case):
    """Batches of M and of N signals are where a wrong axis broadcasts silently."""
    easy, A, truths = sparse((100,), m=8, n=12, k=1)
    truths[0] = sparse((), m=8, n=12, k=3, seed=1)[2]
    easy[0], easy[1] = A @ truths[0] + 0.01 * easy[0], 1e6 * easy[1]
    for solver in [case.build(1.0, max_iter=60)] + ([case.build(1.0).unroll(2)] if case.unrolls else []):
        alone = solver.solve(easy[0], A, **case.keywords(truths[0]))
        for size in (1, 8, 12, 100):
            among = solver.solve(easy[:size], A, **case.keywords(truths[:size]))
            assert among.status[0] == alone.status
            assert distance(among.x[0], alone.x) < case.agreement


@forms(complex=True)
def test_a_complex_dictionary_survives_a_change_of_precision(case, make):
    y, A, x = sparse(dtype=torch.complex64)
    for change in (lambda layer: layer.double(), lambda layer: layer.to(torch.float64)):
        layer = change(make().bind(torch.nn.Parameter(A.clone(), requires_grad=False)))
        assert torch.equal(layer.A, A.to(torch.complex128))
    answer = layer(y, **case.keywords(x), **({} if make.form == "net" else {"tol": 0, "max_iter": 1}))
    assert answer.dtype == torch.complex128
    assert answer.imag.any()


@each(iterative=True, differentiable=True, random=False)
@lenient
def test_what_is_stored_for_backward_does_not_grow_with_the_steps(case):
    y, A, _ = sparse()

    def stored(steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: (sizes.append(t.numel()), t)[1], lambda t: t):
            case.build(1.0, backend="torch", max_iter=steps)(y.requires_grad_(), A)
        return sum(sizes)

    assert 0 < stored(20) <= 1.1 * stored(4)


@pytest.mark.parametrize("kind", [tsb.AntiSparseGibbs, tsb.AntiSparsePMALA, tsb.GaussianGibbs])
@pytest.mark.parametrize("backend", ["torch", "auto"])
@lenient
def test_samplers_stay_finite_with_almost_no_noise(kind, backend):
    y, A, _ = sparse((), m=5, n=7, dtype=torch.float32)
    sampler = kind(noise_std=1e-5, n_samples=6, burn_in=4, n_chains=50, backend=backend)
    first, again = (sampler.solve(y, A, generator=seeded()) for _ in range(2))
    assert first.samples.isfinite().all()
    assert len(first.samples[:, -1].unique(dim=0)) > 25
    assert torch.equal(first.samples, again.samples)


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_a_langevin_step_far_too_large_is_reported(backend):
    y, A, _ = sparse((), m=5, n=7)
    sampler = tsb.AntiSparsePMALA(noise_std=0.1, step_size=1.0, n_moves=2, n_samples=8, burn_in=0, backend=backend)
    with pytest.warns(tsb.ConvergenceWarning, match="did not mix"):
        solution = sampler.solve(y.expand(50, -1), A, generator=seeded())
    assert solution.samples.isfinite().all()
    assert not solution.converged.any()
