"""The pieces of SBL's search against brute force. The search has so many routes that it forgives a wrong one."""

import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import distance, sparse
from torchsparse_bayes.solvers.sbl import review, search, supports

pytestmark = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])
M, N = 12, 16


def coherent(dtype):
    """Two snapshots, as the search holds them, and the residual's energy on any support."""
    y, A, _ = sparse((2,), M, N, dtype=dtype, noise=0.2)
    A = A + torch.randn(M, 1, dtype=dtype) / 3
    A, one = A / A.norm(dim=0), torch.ones(1, 1).double()
    data = supports.Data(A, y.T[None], M * one, 1e-12 * one, supports.costs(N * one, M * one, N, 2), 1.0)

    def left(support):
        columns = A[:, list(support)]
        return float((y.T - columns @ columns.pinverse() @ y.T).norm() ** 2)

    return data, left


def test_the_greedy_pool_is_forward_least_squares(dtype):
    (data, left), chosen = coherent(dtype), [4]
    for _ in range(7):
        chosen.append(min(set(range(N)) - set(chosen), key=lambda j: left([*chosen, j])))
    assert search._greedy(data, torch.tensor([[4] + [N] * 7]))[0].tolist() == chosen


def test_each_move_gains_what_a_new_fit_would(dtype):
    (data, left), held = coherent(dtype), [1, 4, 9]
    index, others = torch.tensor([held]), sorted(set(range(N)) - set(held))
    moves = supports.moves(data, index, supports.least_squares(data, index))
    assert moves.add[0, others].tolist() == pytest.approx([left(held) - left([*held, j]) for j in others], abs=1e-7)
    for slot, gone in enumerate(held):
        rest = set(held) - {gone}
        assert moves.delete[0, slot].item() == pytest.approx(left(held) - left(rest))
        gains = [left(held) - left({*rest, j}) for j in others]
        assert moves.swap[0, slot, others].tolist() == pytest.approx(gains, abs=1e-7)


def test_thinning_is_backward_least_squares(dtype, monkeypatch):
    (data, left), pool, seen, score = coherent(dtype), set(range(8)), [], search.rough_score
    monkeypatch.setattr(search, "rough_score", lambda *given: seen.append(given[3].flatten()[0]) or score(*given))
    search._thinned(data, torch.arange(8)[None], 1)
    for rest in seen[:7]:
        assert rest.item() == pytest.approx(left(pool))
        pool = min((pool - {j} for j in pool), key=left)


def test_a_twin_is_a_column_at_a_small_angle_whatever_its_phase(dtype):
    y, A, _ = sparse((), 40, 5, dtype=dtype)
    A[:, 1] = torch.randn((), dtype=dtype) * (A[:, 0] + 0.01 * A[:, 1])
    model = tsb.FastSBL(noise_std=0.1).solve(y, A)._posterior[0]
    assert review._has_twin(model, torch.eye(5, dtype=torch.bool)).tolist() == [True, True, False, False, False]


def test_the_answer_does_not_depend_on_the_phases_of_rows_or_columns(dtype):
    """A lost conjugate cannot keep this. The rows have a mean of zero, so one direction holds nothing."""
    y, A, _ = sparse((6,), 20, 30, dtype=dtype, noise=0.1)
    A[:, 1] = A[:, 0] + 0.1 * A[:, 1]
    y[:2] = 2 * A[:, 0] + 0.03 * torch.randn(2, 20, dtype=dtype)
    y, A = y - y.mean(-1, keepdim=True), A - A.mean(0)
    rows, columns = (torch.randn(size, dtype=dtype).sgn() for size in (20, 30))
    plain, turned = tsb.FastSBL().solve(y, A), tsb.FastSBL().solve(y * rows, rows[:, None] * A * columns)
    assert distance(turned.x * columns, plain.x) < 1e-7
    assert distance(turned.log_evidence, plain.log_evidence) < 1e-7


def test_a_direction_that_holds_nothing_adds_no_freedom_to_the_noise(dtype):
    y, A, _ = sparse((), 8, 20, k=1, dtype=dtype, noise=0.1)
    embedding = torch.linalg.qr(torch.randn(9, 8, dtype=dtype)).Q
    solver = tsb.FastSBL(tsb.priors.BesselK(0, 0), backend="torch")
    assert solver.solve(embedding @ y, embedding @ A)._posterior[0].degrees == 8
