import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.linear_model import Lasso

import torchsparse_bayes as tsb
from torchsparse_bayes.backends.numba.sparse_lasso_kernel import _select


@pytest.mark.parametrize("levels", [2, 5, 1000])
def test_selection_gives_each_rank_among_ties(levels):
    values = np.append(np.random.default_rng(levels).integers(levels, size=40), [np.inf, np.inf])
    assert [_select(values.copy(), rank) for rank in range(len(values))] == sorted(values)


@pytest.mark.parametrize("intercept", [False, True])
def test_a_support_larger_than_the_first_working_set(intercept):
    rng = np.random.default_rng(0)
    A = scipy.sparse.csc_array(rng.random((600, 2000)) * (rng.random((600, 2000)) < 0.02))
    y = A[:, :300] @ rng.normal(size=300) + 3 * intercept
    expected = Lasso(0.2 / 600, fit_intercept=intercept, tol=1e-12, max_iter=10**5).fit(A.toarray(), y).coef_
    solution = tsb.Lasso(0.2, fit_intercept=intercept, backend="compiled").solve(y, A)
    assert solution.converged
    assert np.count_nonzero(expected) > 200
    torch.testing.assert_close(solution.x, torch.from_numpy(expected), atol=1e-4, rtol=0)
