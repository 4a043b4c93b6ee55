"""What the two SBL solvers share: arguments, checks, extras and the gradient at the solution."""

from collections.abc import Generator
from typing import Any, Unpack

import torch
from torch import Tensor

from ...base.checks import check_choice, readable, require
from ...base.part import definer
from ...base.tensors import Value, like, nonzero, rho_of
from ...core import Options, Problem, Run, Solver, Stage, Stages, attach
from ...core.problem import hoisted
from ...core.solution import Lazy
from ...operators.base import holds_matrix
from ...priors.bessel import BesselK, ScaleMixture, ThreeLayer
from .model import Fit, Model
from .prediction import Predictive, covariance
from .review import Reviewed, review


class SparseBayes(Solver):
    """A solver that fits a variance to each coefficient and returns the posterior mean."""

    noise_std: Tensor | None
    needs_matrix = reads_weights = True
    default_max_iter = 5000
    solution_type = Predictive
    _chose_prior = False  # a solver pickled before there was a search has no such attribute

    def __init__(
        self,
        prior: BesselK | ThreeLayer | None = None,
        *,
        noise_std: Value | None = None,
        fit_intercept: bool = False,
        shared_support: bool = False,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        check_choice("fit_intercept", fit_intercept, (True, False))
        check_choice("shared_support", shared_support, (True, False))
        self.prior = BesselK(0.0, 0.0) if prior is None else prior
        if prior is None:  # marked on both, as either may later be paired with another
            self._chose_prior = self.prior.__dict__["_implied"] = True
        self.check_parts()
        self.declare("noise_std", noise_std, "nonnegative", per="problem")
        self.fit_intercept, self.shared_support = bool(fit_intercept), bool(shared_support)

    @property
    def signal_dims(self) -> int:  # type: ignore[override]
        return 1 + self.shared_support

    def has_default_prior(self) -> bool:
        """Whether no prior was passed, and none has been set or changed since."""
        if not (self._chose_prior and "_implied" in self.prior.__dict__):
            return False
        values = (self.prior.concentration, self.prior.rate)
        return all(readable(v) and not v.any() if isinstance(v, Tensor) else v == 0 for v in values)

    def config(self) -> dict[str, Any]:
        given = super().config()
        implied = "prior" in given and self.has_default_prior() and not self.prior.state_dict()
        return given | {"prior": None} if implied else given

    def stages(self, problem: Problem) -> Stages:
        own_step = getattr(definer(type(self), "step"), "is_trusted", False) if not problem.plain else False
        told = self.noise_std is not None or problem.x0 is not None
        searches = (
            own_step and not told and holds_matrix(problem.A) and readable(problem.y) and self.has_default_prior()
        )
        return self._reviewed(problem) if searches else self.first_fit(problem)

    def first_fit(self, problem: Problem) -> Generator[Stage, Run, Run]:
        """The stages of the paper's algorithm."""
        return (yield Stage())

    def _reviewed(self, problem: Problem) -> Generator[Stage, Run, Run]:
        return (yield from review(self, problem, (yield from self.first_fit(problem))))

    def check_parts(self) -> None:
        if not isinstance(self.prior, ScaleMixture):
            raise TypeError(f"prior must be a tsb.priors.BesselK or ThreeLayer, got {self.prior!r}; CCM takes others.")

    def check(self, problem: Problem) -> None:
        count = problem.y.shape[-2] if self.shared_support else 1
        require(count > 0, "y", list(problem.y.shape), "of a shape [..., L, M] with at least one snapshot")
        if not problem.validate:
            return
        concentration, most = like(self.prior.concentration, problem.y), 1 + rho_of(problem.y) * count
        require(concentration <= most, "concentration", concentration, f"at most {most:g} for these data")
        if isinstance(self.prior, ThreeLayer):
            total = concentration + self.prior.hyper_concentration
            require(total >= 1, "concentration + hyper_concentration", total, "at least 1")
        else:
            rate = like(0.0 if self.prior.rate is None else self.prior.rate, problem.y)
            require((concentration < most) | (rate > 0), "rate", rate, f"positive when concentration is {most:g}")

    def model(self, problem: Problem) -> Model:
        given = (problem, self.prior, self.noise_std, self.fit_intercept, self.shared_support)
        return hoisted(self, problem, "model", lambda: Model.of(*given))

    def extras(self, problem: Problem, state: Fit) -> dict[str, Any]:
        model, x = self.model(problem), state.x
        fit = Fit(x, state.variances, state.noise)
        mean, moments, evidence = model.refit(state.variances, state.noise)
        # The intercept must go with x, from which a refit strays among nearly dependent columns.
        own = model.coefficients(mean) if problem.plain else model.by_snapshot(x)
        return model.summary(fit, moments.determined, own, self.noise_std) | {
            "log_evidence": like(evidence, x).squeeze(-1),
            "covariance": Lazy(lambda shaped: shaped(covariance(model, fit))),
            "_posterior": (model, fit),
            "_labels": problem.labels,
        }

    def differentiate(self, problem: Problem, state: Fit) -> Fit:
        """Hold the support, and take the variances on it and the noise as a fixed point, each over its own value."""
        model, active = self.model(problem), state.variances > 0

        def values(ratios: Fit) -> tuple[Tensor, Tensor]:
            return (
                ratios.variances * state.variances,
                ratios.noise * state.noise if model.noise is None else model.noise,
            )

        def update(ratios: Fit) -> Fit:
            variances, noise = values(ratios)
            moments, rate = model.refit(variances, noise)[1], model.rate.at(variances, model.concentration)
            new = model.next_variances(variances, moments, 1 - model.concentration, rate, "fixed_point")
            if isinstance(state, Reviewed):
                shared = moments.power.sum(-1, keepdim=True) / nonzero(moments.determined.sum(-1, keepdim=True))
                new = torch.where(state.tied, shared, new)
            ratios = ratios.replace(variances=active * new / nonzero(state.variances))
            if model.noise is not None:
                return ratios
            return ratios.replace(noise=model.next_noise(moments.misfit, moments.determined) / state.noise)

        ones = Fit(state.x, torch.ones_like(state.variances), torch.ones_like(state.noise))
        variances, noise = values(attach(update, ones, problem))
        x = model.answer(model.refit(variances, noise)[0])
        return state.replace(x=state.x + (x - x.detach()), variances=variances, noise=noise)
