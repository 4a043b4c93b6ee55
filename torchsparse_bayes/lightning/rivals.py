"""The solvers that a net is compared with, tuned on validation data."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import torch

from .._tensors import nonzero
from ..core.solver import Solver
from ..penalties import L1, Group
from ..priors import BesselK
from ..solvers.classical.bpdn import BPDN
from ..solvers.classical.lasso import Lasso
from ..solvers.classical.lmmse import LMMSE
from ..solvers.classical.omp import OMP
from ..solvers.classical.oracle import SupportOracle
from ..solvers.classical.proximal_gradient import ProximalGradient
from ..solvers.classical.vamp import VAMP
from ..solvers.gist.gist import GIST
from ..solvers.mapmm.mapmm import MAPMM
from ..solvers.reweighted.iaa import IAA
from ..solvers.reweighted.slim import SLIM
from ..solvers.sbl.em import EMSBL
from ..solvers.sbl.fast import FastSBL
from .data.base import InverseData
from .report import device_of, on_device
from .trial import Trial

_TUNING_SIZE = 256
_MOST_DENSE = 2**24  # entries of A, above which only solvers that apply it are run
_MOST_TRIES = 60
_PENALTY = ("lam", "ridge")
_MODEL = (*_PENALTY, "noise_std", "relaxation", "concentration", "rate", "prob", "std", "scale", "gamma")
_SETTLED: dict[str, Any] = {"tol": 1e-4, "max_iter": 300}


def baselines(
    data: InverseData, solver: Solver | None = None, n_layers: int | None = None, *, device: Any = None
) -> dict[str, Solver]:
    """Return the classical solvers that suit ``data``, by name and tuned on its validation set, for :func:`compare`.

    Args:
        solver: Adds its family's baselines, and itself run to convergence.
        n_layers: Adds ``solver`` stopped after that many steps, with its numbers tuned for that depth.
        device: Where the tuning runs. None follows the Trainer that ``data`` was last used with.

    >>> import torchsparse_bayes as tsb
    >>> data = tsb.lightning.SyntheticData(shape=(20, 40), snr_db=30, n_test=8)
    >>> list(tsb.lightning.baselines(data, tsb.Lasso(0.1), 4))[-3:]
    ['support oracle', 'Lasso, fixed, 4 steps', 'Lasso, fixed']
    """
    trial = data._trial("validation", _TUNING_SIZE, device_of(data, device))
    found = {} if trial.metric == "peak_db" else _classical(data, trial, solver)
    if solver is None:
        return found
    name, starts = type(solver).__name__, [solver]
    if n_layers is not None:
        shallow = at_depth(solver, n_layers, trial)
        found[f"{name}, fixed, {n_layers} steps"] = shallow
        starts.append(_changed(shallow, tol=solver.tol, max_iter=solver.max_iter, **_start_of(solver)))
        if trial.metric == "peak_db":
            found[f"{name}, fixed, {2 * n_layers} steps"] = at_depth(solver, 2 * n_layers, trial)
    # Converged runs are slow, so they are tuned on fewer signals, and in their penalty alone.
    few = data._trial("validation", _TUNING_SIZE // 4, trial.y.device)
    return found | {f"{name}, fixed": _search(_best(starts, few), few, _PENALTY, _MOST_TRIES // 5)}


def at_depth(solver: Solver, n_layers: int, trial: Trial) -> Solver:
    """The best ``solver`` of exactly ``n_layers`` steps that a search of its numbers finds."""
    # MAP-MM's other starts take steps that are not counted.
    solver = _changed(solver, tol=0, max_iter=n_layers, **({"_start": "zero"} if isinstance(solver, MAPMM) else {}))
    if isinstance(solver, EMSBL):
        # Scaling cannot move a concentration of zero.
        priors = [solver.prior, *(BesselK(concentration, 0.0) for concentration in (0.5, 0.8))]
        forms = [_changed(solver, update=update, prior=prior) for update in ("em", "fixed_point") for prior in priors]
        solver = min(forms, key=lambda form: _error(form, trial))
    return _search(solver, trial, _MODEL, _MOST_TRIES)


def lmmse(data: InverseData) -> Solver:
    """The best linear estimate, from the training signals' mean and full covariance."""
    x = data._sample[1]
    return LMMSE(noise_std=data._noise_level(), mean=x.mean(0), covariance=torch.cov(x.T).reshape(len(x.T), -1))


def _classical(data: InverseData, trial: Trial, solver: Solver | None) -> dict[str, Solver]:
    m, n = trial.A.shape[-2:]
    top = float(trial.A.adjoint(trial.y).abs().amax(-1).median())
    lams = [top * 0.6**k for k in range(2, 24)]
    found = {"lasso": _best(map(Lasso, lams), trial)}
    if data._has_truth:
        x = data._sample[1]
        weights = x.std(0).mean() / nonzero(x.std(0))
        found["weighted lasso"] = _best((Lasso(lam * weights) for lam in lams), trial)
    if isinstance(solver, GIST) and isinstance(solver.penalty, Group):
        groups = solver.penalty.groups
        found["group lasso"] = _best((ProximalGradient(Group(L1(lam), groups), **_SETTLED) for lam in lams), trial)
    if isinstance(solver, MAPMM) and data._has_truth:
        radius = data._noise_level() * m**0.5
        found["BPDN"] = _best((BPDN(share * radius, **_SETTLED) for share in (0.5, 0.75, 1.0)), trial)
    if n * max(m, n) > _MOST_DENSE:
        return found
    counts = sorted({max(round(min(m, n) * 0.8**k), 1) for k in range(2, 20)})
    found["OMP"] = _best(map(OMP, counts), trial)
    if isinstance(solver, GIST):
        found |= {"IAA": IAA(tol=0, max_iter=15), "SLIM": _best((SLIM(q, tol=0, max_iter=15) for q in (0.1, 1)), trial)}
    if isinstance(solver, EMSBL) and (not data._has_truth or data._is_sparse()):
        found["FastSBL"] = _search(FastSBL(noise_std=solver.noise_std), trial, ("noise_std",), _MOST_TRIES // 5)
    if not data._has_truth:
        return found
    found["LMMSE"] = lmmse(data)
    if data._is_sparse():  # these two mean something only for signals that are truly sparse
        found |= {"VAMP": VAMP(data._prior(), noise_std=data._noise_level()), "support oracle": SupportOracle()}
    return found


def _error(solver: Solver, trial: Trial) -> float:
    error = trial.score(trial.run(on_device(solver, trial.y.device)).x)
    return math.inf if math.isnan(error) else error


def _best(candidates: Iterable[Solver], trial: Trial) -> Solver:
    """Return the candidate with the least error, stopping after three in a row that are worse."""
    tried: list[tuple[float, Solver]] = []
    for solver in candidates:
        tried.append((_error(solver, trial), solver))
        best = min(range(len(tried)), key=lambda index: tried[index][0])
        if tried[best][0] < min(error for error, _ in tried[-3:]):
            break
    return tried[best][1]


def _search(solver: Solver, trial: Trial, names: tuple[str, ...], tries: int) -> Solver:
    """Scale one of the solver's numbers at a time for as long as that helps, by ever smaller factors."""
    moves = list(_moves(solver, names))
    least = _error(solver, trial) if moves else 0.0
    for factor in (4.0, 2.0, 2.0**0.5, 2.0**0.25):
        for move in moves:
            for direction in (factor, 1 / factor):
                before = solver
                while tries > 0:
                    try:
                        candidate = move(solver, direction)
                        tries, error = tries - 1, _error(candidate, trial)
                    except ValueError:  # past the end of its range
                        break
                    if error > least - 0.01:
                        break
                    solver, least = candidate, error
                if solver is not before:
                    break
    return solver


def _moves(solver: Solver, names: tuple[str, ...]) -> Iterator[Callable[[Solver, float], Solver]]:
    for path, part in solver.named_modules():
        for name in getattr(part, "_declared", ()):
            value = getattr(part, name)
            if name in names and value is not None and bool(torch.as_tensor(value).any()):
                yield partial(_scaled, path, name)


def _scaled(path: str, name: str, solver: Solver, factor: float) -> Solver:
    twin = copy.deepcopy(solver)
    part = twin.get_submodule(path)
    setattr(part, name, getattr(part, name) * factor)
    return twin


def _changed(solver: Solver, **attributes: Any) -> Solver:
    twin = copy.deepcopy(solver)
    for name, value in attributes.items():
        setattr(twin, name, value)
    return twin


def _start_of(solver: Solver) -> dict[str, Any]:
    return {"_start": solver._start} if isinstance(solver, MAPMM) else {}
