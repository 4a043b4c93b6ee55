"""The torch path is fit for any device: no stray CPU tensor, few host reads, and no loop over the batch."""

from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.contract.cases import CASES, each, forms, lenient
from tests.problems import distance, sparse

READS = ("_local_scalar_dense", "nonzero", "is_nonzero", "equal")
DEVICES = ["cpu", *[name for name in ("cuda", "mps") if getattr(torch, name).is_available()]]
# Torch operations in one step on the test problem, views included. The CCM figure is for its 30 coefficients.
OPERATIONS = {
    "Lasso": 33,
    "ProximalGradient": 36,
    "LLA": 40,
    "ADMM": 38,
    "FITRA": 32,
    "VAMP": 185,
    "OMP": 110,
    "CCM": 620,
}


class Tally(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.calls[func.overloadpacket.__name__] += 1
        return func(*args, **(kwargs or {}))

    @property
    def reads(self):
        return sum(self.calls[name] for name in READS)


def tally(solver, y, A, **keywords):
    with Tally() as counted:
        solution = solver.solve(y, A, validate=False, **keywords)
    return counted, solution


@each()
def test_steps_run_on_a_device_without_values(case):
    y, A, x = (value.to("meta") for value in sparse(m=4, n=6, dtype=torch.float32))
    solvers = [case.build(1.0, tol=0, max_iter=2)] + ([case.build(1.0).unroll(2)] if case.unrolls else [])
    for solver in solvers:
        assert solver.to("meta").solve(y, A, **case.keywords(x)).x.is_meta


@forms(random=False)
@pytest.mark.parametrize("device", DEVICES)
def test_each_device_gives_the_answer_of_the_cpu(case, make, device):
    if (device, make.form) == ("cpu", "torch"):
        pytest.skip("that is the answer itself")
    y, A, x = sparse(dtype=torch.float32)
    moved = make().to(device)(y.to(device), A.to(device), backend="torch", **case.keywords(x.to(device)))
    assert moved.device.type == device
    assert distance(moved.cpu(), make.settled(torch.float32).x) < max(2e-3, case.agreement)


@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_per_step_stay_in_budget(name):
    (case,), (y, A, _) = [case for case in CASES if case.name == name], sparse()
    few, more = (tally(case.build(1.0, backend="torch", tol=0, max_iter=n), y, A)[0].calls.total() for n in (3, 4))
    assert 0 < more - few <= OPERATIONS[name]


@each(unrolls=True)
def test_a_net_never_reads_the_device(case):
    y, A, _ = sparse()
    assert tally(case.build(1.0).unroll(3), y, A)[0].reads == 0


@each(iterative=True, random=False)
@lenient
def test_reads_are_rare(case):
    y, A, x = sparse()
    short, long = (tally(case.build(1.0, backend="torch", max_iter=n, tol=1e-14), y, A, x0=x)[0] for n in (1, 21))
    assert long.reads - short.reads <= 5


@each(iterative=True)
def test_operations_grow_neither_with_the_batch_nor_with_n(case):
    def operations(batch, n):
        y, A, _ = sparse((batch,), n=n)
        return sum(tally(case.build(1.0, backend="torch", tol=0, max_iter=3), y, A)[0].calls.values())

    count = operations(3, 30)
    assert count == operations(12, 30)
    assert case.serial or count == operations(3, 60)


@forms(random=False)
def test_a_changed_matrix_is_seen(case, make):
    y, A, x = sparse()
    solver, keywords = make() if make.form == "net" else make(tol=0, max_iter=3), case.keywords(x)
    matrix = torch.nn.Parameter(sparse(seed=1)[1])
    layer = solver.bind(matrix)
    with torch.inference_mode():
        layer(sparse(seed=1)[0], **case.keywords(sparse(seed=1)[2]))
    matrix.grad = torch.randn_like(A)
    for change in (lambda: matrix.data.copy_(A), torch.optim.Adam([matrix], lr=0.01, fused=True).step):
        change()
        with torch.no_grad():
            assert distance(layer(y, **keywords), solver(y, matrix.clone(), **keywords)) < 1e-12
