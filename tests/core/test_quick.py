import numpy as np
import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import distance, sparse
from torchsparse_bayes.core.quick import solve_quickly


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("batch", "m"), [((), 20), ((2, 3), 20), ((1,), 50)])
@pytest.mark.parametrize("lam", [0.03, torch.linspace(0.01, 0.1, 30)])
def test_the_short_way_gives_the_usual_solution(lam, batch, m, dtype):
    y, A, x = sparse(batch, m, dtype=dtype)
    quick, usual = solve_quickly(tsb.Lasso(lam), y, A.numpy(), False), tsb.Lasso(lam).solve(y, A, x0=0 * x)
    for name in ("x", "objective", "status", "n_iter", "total_iter", "measure"):
        ours, theirs = getattr(quick, name), getattr(usual, name)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert distance(quick.x, usual.x) < 1e-4
    assert distance(quick.objective, usual.objective) < 1e-5


def test_the_short_way_keeps_the_checks():
    y, A, _ = sparse(())
    with pytest.raises(ValueError, match=r"A must be finite"):
        tsb.Lasso(0.1)(y, A.index_fill(1, torch.tensor(3), np.nan))
    with pytest.raises(ValueError, match="lam must be zero or positive"):
        tsb.Lasso(0.1)(y, A, lam=-1.0)
    with pytest.warns(tsb.ConvergenceWarning):
        tsb.Lasso(0.001, max_iter=1)(y, A)
