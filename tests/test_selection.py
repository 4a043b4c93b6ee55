import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn import datasets, linear_model, model_selection

import torchsparse_bayes as tsb
from tests.problems import distance, sparse

X, Y = datasets.load_diabetes(return_X_y=True)


def test_the_path_equals_scikit_learns(capsys):
    alphas, coefficients, _ = linear_model.lasso_path(X, Y, tol=1e-12, max_iter=10**5)
    ours = tsb.path(tsb.Lasso(None), Y, X, progress=True)
    assert distance(ours.lams, torch.tensor(alphas * len(Y))) < 1e-5
    assert distance(ours.x, torch.tensor(coefficients.T.copy())) < 1e-4
    assert "100/100" in capsys.readouterr().err
    assert len(ours.plot().axes[0].lines) == 10


@pytest.mark.parametrize(
    ("form", "weights", "folds"),
    [
        (np.asarray, None, 5),
        (scipy.sparse.csc_array, np.arange(442) % 3, model_selection.KFold(3, shuffle=True, random_state=0)),
    ],
)
def test_cross_validation_equals_scikit_learns(form, weights, folds):
    alphas = np.geomspace(2, 0.002, 12)
    peer = linear_model.LassoCV(alphas=alphas, cv=folds, tol=1e-12, max_iter=10**5).fit(X + 1, Y, weights)
    total, solver = len(Y) if weights is None else weights.sum(), tsb.Lasso(None, fit_intercept=True)
    ours = tsb.cross_validate(solver, Y, form(X + 1), alphas * total, folds, sample_weight=weights)
    assert distance(ours.errors, torch.tensor(peer.mse_path_)) < 1e-7
    assert float(ours.lam) == pytest.approx(peer.alpha_ * total)
    assert distance(ours.x, torch.tensor(peer.coef_)) < 1e-5
    assert float(ours.intercept) == pytest.approx(peer.intercept_, rel=1e-5)
    assert f"{float(ours.lam):.3g}" in ours.plot().axes[0].get_legend().get_texts()[-1].get_text()


@pytest.mark.parametrize(
    "solver",
    [tsb.LLA(tsb.penalties.MCP(1.0)), tsb.GIST(tsb.penalties.L1(1.0), tol=1e-3), tsb.Lasso(torch.arange(30) / 29)],
    ids=["LLA", "GIST", "weights"],
)
def test_the_default_path_begins_where_x_leaves_zero(solver):
    y, A, _ = sparse((2,), m=40)
    found = tsb.path(solver, y, A)
    assert found.lams.shape == (100, 2)
    assert not found.x[0, :, 1:].any()
    assert found.x[1, :, 1:].any(-1).all()


def test_each_problem_gets_its_own_lam_and_one_warning_covers_all():
    y, A, _ = sparse((2,), m=40, noise=0.1)
    lams, y = [0.01, 100, 0.1, 10, 1], y * torch.tensor([[1], [100]])
    both = tsb.cross_validate(tsb.Lasso(None), y, A, lams)
    assert both.lam.tolist() == [float(tsb.cross_validate(tsb.Lasso(None), row, A, lams).lam) for row in y]
    assert both.lam[1] > 10 * both.lam[0]
    with pytest.warns(tsb.ConvergenceWarning, match="fits did not converge") as caught:
        tsb.path(tsb.Lasso(None), y, A, lams, max_iter=1)
    assert len(caught) == 1
    with pytest.raises(TypeError, match="with a lam"):
        tsb.path(tsb.OMP(2), y, A)


def test_a_cross_validation_prints_briefly():
    text = repr(tsb.cross_validate(tsb.Lasso(None), Y, X))
    assert "lam=" in text
    assert len(text) < 300


@pytest.mark.parametrize(("of_A", "of_y", "dtype"), [(1e-8, 1e-14, "d"), (1e12, 1e8, "d"), (1e-8, 1e-14, "f")])
def test_the_default_lams_follow_the_units(of_A, of_y, dtype):
    found = tsb.path(tsb.Lasso(None), (of_y * Y).astype(dtype), (of_A * X).astype(dtype))
    assert float(found.lams[0]) / of_A / of_y == pytest.approx(abs(Y @ X).max(), 1e-4)
    assert distance(found.x.double() * of_A / of_y, tsb.path(tsb.Lasso(None), Y, X).x) < 1e-2


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (model_selection.StratifiedKFold(), "labels or groups"),
        (model_selection.GroupKFold(), "labels or groups"),
        ([(range(300), range(300, 500))], "below the 442 rows"),
        (np.arange(442) % 5, "pairs of training and test rows"),
        (None, "pairs of training and test rows"),
    ],
)
def test_folds_that_cannot_serve_are_refused_by_their_cause(folds, message):
    with pytest.raises(ValueError, match=message):
        tsb.cross_validate(tsb.Lasso(None), Y, X, [1.0], folds)
