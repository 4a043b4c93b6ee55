"""What the sections of a recipe build: a net for the data, and how to train it."""

import copy
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import nn

from ..base.tensors import abs2, nonzero
from ..core import Solver
from ..operators.base import dense
from ..penalties import Group, Penalty
from ..solvers.ccm.ccm import CCM
from ..solvers.images.patches import PatchSBL
from ..solvers.learned.alista import ALISTA
from ..solvers.learned.lista import LISTA, LISTACPSS
from ..solvers.sbl.em import EMSBL
from .data.base import InverseData
from .data.images import ImageData
from .module import UnrolledModule

Baseline = Literal["LISTA", "LISTACPSS", "ALISTA"]

_BLUR_RIDGE = 0.1  # of the fixed solver's, with which a blur takes many more steps than a net has
_LEARNED = {"LISTA": LISTA, "LISTACPSS": LISTACPSS, "ALISTA": ALISTA}


class Recipe(UnrolledModule):
    """An unrolled solver and how to train it.

    Args:
        data: The data module.
        solver: The solver to unroll. None means CCM, with a prior and a noise level taken from the training data;
            or for whole images, PatchSBL.
        n_layers: The depth of the net.
        learn: What the layers learn; see ``Solver.unroll``.
        loss: What training minimises: supervised, all_layers, objective, psnr, held_out or peak.
        lr: The initial learning rate.
        schedule: Whether the depth of the loss grows during the first half of the steps.
        held_out: The share of the rows that the loss of that name hides.
        fit_prior: Whether the loss also has the likelihood of x under the learned prior.
        tied: Whether the layers share their parameters.
        init: Whether the net starts as the solver's own steps, or as the form that trains best.
        grouped: Whether the solver's penalty acts on the groups of A, such as each frequency's cosine and sine.
        baseline: A learned baseline to train in place of an unrolled solver.
        warm_up: Steps over which the rate first rises.
    """

    def __init__(
        self,
        data: Any,
        solver: Solver | None = None,
        n_layers: int = 16,
        learn: tuple[str, ...] = ("threshold", "step"),
        loss: str = "supervised",
        lr: float = 0.03,
        schedule: Literal["end_to_end", "layer_by_layer"] = "end_to_end",
        held_out: float = 0.1,
        fit_prior: bool = False,
        tied: bool = False,
        init: Literal["auto", "exact"] = "auto",
        grouped: bool = False,
        baseline: Baseline | None = None,
        warm_up: int = 0,
    ) -> None:
        if not isinstance(data, InverseData):
            raise ValueError("The recipe needs a data section, such as data: {class_path: SyntheticData}.")
        net: nn.Module
        if baseline is not None:
            if solver is not None:
                raise ValueError(f"Give a solver or a baseline, not both; got baseline {baseline}.")
            if isinstance(data, ImageData):
                raise ValueError(
                    f"{baseline} is built for one matrix, and ImageData draws one for each batch; use PatchData."
                )
            net, name = _LEARNED[baseline](data.A, n_layers), str(baseline)
        else:
            solver = solver or _default_solver(data)
            solver = _grouped(solver, data) if grouped else solver
            shape = data.shape_of_signal or data.A.shape[-1]
            net = solver.unroll(n_layers, learn=learn, tied=tied, init=init, A=data.A, signal_shape=shape)
            name = f"unrolled {type(solver).__name__}"
            if isinstance(solver, PatchSBL) and init == "auto" and getattr(data, "task", None) == "blur":
                net.get_buffer("initial_ridge").mul_(_BLUR_RIDGE)
        super().__init__(
            net, data.A, loss=loss, lr=lr, schedule=schedule, held_out=held_out, fit_prior=fit_prior, warm_up=warm_up
        )
        # In a dictionary, these stay out of the optimiser and the checkpoint.
        self.rivals: dict[str, Any] = {} if solver is None else {f"{type(solver).__name__}, fixed": solver}
        self.rivals[f"{name}, untrained"] = copy.deepcopy(net)
        self.name, self.n_layers = f"{name}, trained", n_layers
        if isinstance(solver, EMSBL) and "prior_per_coefficient" in learn and data.has_truth:
            _start_variances(net, data)

    @property
    def fixed(self) -> Solver | None:
        """The solver that was unrolled."""
        return next((rival for rival in self.rivals.values() if isinstance(rival, Solver)), None)


@dataclass
class Rival:
    """Another net for the report. It trains on the same data after the model, on one device and with no checkpoints.

    Args:
        solver: The solver to unroll.
        baseline: Or a learned baseline.
        n_layers: The depth of the net. None takes the model's.
        learn: What the layers learn.
        loss: What training minimises. None takes the model's.
        lr: The initial learning rate.
        steps: How many steps it trains for. None takes the model's.
    """

    solver: Solver | None = None
    baseline: Baseline | None = None
    n_layers: int | None = None
    learn: tuple[str, ...] = ("threshold", "step")
    loss: str | None = None
    lr: float = 0.03
    steps: int | None = None

    def recipe(self, data: InverseData, model: Recipe) -> Recipe:
        n_layers = model.n_layers if self.n_layers is None else self.n_layers
        loss: Any = self.loss or model.loss
        return Recipe(data, self.solver, n_layers, self.learn, loss, self.lr, baseline=self.baseline)


def _default_solver(data: InverseData) -> Solver:
    if isinstance(data, ImageData):
        return PatchSBL()
    if not data.has_truth:
        return CCM(tol=1e-4, max_iter=300)
    return CCM(data.fitted_prior(), noise_std=data.noise_level(), tol=1e-4, max_iter=300)


def _grouped(solver: Solver, data: InverseData) -> Solver:
    if not isinstance(getattr(solver, "penalty", None), Penalty) or not hasattr(data.A, "groups"):
        raise ValueError("grouped needs a solver with a penalty, and an A with groups, such as SinusoidData's.")
    twin: Any = copy.deepcopy(solver)
    twin.penalty = Group(twin.penalty, data.A.groups)
    return twin


def _start_variances(net: Any, data: InverseData) -> None:
    """Start at the training signals' variances, which span more decades than a short run would cover."""
    power = abs2(data.training_sample[1]).mean(0) * dense(data.cpu_operator, "EMSBL").column_norms().square()
    logs = nonzero(power.clamp(min=1e-8 * power.max())).log()
    bound = torch.tensor(net.knobs["variance"].limit).log()
    with torch.no_grad():
        net.raw_variance.copy_(bound * ((logs - logs.mean()) / bound).clamp(-0.99, 0.99).atanh())
