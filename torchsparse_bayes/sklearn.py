"""The solvers as scikit-learn estimators, for pipelines and grid searches. This module needs scikit-learn."""

import copy
from typing import Any, Self

import numpy as np
import scipy.sparse
import torch

from .base.extras import need
from .base.part import parts_of
from .core import Solver
from .core.algorithm import OPTIONS
from .core.unrolled import Unrolled
from .solvers.sbl.fast import FastSBL

need("sklearn", "tsb.sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, RegressorMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["SparseEncoder", "SparseRegressor"]

_PREFIX = "solver__"


def _choices(solver: Any) -> dict[str, str]:
    """The arguments that name a variant, such as ``start``. Only the constructor knows how to check and keep them."""
    given = solver.config() if isinstance(solver, Solver) and type(solver).__module__.startswith(__package__) else {}
    return {name: value for name, value in given.items() if isinstance(value, str) and name not in OPTIONS}


class _WithSolver(BaseEstimator):
    """Shows the solver's settings, and its prior's or penalty's, as parameters ``solver__<name>``."""

    solver: Any

    def _solver(self) -> Any:
        return self.solver

    def _settings(self, solver: Any) -> dict[str, Any]:
        """For each name, the part that holds it."""
        if not isinstance(solver, torch.nn.Module):
            return {}
        found = {name: part for part in reversed(parts_of(solver)) for name in part.declared}
        if isinstance(solver, Solver):
            own = [*type(solver).config(solver), *OPTIONS, "fit_intercept", "positive"]
            found |= {name: solver for name in own if name in vars(solver) or name in dict(solver.named_children())}
        return found

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        if not deep:
            return super().get_params(deep=False)
        solver = self._solver()
        inner = {name: getattr(part, name) for name, part in self._settings(solver).items()} | _choices(solver)
        return super().get_params(deep=False) | {_PREFIX + name: value for name, value in inner.items()}

    def set_params(self, **params: Any) -> Self:
        inner = {key.removeprefix(_PREFIX): params.pop(key) for key in list(params) if key.startswith(_PREFIX)}
        super().set_params(**params)
        solver = copy.deepcopy(self._solver()) if inner else self.solver  # the caller's solver stays as it is
        # Whole parts go first, so that the values that follow are theirs.
        for key, value in sorted(inner.items(), key=lambda item: not isinstance(item[1], torch.nn.Module)):
            if key in (choices := _choices(solver)):
                solver = solver if value == choices[key] else type(solver)(**solver.config() | {key: value})
                continue
            *route, name = key.split("__")
            owner = solver.get_submodule(".".join(route)) if route else self._settings(solver).get(name)
            if owner is None or not hasattr(owner, name):
                raise ValueError(f"Invalid parameter {key!r} for {solver!r}; it has {sorted(self._settings(solver))}.")
            setattr(owner, name, value)
        self.solver = solver
        return self

    def _solve(self, y: np.ndarray, A: Any, **keywords: Any) -> Any:
        solver = self._solver()
        if not isinstance(solver, (Solver, Unrolled)):
            raise TypeError(f"solver must be a solver or a net, such as tsb.Lasso(0.1); got {solver!r}.")
        with torch.no_grad():
            return solver.solve(y, A, **keywords)


class SparseRegressor(RegressorMixin, _WithSolver):
    """A linear model ``y = X coef_ + intercept_``, fitted by one of the library's solvers, in double precision.

    X is ``[samples, features]``, dense or sparse, and y ``[samples]`` or ``[samples, targets]``. After ``fit`` it has
    ``coef_``, ``intercept_``, ``n_iter_`` and the whole ``solution_``.

    Args:
        solver: None means ``FastSBL(fit_intercept=True)``, which has nothing to tune and gives error bars. Another
            solver fits an intercept only if it was built with ``fit_intercept=True``.

    >>> import numpy, torchsparse_bayes as tsb
    >>> X = numpy.random.default_rng(0).standard_normal((50, 4))
    >>> model = tsb.sklearn.SparseRegressor().fit(X, 2 * X[:, 1] + 5)
    >>> model.coef_.round(3), round(model.intercept_, 3)
    (array([0., 2., 0., 0.]), 5.0)
    """

    def __init__(self, solver: Any = None) -> None:
        self.solver = solver

    def _solver(self) -> Any:
        return FastSBL(fit_intercept=True) if self.solver is None else self.solver

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. A sample of weight k counts as k copies of it."""
        X, y = validate_data(self, X, y, accept_sparse="csc", dtype=np.float64, multi_output=True, y_numeric=True)
        if sample_weight is not None and np.ndim(sample_weight := np.asarray(sample_weight, np.float64)) > 1:
            raise ValueError(f"sample_weight must have one value per sample, got the shape {sample_weight.shape}.")
        y = y.toarray() if scipy.sparse.issparse(y) else y
        self.solution_ = solution = self._solve(np.asarray(y, np.float64).T, X, sample_weight=sample_weight)
        self.coef_ = solution.x.numpy()
        intercept = solution.extras["intercept"].numpy() if "intercept" in solution.extras else np.zeros(y.shape[1:])
        self.intercept_, self.n_iter_ = intercept if intercept.ndim else float(intercept), int(solution.n_iter.max())
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the predictions; with ``return_std``, also their standard deviations, the noise included."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        mean = X @ self.coef_.T + self.intercept_
        if not return_std:
            return mean
        if not hasattr(self.solution_, "predict"):
            raise ValueError(f"return_std needs FastSBL or EMSBL; {type(self._solver()).__name__} gives no error bars.")
        return mean, self.solution_.predict(X.toarray() if scipy.sparse.issparse(X) else X)[1].numpy().T


class SparseEncoder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _WithSolver):
    """Turn each row of X ``[samples, features]`` into its code, with ``X = code @ dictionary + noise``.

    Args:
        dictionary: ``[atoms, features]``, an atom in each row, as scikit-learn's ``SparseCoder`` takes it.
        solver: Any solver or net. All rows are solved as one batch.

    >>> import numpy, torchsparse_bayes as tsb
    >>> tsb.sklearn.SparseEncoder(numpy.eye(2), tsb.Lasso(1.0)).fit_transform([[3.0, 0.5]])
    array([[2., 0.]])
    """

    def __init__(self, dictionary: Any, solver: Any) -> None:
        self.dictionary, self.solver = dictionary, solver

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit, tags.transformer_tags.preserves_dtype = False, ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return np.shape(self.dictionary)[0]

    def _atoms(self, dtype: Any) -> Any:
        atoms = self.dictionary.detach() if isinstance(self.dictionary, torch.Tensor) else self.dictionary
        return check_array(atoms, accept_sparse=True, dtype=dtype, input_name="dictionary")

    def _checked(self, X: Any, reset: bool) -> tuple[np.ndarray, Any]:
        X = validate_data(self, X, dtype=[np.float64, np.float32], reset=reset)
        atoms = self._atoms(X.dtype)
        if atoms.shape[1] != X.shape[1]:
            raise ValueError(
                f"X has {X.shape[1]} features, but {type(self).__name__} is expecting {atoms.shape[1]} features as "
                f"input: its dictionary is {list(atoms.shape)}, and must have an atom in each row."
            )
        return X, atoms

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check X and remember its feature names. Nothing is learned."""
        self._checked(X, reset=True)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Return the codes ``[samples, atoms]``."""
        X, atoms = self._checked(X, reset=False)
        return self._solve(X, atoms.T).x.numpy()

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Return the signals that these codes stand for."""
        return check_array(X) @ self._atoms("numeric")
