import pytest
import torch

from torchsparse_bayes.penalties import L1, MCP, SCAD, ElasticNet, Group, Hard, HardRidge, LInf, Lp

BUILDERS = {
    "L1": L1,
    "ElasticNet": lambda lam: ElasticNet(lam, 0.5),
    "Hard": Hard,
    "HardRidge": lambda lam: HardRidge(lam, 0.5),
    "SCAD": SCAD,
    "MCP": MCP,
    **{f"Lp{p}": lambda lam, p=p: Lp(lam, p) for p in (0.1, 0.5, 0.9, 1, 1.1, 1.5, 2)},
    "LInf": LInf,
    "GroupL1": lambda lam: Group(L1(lam), 2),
    "GroupMCP": lambda lam: Group(MCP(lam), 2),
}
every = pytest.mark.parametrize("name", BUILDERS)


@every
@pytest.mark.parametrize("step", [0.3, 1.0, 2.0, 4.0])
def test_prox_beats_every_point_of_a_grid(name, step):
    penalty, axis = BUILDERS[name](1.0), torch.arange(-120, 121, dtype=torch.float64) / 20
    grid, v = torch.cartesian_prod(axis, axis), 12 * torch.rand(40, 2, dtype=torch.float64) - 6
    best = (torch.cdist(v, grid).square() / 2 + step * penalty(grid)).amin(-1)
    x = penalty.prox(v, step)
    ours = (x - v).square().sum(-1) / 2 + step * penalty.value(x)
    assert (ours <= best + 1e-10).all()
    assert (ours >= best - 0.02).all()


def test_values_by_hand():
    x = torch.tensor([0.0, 0.5, -2.0, 5.0])
    expected = {"L1": 7.5, "ElasticNet": 14.8125, "Hard": 1.5, "HardRidge": 8.3125, "MCP": 2.4375, "Lp2": 29.25}
    expected |= {"SCAD": 0.5 + 9.8 / 5.4 + 2.35, "LInf": 5, "GroupL1": 0.5 + 29**0.5}
    assert {name: BUILDERS[name](1.0)(x).item() for name in expected} == pytest.approx(expected)


@every
def test_prox_keeps_phases(name):
    v, penalty = 3 * torch.randn(20, 2, dtype=torch.complex128), BUILDERS[name](1.0)
    assert torch.allclose(penalty.prox(v, 0.7), penalty.prox(v.abs(), 0.7) * v.sgn())


@every
@pytest.mark.parametrize("phase", [1.0, 0.6 + 0.8j])
def test_finite_at_breakpoints_and_extremes(name, phase):
    lam = torch.tensor(1.0, requires_grad=True)
    v = (torch.tensor([0, 1e-30, 1, 1.5, 2, 3.7, 1e15]).repeat(2, 1).T * phase).requires_grad_()
    x = BUILDERS[name](lam).prox(v)
    x.real.sum().backward()
    assert x.isfinite().all()
    assert v.grad.isfinite().all()
    assert lam.grad is None or lam.grad.isfinite()


@every
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradcheck(name, dtype):
    v, lam = (2 * torch.randn(6, 2, dtype=dtype)).requires_grad_(), torch.tensor(0.9).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda v, lam: BUILDERS[name](lam).prox(v, 0.8), (v, lam))


@pytest.mark.parametrize("groups", [2, [0, 0, 1, 1], [[0, 1], [2, 3]]])
def test_group_threshold_and_its_gradient(groups):
    lam, v = torch.tensor(1.0, requires_grad=True), torch.tensor([0.0, 0, 3, 4], requires_grad=True)
    x = Group(L1(lam), groups).prox(v)
    x.sum().backward()
    assert x.tolist() == pytest.approx([0, 0, 2.4, 3.2])
    assert lam.grad == pytest.approx(-1.4)
    assert v.grad[:2].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: L1(-1), "lam must be zero or positive, got -1"),
        (lambda: L1(torch.tensor([1, torch.nan])), r"nan at index \[1\]"),
        (lambda: SCAD(1, 2), "gamma must be above 2"),
        (lambda: MCP(1, 1), "gamma must be above 1"),
        (lambda: Lp(1, 0), "p must be"),
        (lambda: Group(L1(1), [[0, 1], [1, 2]]), "exactly once"),
        (lambda: Group(L1(1), 2)(torch.ones(3)), "divides 3"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
