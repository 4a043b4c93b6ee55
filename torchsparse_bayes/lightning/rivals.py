"""The classical solvers that a net is compared with, tuned on validation data."""

from collections.abc import Iterable

import torch

from .. import metrics
from .._tensors import nonzero
from ..core.solver import Solver
from ..solvers.classical.lasso import Lasso
from ..solvers.classical.lmmse import LMMSE
from ..solvers.classical.omp import OMP
from ..solvers.classical.oracle import SupportOracle
from ..solvers.classical.vamp import VAMP
from .data.base import InverseData
from .report import run_quietly

_TUNING_SIZE = 512


def tuned(candidates: Iterable[Solver], data: InverseData) -> Solver:
    """Return the candidate with the least validation error, stopping after three in a row that are worse."""
    y, x = (part[:_TUNING_SIZE] for part in data.validation_set)
    tried: list[tuple[float, Solver]] = []
    for solver in candidates:
        tried.append((float(metrics.nmse_db(run_quietly(solver, data, y, x).x, x)), solver))
        best = min(range(len(tried)), key=lambda index: tried[index][0])
        if best < len(tried) - 3:
            break
    return tried[best][1]


def classical(data: InverseData) -> dict[str, Solver]:
    (y, x), noise_std = data._sample, data._noise_level()
    top = float(data.A.adjoint(y).abs().amax(-1).median())
    lams = [top * 0.6**k for k in range(2, 24)]
    weights = x.std(0).mean() / nonzero(x.std(0))
    counts = sorted({max(round(min(data.A.shape[-2:]) * 0.8**k), 1) for k in range(2, 20)})
    solvers = {
        "lasso": tuned((Lasso(lam) for lam in lams), data),
        "weighted lasso": tuned((Lasso(lam * weights) for lam in lams), data),
        "OMP": tuned(map(OMP, counts), data),
        "LMMSE": LMMSE(noise_std=noise_std, mean=x.mean(0), covariance=torch.cov(x.T).reshape(len(x.T), -1)),
    }
    if (x == 0).float().mean() > 0.5:  # these two mean something only for signals that are truly sparse
        solvers |= {"VAMP": VAMP(data._prior(), noise_std=noise_std), "support oracle": SupportOracle()}
    return solvers
