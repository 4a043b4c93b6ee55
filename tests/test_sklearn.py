import numpy as np
import pytest
import torch
from sklearn import datasets, decomposition, linear_model, model_selection, pipeline, preprocessing
from sklearn.utils.estimator_checks import check_estimator

import torchsparse_bayes as tsb
from torchsparse_bayes.sklearn import SparseEncoder, SparseRegressor

X, Y = datasets.load_diabetes(return_X_y=True, as_frame=True)


class AnyWidth(SparseEncoder):
    """The checks bring data of many widths, so this makes a dictionary for each."""

    def _checked(self, X, reset):
        width = getattr(self, "n_features_in_", None) if not reset else None
        shape = getattr(X, "shape", None) or np.asarray(X).shape
        given, width = self.dictionary, width or (shape[1] if len(shape) == 2 else 1)
        self.dictionary = np.eye(3, max(width, 1))
        try:
            return super()._checked(X, reset)
        finally:
            self.dictionary = given


@pytest.mark.parametrize(
    "estimator",
    [SparseRegressor(), SparseRegressor(tsb.Lasso(0.1, fit_intercept=True)), AnyWidth(np.eye(3), tsb.Lasso(0.1))],
    ids=["default", "lasso", "encoder"],
)
def test_scikit_learns_own_checks(estimator):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    assert len(results) > 40
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_nothing_tuned_scores_as_a_cross_validated_lasso():
    folds = model_selection.KFold(5, shuffle=True, random_state=0)
    ours, peer = (
        model_selection.cross_val_score(m, X, Y, cv=folds).mean() for m in (SparseRegressor(), linear_model.LassoCV())
    )
    assert ours > peer - 0.015


def test_a_grid_search_reaches_the_solvers_values():
    solver = tsb.ProximalGradient(tsb.penalties.L1(1.0), fit_intercept=True)
    steps = pipeline.make_pipeline(preprocessing.StandardScaler(), SparseRegressor(solver))
    search = model_selection.GridSearchCV(steps, {"sparseregressor__solver__lam": [1e5, 100.0, 1e4]}, cv=3).fit(X, Y)
    assert search.best_estimator_[-1].get_params()["solver__lam"] == 100
    assert search.best_score_ > 0.45
    assert solver.penalty.lam == 1
    with pytest.raises(ValueError, match="Invalid parameter 'alpha'"):
        SparseRegressor(solver).set_params(solver__alpha=1)


def test_error_bars_and_feature_names():
    model = SparseRegressor().fit(X[:300], Y[:300])
    mean, std = model.predict(X[300:], return_std=True)
    assert 0.85 < np.mean(np.abs(Y[300:] - mean) < 1.645 * std) < 0.97
    assert list(model.feature_names_in_) == list(X.columns)
    with pytest.raises(ValueError, match="same order"):
        model.predict(X[X.columns[::-1]])


def test_the_encoder_equals_scikit_learns():
    digits = datasets.load_digits().data
    atoms = preprocessing.normalize(digits[:40])
    peer = decomposition.SparseCoder(atoms, transform_algorithm="lasso_lars", transform_alpha=2.0).transform(
        digits[50:60]
    )
    encoder = SparseEncoder(atoms, tsb.Lasso(2.0)).fit(digits)
    np.testing.assert_allclose(encoder.transform(digits[50:60]), peer, atol=1e-6)
    assert len(encoder.get_feature_names_out()) == 40


def test_a_grid_may_choose_among_a_solvers_variants():
    model = SparseRegressor(tsb.CCM(fit_intercept=True)).set_params(solver__max_iter=2, solver__start="zero")
    assert model.get_params()["solver__start"] == "zero"
    with pytest.warns(tsb.ConvergenceWarning):
        assert np.allclose(model.fit(X, Y).coef_, tsb.CCM(start="zero", max_iter=2, fit_intercept=True)(Y, X))
    with pytest.raises(ValueError, match="update must be one of"):
        SparseRegressor(tsb.EMSBL()).set_params(solver__update="mckay")


def test_a_dictionary_may_be_a_trained_parameter():
    encoder = SparseEncoder(torch.nn.Parameter(2 * torch.eye(2)), tsb.OMP(1))
    assert np.allclose(encoder.inverse_transform(encoder.fit_transform([[3.0, 1.0]])), [[3, 0]])
