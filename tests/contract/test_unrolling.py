"""Nets, and the gradients of nets and fixed solvers."""

import pytest
import torch

import torchsparse_bayes as tsb
from tests.contract.cases import each, forms
from tests.problems import distance, sparse
from torchsparse_bayes.base.part import parts_of


@each(unrolls=False)
def test_the_others_name_a_solver_that_unrolls(case):
    with pytest.raises(NotImplementedError, match="nearest"):
        case.build(1.0).unroll(3)


@each(unrolls=True, random=False)
@pytest.mark.parametrize("warm", [False, True])
def test_an_exact_net_starts_as_the_solver(case, warm):
    y, A, x = sparse()
    x0 = 0.8 * x if warm else None
    steps = case.build(1.0, tol=0, max_iter=5, backend="torch").solve(y, A, x0=x0)
    layers = case.build(1.0).unroll(5, init="exact").eval().solve(y, A, x0=x0)
    assert distance(layers.x, steps.x) < 1e-12
    assert torch.allclose(layers.measure, steps.measure)


@each(unrolls=True)
@pytest.mark.parametrize("tied", [False, True])
def test_every_parameter_gets_a_gradient(case, tied):
    y, A, x = sparse((16,), dtype=torch.float32)
    net = case.build(1.0).unroll(4, tied=tied)
    solution = net.solve(y, A, iterates=True, **{"signal_shape": (5, 6)} if case.images else {})
    assert solution.iterates.requires_grad
    (solution.x - x).square().sum().backward()
    assert list(net.parameters())
    for name, parameter in net.named_parameters():
        assert parameter.grad.isfinite().all(), name
        assert (parameter.grad != 0).all(), name
        assert not tied or len(parameter) == 1


@each(unrolls=True)
def test_training_helps_and_stays_in_range(case, thorough):
    y, A, x = sparse((32,), dtype=torch.float32)
    left, _, right = torch.linalg.svd(A, full_matrices=False)
    A = left * torch.logspace(0, -2, 20) @ right
    y, net = x @ A.T, case.build(1.0).unroll(8 if thorough else 4)
    optimizer, losses = torch.optim.Adam(net.parameters(), lr=0.1), []
    for _ in range(200 if thorough else 12):
        optimizer.zero_grad()
        loss = (net(y, A) - x).square().mean().log()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert torch.tensor(losses).isfinite().all()
    assert min(losses[1:]) < losses[0]
    for extreme in (-1e6, 1e6):
        for parameter in net.parameters():
            parameter.data.fill_(extreme)
        assert all(value.isfinite().all() for value in net.layer_values().values())
        assert net(y, A).isfinite().all()


@each(unrolls=True)
def test_a_cache_built_during_validation_can_be_trained_through(case):
    y, A, x = sparse()
    layer = case.build(1.0).unroll(2).bind(tsb.operators.Dense(A.float()))
    with torch.inference_mode():
        layer(y)
    y.requires_grad_()
    (layer(y) - x).square().sum().backward()
    assert y.grad.abs().max() > 0


@forms(differentiable=True, random=False)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])
def test_gradients_match_finite_differences(case, make, dtype, thorough):
    y, A, x = sparse((2,), dtype=dtype if case.complex else torch.float64)
    solver, keywords = make(tol=case.finest), case.keywords(x)
    weights, dy, dA = torch.randn_like(x), torch.randn_like(y), torch.randn_like(A) / 5

    def loss(shift):
        return (solver(y + shift[0] * dy, A + shift[1] * dA, **keywords) * weights).real.sum()

    shift = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(loss(shift), shift)
    directions = torch.eye(2).double() if thorough else torch.ones(1, 2).double()  # y and A apart, or at once
    with torch.no_grad():
        numeric = torch.stack([(loss(h) - loss(-h)) / 2e-6 for h in 1e-6 * directions])
    assert torch.allclose(directions @ gradient, numeric, rtol=1e-3, atol=1e-5)
    assert numeric.abs().min() > 1e-3


@forms(differentiable=True, random=False)
def test_gradcheck_in_the_units_of_the_hyperparameters(case, make, thorough):
    """Every hyperparameter with units is a multiple of ``unit``, so this reaches them all."""
    y, A, x = sparse((2,))
    solver, doubled = make(tol=case.finest), make(2.0, tol=case.finest)
    scaled = [
        (part, name, getattr(part, name))
        for part, other in zip(parts_of(solver), parts_of(doubled), strict=True)
        for name in part.declared
        if isinstance(getattr(part, name), float) and getattr(part, name) != getattr(other, name)
        and name not in getattr(part, "_without_gradient", ())
    ]  # fmt: skip

    def answer(unit, y):
        for part, name, value in scaled:
            setattr(part, name, value * unit)
        return solver(y, A, **case.keywords(x))

    inputs = (torch.ones((), dtype=torch.float64, requires_grad=True), y.requires_grad_())
    assert torch.autograd.gradcheck(answer, inputs, fast_mode=True, check_undefined_grad=thorough)
    assert answer(*inputs).any()


@each(unrolls=True, random=False)
def test_checkpointing_and_vmap_change_nothing(case):
    y, A, _ = sparse()
    nets = [case.build(1.0).unroll(3, checkpoint=checkpoint) for checkpoint in (False, True)]
    assert distance(torch.func.vmap(nets[0], (0, None))(y, A), nets[0](y, A)) < 1e-10
    A.requires_grad_()
    plain, saving = (torch.autograd.grad(net(y, A).square().sum(), [A, *net.parameters()]) for net in nets)
    assert all(torch.allclose(a, b) for a, b in zip(plain, saving, strict=True))
