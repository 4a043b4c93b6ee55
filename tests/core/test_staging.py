import pytest
import torch

import torchsparse_bayes as tsb
from tests.contract.cases import each
from tests.problems import distance, sparse
from torchsparse_bayes.core import staging


@pytest.fixture
def parts(monkeypatch):
    """Makes parts of at most four problems, and lists their sizes."""
    sizes, select = [], tsb.Problem.select_rows
    monkeypatch.setattr(staging, "_ENTRIES", 0)
    monkeypatch.setattr(staging, "_FEWEST", 4)
    monkeypatch.setattr(tsb.Problem, "select_rows", lambda self, rows: sizes.append(rows.sum()) or select(self, rows))
    return sizes


@each()
def test_parts_give_the_answer_of_the_whole(case, parts):
    y, A, x = sparse((2, 3))
    solver, keywords = case.build(1.0, backend="torch", tol=0, max_iter=2), case.keywords(x)
    answer = solver(y, A, **keywords)
    assert parts == ([3, 3] if solver.is_trusted else [])
    assert answer.shape == x.shape
    assert case.random or distance(answer, solver.solve(y, A, **keywords).x) < case.agreement


def test_parts_keep_their_own_values_and_warn_once(parts):
    y, A, x = sparse((9,), matrices=(9,))
    solver = tsb.Lasso(torch.linspace(0.01, 0.1, 9)[:, None], max_iter=2)
    with pytest.warns(tsb.ConvergenceWarning, match="9 of 9") as caught:
        answer = solver(y, A, x0=x)
    assert (len(caught), parts) == (1, [3, 3, 3])
    with pytest.warns(tsb.ConvergenceWarning):
        assert distance(answer, solver.solve(y, A, x0=x).x) < 1e-12
