"""The CCM solver."""

from collections.abc import Callable, Generator
from typing import Any, Literal, Unpack

import torch
from torch import Tensor

from ...base.checks import check_choice, readable, tracing
from ...base.part import trusted
from ...base.tensors import Value, energy, nonzero, norm, rho_of
from ...core import (
    Knob,
    Layer,
    Linear,
    LinearOptions,
    Plan,
    Problem,
    Run,
    Solver,
    Stage,
    Stages,
    Status,
    Subset,
    attach,
    matrix_knobs,
    prior_knobs,
)
from ...core.kernels import acts_as
from ...core.problem import hoisted
from ...operators.derived import n_live, unit_columns
from ...priors import BernoulliGaussian, Gaussian, Prior
from ...priors.base import check_posterior
from ..noise import floored_noise
from . import starts, whitening
from .error_bars import variance_later
from .learning import first_guess, learned_prior, noise_degrees, noise_estimate, prior_later, update_prior
from .sweep import Sweep, Views, sweep


class CCM(Linear, Solver):
    """Approximate the posterior mean by cyclic coordinate minimisation, one coefficient at a time.

    It lowers ``H = |y - A x|^2 / 2 + sum |a_i|^2 prior.mmse_penalty(x_i, noise_std / |a_i|)``. The answer is the
    mean-field approximation: exact for orthogonal columns and for a Gaussian prior, and otherwise a stationary point.
    y is ``[..., M]`` and x ``[..., N]``; complex if the prior allows. The measure is the change of x in one sweep,
    weighted by the columns' norms and divided by ``|y|``.

    Extras: ``noise_std`` ``[...]``; ``prior``, if it was learned; and ``variance`` ``[..., N]``, the expected squared
    error, which is computed when first read and costs more than the solve. A net returns the mean-field variance, which
    is too small.

    Args:
        prior: None learns a Bernoulli-Gaussian prior for each problem by EM.
        noise_std: A number or ``[..., 1]``. None learns it by EM.
        start: Used when there is no ``x0``. "auto" begins with "adaptive", and restarts any problem that may be stuck.
            "adaptive" and "annealed" sweep from zero while the assumed noise level falls, following the residual or
            geometrically over ``anneal_steps`` sweeps. "lasso", "lmmse", "vamp" and "sbl" begin at those estimates.
            "zero" gets stuck when the noise is low. With ``tol=0``, "auto" is "adaptive", and its sweeps count towards
            ``max_iter``.
        block_size: How many coefficients move at once. None means 1, the exact algorithm, which is the only form with a
            kernel.

    ``unroll`` with ``init="auto"`` sweeps interleaved blocks of about N / 10 at a noise level that follows the
    residual, so it needs no ``noise_std``, and it whitens the rows as far as the noise allows. It learns that level
    ("threshold") and the gain ("step") of each layer, and on request "prior", "prior_per_coefficient",
    "matrices", and how far each layer whitens ("coupling").

    >>> import torch, torchsparse_bayes as tsb
    >>> prior, generator = tsb.priors.BernoulliGaussian(0.1), torch.Generator().manual_seed(0)
    >>> A, x = torch.randn(100, 200, generator=generator) / 10, prior.sample((8, 200), generator=generator)
    >>> y = x @ A.T + 0.01 * torch.randn(8, 100, generator=generator)
    >>> bool(tsb.metrics.nmse_db(tsb.CCM()(y, A), x) < -35)
    True
    """

    noise_std: Tensor | None
    block_size: int | None
    anneal_steps: int
    default_tol = (1e-6, 1e-9)
    diverged_above = 1e12
    needs_matrix = reads_weights = True

    def __init__(
        self,
        prior: Prior | None = None,
        *,
        noise_std: Value | None = None,
        start: Literal["auto", "zero", "adaptive", "annealed", "lasso", "lmmse", "vamp", "sbl"] = "auto",
        block_size: int | None = None,
        anneal_steps: int = 16,
        **options: Unpack[LinearOptions],
    ) -> None:
        super().__init__(**options)
        check_choice("start", start, starts.STARTS)
        self.prior, self.start_from = prior, start
        self.declare("noise_std", noise_std, "nonnegative", per="problem")
        self.declare("block_size", block_size, "count")
        self.declare("anneal_steps", anneal_steps, "count", required=True)
        self.check_parts()

    def config(self) -> dict[str, Any]:
        return super().config() | {"start": self.start_from}

    def check_parts(self) -> None:
        if self.prior is not None:
            check_posterior(self.prior, "CCM")

    def check(self, problem: Problem) -> None:
        A = problem.A
        if self.prior is not None:
            self.prior.check_problem(problem.y, problem.A.shape[-1], problem.validate)
            if problem.validate and self.noise_std is not None:
                self.prior.check_noise(self.noise_std / nonzero(A.column_norms()))

    def start(self, problem: Problem) -> Sweep:
        x, level = problem.initial(), floored_noise(problem, self.noise_std)
        return Sweep(x, x, torch.zeros_like(x.real), problem.residual(x), level, *first_guess(problem))

    def step(self, problem: Problem, state: Sweep, layer: Layer) -> Sweep:
        return self.step_with(problem, state, layer, None)

    def step_with(self, problem: Problem, state: Sweep, layer: Layer, formula: Any) -> Sweep:
        """The step, with another form of the prior's ``prepared_mean`` if one is given."""
        prior, state, level, views, n_constant = self.sweep_terms(problem, state, layer)
        auto = problem.plan is not None and problem.plan.init == "auto"
        block_size = self.block_size or (-(-problem.A.shape[-1] // 10) if auto else 1)
        # Between the layers of such a net, only EM for the prior reads the variance.
        read = not auto or self.prior is None or layer.index == problem.max_iter - 1
        options = {"n_constant": n_constant, "with_variance": read, "formula": formula}
        state = sweep(problem.A, prior, state, level, block_size, views, auto, **options)
        return self.learn_prior(problem, state)

    def sweep_terms(self, problem: Problem, state: Sweep, layer: Layer) -> tuple[Prior, Sweep, Tensor, Views, int]:
        """What a step sweeps with: the prior, the state, the noise level, the views, and how many are constant."""
        A, prior = problem.A, layer.prior(self.prior_at(problem, state), problem.y)
        if problem.plan is not None and problem.plan.init == "auto":
            # A good fit leaves about three quarters of the noise's power in the residual.
            floor = hoisted(self, problem, "floor", lambda: 0.75 * floored_noise(problem, self.noise_std) ** 2)
            variance, views = whitening.read(A, state.residual, floor, layer.get("lean", 0.0))
            level = variance.sqrt()
        else:
            if layer.index % 16 == 15:  # shed the rounding that updates leave in the residual
                state = state.replace(residual=problem.residual(state.x))
            level, views = self._level(problem, state, layer.index), [(unit_columns(A).matrix, 1.0)]
        change, n_constant = layer.matrix_change(), len(views)
        views = [
            (matrix, weight * layer.step) for matrix, weight in [*views, *([] if change is None else [(change, 1.0)])]
        ]
        return prior, state, level * layer.threshold, views, n_constant

    def measure(self, problem: Problem, state: Sweep, previous: Sweep) -> Tensor:
        move = norm((state.x - previous.x) * problem.A.column_norms())
        of_y, of_level = starts.move_scales(problem)
        return move / (torch.maximum(of_y * problem.y_norm, of_level * state.level) if of_level else problem.y_norm)

    def objective(self, problem: Problem, state: Sweep) -> Tensor | None:
        prior, norms = self.prior_at(problem, state), problem.A.column_norms()
        # A net's layers shrink with priors of their own, so its x is not the posterior mean that H assumes.
        moved = problem.plan is not None and any(group.startswith("prior") for group in problem.plan.learn)
        if not prior.defines("log_evidence"):
            return None
        # H is taken from the stored t, since the posterior mean cannot be inverted where it saturates.
        noise = state.level / nonzero(norms)
        mean = prior.posterior(state.t, noise)[0] if moved else state.x
        penalty = (norms.square() * prior.penalty_at(mean * (norms > 0), state.t, noise)).sum(-1, keepdim=True)
        return energy(state.residual) / 2 + penalty

    def extras(self, problem: Problem, state: Sweep) -> dict[str, Any]:
        noise = (
            noise_estimate(problem, state, self.noise_std)
            if self.noise_std is None
            else self.noise_std.expand_as(state.level)
        )
        extras: dict[str, Any] = {"variance": state.variance, "noise_std": noise.squeeze(-1)}
        if problem.plan is not None or tracing():
            return extras
        prior = self.prior_at(problem, state)
        extras["variance"] = variance_later(problem.A, prior, state)
        return extras | {"prior": prior_later(prior)} if self.prior is None else extras

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        # The level starts above the residual's, to allow for cross-talk within a block.
        falling = [(2 * 0.65 ** (k / max(plan.n_layers - 1, 1))) ** 0.5 for k in range(plan.n_layers)]
        return {
            "threshold": Knob("threshold", falling if plan.init == "auto" else 1.0, limit=100.0),
            "step": Knob("step", limit=3.0),
            **prior_knobs(self.prior or BernoulliGaussian(0.5), plan),
            **matrix_knobs(plan),
            **whitening.knobs(plan),
        }

    def differentiate(self, problem: Problem, state: Sweep) -> Sweep:
        A = problem.A

        def update(z: Sweep) -> Sweep:
            # Moving every coefficient at once has the fixed points of the sweep, at a fraction of the operations.
            z, prior = z.replace(residual=problem.residual(z.x)), self.prior_at(problem, z)
            views = [(unit_columns(A).matrix, 1.0)]
            return self.learn_prior(problem, sweep(A, prior, z, self._level(problem, z, 0), A.shape[-1], views))

        return attach(update, state, problem)

    def prior_at(self, problem: Problem, state: Sweep) -> Prior:
        return learned_prior(problem, state) if self.prior is None else self.prior

    def learn_prior(self, problem: Problem, state: Sweep) -> Sweep:
        return update_prior(problem, state) if self.prior is None else state

    def schedule(self, problem: Problem) -> str:
        """How the noise level of each sweep is chosen."""
        if self.noise_std is None:
            return "adaptive"  # with no level to stop at, this is EM
        if problem.stage in starts.COOLING:
            return problem.stage
        counted = {"auto": "adaptive", "adaptive": "adaptive", "annealed": "annealed"}
        return counted.get(self.start_from, "fixed") if problem.plain and problem.x0 is None else "fixed"

    def _level(self, problem: Problem, state: Sweep, index: int) -> Tensor:
        noise, schedule = floored_noise(problem, self.noise_std), self.schedule(problem)
        if schedule == "adaptive":
            return torch.maximum(noise, noise_estimate(problem, state, self.noise_std))
        if schedule == "annealed" and index < self.anneal_steps - 1:
            ratio = (problem.y_norm / problem.y.shape[-1] ** 0.5 / noise).clamp(min=1)
            return noise * ratio ** (1 - index / (self.anneal_steps - 1))
        return noise

    @torch.no_grad()
    def _score(self, problem: Problem, state: Sweep) -> Tensor:
        """Minus the evidence lower bound, up to a constant: H made comparable across priors and noise levels."""
        objective, m = self.objective(problem, state), noise_degrees(problem, self.noise_std)
        if objective is None:
            nats = m * torch.maximum(state.level, noise_estimate(problem, state, self.noise_std)).log()
        else:
            nats = objective / state.level.square() + (m - n_live(problem.A)) * state.level.log()
        return 2 * rho_of(problem.y) * nats.squeeze(-1)

    def stages(self, problem: Problem) -> Stages:
        name = self.start_from
        if problem.x0 is None and name in starts.ESTIMATES:
            return [self._estimate(problem, name), Stage()]
        if problem.x0 is not None or name == "zero" or problem.plain:  # counted steps follow the schedule themselves
            return [Stage()]
        return self._search(problem) if name == "auto" else self._cooled(problem)

    def _cooled(self, problem: Problem) -> Generator[Stage, Run, Run]:
        return (yield Stage(state=(yield from self._begin(problem, self.start_from))))

    def _estimate(self, problem: Problem, name: str, rows: Tensor | None = None, level: Tensor | None = None) -> Stage:
        prior = self.prior or learned_prior(problem, self.start(problem))
        return starts.estimate(problem, name, prior, self.noise_std, rows, level)

    def _begin(
        self, problem: Problem, name: str, rows: Tensor | None = None, level: Tensor | None = None
    ) -> Generator[Stage, Run, Sweep]:
        """Return the state that the sweeps at the true noise level begin from. ``level`` is a guess at that."""
        if name not in starts.COOLING:
            run = yield self._estimate(problem, name, rows, level)
            return self.start(problem.replace(x0=run.state.x))
        steps = self.anneal_steps if name == "annealed" and self.noise_std is not None else None
        return (yield starts.cooling(steps, rows)).state

    def _search(self, problem: Problem) -> Generator[Stage, Run, Run]:
        """Try starts in order of cost, each on the problems still in doubt, and carry on from the best of each."""
        exact = acts_as(self.prior, Gaussian) and self.noise_std is not None
        first, *others = ("lmmse",) if exact else starts.LADDER
        n_trial = min(problem.max_iter, starts.TRIAL_SWEEPS)
        origin = yield from self._begin(problem, first)
        best = yield Stage(state=origin, max_iter=n_trial, trial=True)
        rough = torch.zeros_like(best.status, dtype=torch.bool)  # where a restart won, which stops short of tol

        def attempt(name: str, rows: Tensor) -> Generator[Stage, Run, Tensor]:
            """Restart these problems, keep the better fits, and return the gain in nats."""
            nonlocal best, origin, rough
            new_origin = yield from self._begin(problem, name, rows, best.state.level)
            stage = "restart" if problem.max_iter > n_trial else "short restart"
            new = yield Stage(stage, state=new_origin, max_iter=n_trial, rows=rows, trial=True)
            held, score = (self._on_rows(CCM._score, problem, rows, fit.state) for fit in (best, new))
            gain = (held - score).nan_to_num(-torch.inf).masked_fill(held.isnan(), torch.inf)
            won = rows & (gain > 0.01)
            if won.any():
                best, origin, rough = new.keep_where(won, best), new_origin.keep_where(won, origin), rough | won
            return gain

        excess = starts.excess(problem, self.noise_std, origin, best.state)
        doubtful = ~(excess <= 2)
        easy = doubtful if self.noise_std is None else doubtful & (excess <= 4)
        if others and _some(easy):
            easy = self._on_rows(lambda _, *fit: starts.is_easy(*fit), problem, easy, best.state)
            for name, share in starts.CHECKS if self.noise_std is None else ():
                if _some(rows := easy & (starts.noise_share(problem, None, best.state) > share)):
                    easy = easy & ~(rows & ((yield from attempt(name, rows)).abs() > 1))
            doubtful = doubtful & ~easy
        hard = doubtful
        for name in others:
            if not _some(doubtful):
                break
            gain = yield from attempt(name, doubtful)
            doubtful = doubtful & ~starts.confirms(problem, self.noise_std, name, gain, best.state)
        if others and _some(hard):
            hard = self._on_rows(lambda _, *fit: starts.has_twin(*fit), problem, hard, best.state)
            if _some(hard):
                yield from attempt(starts.SEARCH, hard)
        if problem.history or problem.iterates:
            return (yield Stage(state=origin))
        unfinished = (best.status == Status.MAX_ITER) | rough
        if problem.max_iter == n_trial or not _some(unfinished):
            return best
        rest = yield Stage("finish", state=best.state, max_iter=problem.max_iter - n_trial, rows=unfinished)
        return rest.replace(n_iter=rest.n_iter + best.n_iter).keep_where(unfinished, best)

    def _on_rows(self, judge: Callable[..., Tensor], problem: Problem, rows: Tensor, state: Sweep) -> Tensor:
        """``judge(solver, problem, state)`` for these problems alone, and zero for the others."""
        if rows.all() or not trusted(self):
            return judge(self, problem, state).masked_fill(~rows, 0)
        some = Subset(self, problem, rows)
        return some.spread(judge(some.solver, some.problem, some.take(state)))


def _some(rows: Tensor) -> bool:
    return readable(rows) and bool(rows.any())
