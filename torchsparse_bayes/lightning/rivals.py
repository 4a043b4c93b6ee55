"""The solvers that a net is compared with, tuned on validation data."""

from typing import Any

import torch

from ..core import Solver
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
from ..solvers.images.patches import PatchSBL
from ..solvers.images.variation import TotalVariation
from ..solvers.mapmm.mapmm import MAPMM
from ..solvers.reweighted.iaa import IAA
from ..solvers.reweighted.slim import SLIM
from ..solvers.sbl.em import EMSBL
from ..solvers.sbl.fast import FastSBL
from .data.base import InverseData
from .data.images import ImageData
from .report import device_of
from .trial import Trial
from .tuning import best_of, changed, error_of, search

_TUNING_SIZE = 256
_MOST_DENSE = 2**24  # entries of A, above which only solvers that apply it are run
_MOST_TRIES = 60
_TV_WEIGHT = 0.003  # where the search starts, for pictures from 0 to 1 and an A of norm one
_PENALTY = ("lam", "ridge")
_MODEL = (*_PENALTY, "noise_std", "relaxation", "concentration", "rate", "prob", "std", "scale", "gamma")
_SETTLED: dict[str, Any] = {"tol": 1e-4, "max_iter": 300}


def baselines(
    data: InverseData, solver: Solver | None = None, n_layers: int | None = None, *, device: Any = None
) -> dict[str, Solver]:
    """Return the classical solvers that suit ``data``, by name and tuned on its validation set, for :func:`compare`.

    For an ``ImageData`` they are total variation and the fixed ``PatchSBL``.

    Args:
        solver: Adds its family's baselines, and itself run to convergence.
        n_layers: Adds ``solver`` stopped after that many steps, with its numbers tuned for that depth.
        device: Where the tuning runs. None follows the Trainer that ``data`` was last used with.

    >>> import torchsparse_bayes as tsb
    >>> data = tsb.lightning.SyntheticData(shape=(20, 40), snr_db=30, n_test=8)
    >>> list(tsb.lightning.baselines(data, tsb.Lasso(0.1), 4))[-3:]
    ['support oracle', 'Lasso, fixed, 4 steps', 'Lasso, fixed']
    """
    trial = data.trial("validation", _TUNING_SIZE, device_of(data, device))
    if isinstance(data, ImageData):
        return _for_images(trial, solver)
    found = {} if trial.metric == "peak_db" else _classical(data, trial, solver)
    if solver is None:
        return found
    name, starts = type(solver).__name__, [solver]
    if n_layers is not None:
        shallow = at_depth(solver, n_layers, trial)
        found[f"{name}, fixed, {n_layers} steps"] = shallow
        starts.append(changed(shallow, tol=solver.tol, max_iter=solver.max_iter, **_start_of(solver)))
        if trial.metric == "peak_db":
            found[f"{name}, fixed, {2 * n_layers} steps"] = at_depth(solver, 2 * n_layers, trial)
    # Converged runs are slow, so they are tuned on fewer signals, and in their penalty alone.
    few = data.trial("validation", _TUNING_SIZE // 4, trial.y.device)
    return found | {f"{name}, fixed": search(best_of(starts, few), few, _PENALTY, _MOST_TRIES // 5)}


def at_depth(solver: Solver, n_layers: int, trial: Trial) -> Solver:
    """The best ``solver`` of exactly ``n_layers`` steps that a search of its numbers finds."""
    # MAP-MM's other starts take steps that are not counted.
    solver = changed(solver, tol=0, max_iter=n_layers, **({"start_from": "zero"} if isinstance(solver, MAPMM) else {}))
    if isinstance(solver, EMSBL):
        # Scaling cannot move a concentration of zero.
        priors = [solver.prior, *(BesselK(concentration, 0.0) for concentration in (0.5, 0.8))]
        forms = [changed(solver, update=update, prior=prior) for update in ("em", "fixed_point") for prior in priors]
        solver = min(forms, key=lambda form: error_of(form, trial))
    return search(solver, trial, _MODEL, _MOST_TRIES)


def lmmse(data: InverseData) -> Solver:
    """The best linear estimate, from the training signals' mean and full covariance."""
    x = data.training_sample[1]
    return LMMSE(noise_std=data.noise_level(), mean=x.mean(0), covariance=torch.cov(x.T).reshape(len(x.T), -1))


def _for_images(trial: Trial, solver: Solver | None) -> dict[str, Solver]:
    lam = _TV_WEIGHT * float(trial.A.norm()) ** 2
    rough = search(TotalVariation(lam, tol=0.02), trial, _PENALTY, _MOST_TRIES // 6, (2.0, 2.0**0.5))
    found: dict[str, Solver] = {"TV": changed(rough, tol=None), "PatchSBL, fixed": PatchSBL()}
    return found if solver is None else found | {f"{type(solver).__name__}, fixed": solver}


def _classical(data: InverseData, trial: Trial, solver: Solver | None) -> dict[str, Solver]:
    m, n = trial.A.shape[-2:]
    top = float(trial.A.adjoint(trial.y).abs().amax(-1).median())
    lams = [top * 0.6**k for k in range(2, 24)]
    found = {"lasso": best_of(map(Lasso, lams), trial)}
    if data.has_truth:
        spread = data.training_sample[1].std(0)
        weights = torch.where(spread > 0, spread.mean() / spread, 1)
        found["weighted lasso"] = best_of((Lasso(lam * weights) for lam in lams), trial)
    if isinstance(solver, GIST) and isinstance(solver.penalty, Group):
        groups = solver.penalty.groups
        found["group lasso"] = best_of((ProximalGradient(Group(L1(lam), groups), **_SETTLED) for lam in lams), trial)
    if isinstance(solver, MAPMM) and data.has_truth:
        radius = data.noise_level() * m**0.5
        found["BPDN"] = best_of((BPDN(share * radius, **_SETTLED) for share in (0.5, 0.75, 1.0)), trial)
    if n * max(m, n) > _MOST_DENSE:
        return found
    counts = sorted({max(round(min(m, n) * 0.8**k), 1) for k in range(2, 20)})
    found["OMP"] = best_of(map(OMP, counts), trial)
    if isinstance(solver, GIST):
        found["IAA"] = IAA(tol=0, max_iter=15)
        found["SLIM"] = best_of((SLIM(q, tol=0, max_iter=15) for q in (0.1, 1)), trial)
    if isinstance(solver, EMSBL) and (not data.has_truth or data.is_sparse()):
        found["FastSBL"] = search(FastSBL(noise_std=solver.noise_std), trial, ("noise_std",), _MOST_TRIES // 5)
    if not data.has_truth:
        return found
    found["LMMSE"] = lmmse(data)
    if data.is_sparse():  # these two mean something only for signals that are truly sparse
        found |= {"VAMP": VAMP(data.fitted_prior(), noise_std=data.noise_level()), "support oracle": SupportOracle()}
    return found


def _start_of(solver: Solver) -> dict[str, Any]:
    return {"start_from": solver.start_from} if isinstance(solver, MAPMM) else {}
