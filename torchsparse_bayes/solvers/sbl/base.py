"""What the two SBL solvers share: arguments, checks, extras and the gradient at the solution."""

from typing import Any, Unpack

import torch
from torch import Tensor

from ...base.checks import check_choice, require
from ...base.tensors import Value, like, nonzero, rho_of
from ...core import Options, Problem, Solver, attach
from ...priors.bessel import BesselK, ScaleMixture, ThreeLayer
from .model import Fit, Model
from .prediction import Predictive


class SparseBayes(Solver):
    """A solver that fits a variance to each coefficient and returns the posterior mean."""

    noise_std: Tensor | None
    needs_matrix = True
    default_max_iter = 5000
    solution_type = Predictive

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
        self.check_parts()
        self.declare("noise_std", noise_std, "nonnegative", per="problem")
        self.fit_intercept, self.shared_support = bool(fit_intercept), bool(shared_support)

    @property
    def signal_dims(self) -> int:  # type: ignore[override]
        return 1 + self.shared_support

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
        return Model.of(problem, self.prior, self.noise_std, self.fit_intercept, self.shared_support)

    def extras(self, problem: Problem, state: Fit) -> dict[str, Any]:
        model, x = self.model(problem), state.x
        mean, moments, evidence = model.refit(state.variances, state.noise)
        variance = state.variances * (1 - moments.determined) * (model.scale / nonzero(model.norms)).square()
        variance = like(variance, x).unsqueeze(-2).expand_as(x) if self.shared_support else like(variance, x)
        intercept = torch.zeros_like(mean[..., :1])
        if model.level is not None and model.centre is not None:
            intercept = model.level - model.coefficients(mean) @ model.centre.mT
        noise_std = state.noise.sqrt() * model.scale * (model.y != 0).flatten(-2).any(-1, keepdim=True)
        noise_std = noise_std if self.noise_std is None else self.noise_std.expand_as(noise_std)
        return {
            "variance": variance,
            "support": state.variances > 0,
            "noise_std": like(noise_std, x).squeeze(-1),
            "intercept": model.shaped(intercept).squeeze(-1),
            "log_evidence": like(evidence, x).squeeze(-1),
            "_posterior": (model, Fit(x, state.variances, state.noise)),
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
            ratios = ratios.replace(variances=active * new / nonzero(state.variances))
            return ratios.replace(noise=model.next_noise(moments) / state.noise) if model.noise is None else ratios

        ones = Fit(state.x, torch.ones_like(state.variances), torch.ones_like(state.noise))
        variances, noise = values(attach(update, ones, problem))
        x = model.answer(model.refit(variances, noise)[0])
        return state.replace(x=state.x + (x - x.detach()), variances=variances, noise=noise)
