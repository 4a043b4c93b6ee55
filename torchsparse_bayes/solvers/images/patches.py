"""Sparse Bayesian learning on the overlapping patches of an image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Unpack

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ...base.checks import check_count
from ...base.products import precisely
from ...base.tensors import Value, energy, eps, nonzero, norm, safe_sqrt
from ...core import Knob, Layer, Options, Plan, Problem, State
from ...core.staging import run_stages
from ...operators.structure import has_exact_ridge, quick_ridge
from .base import CG_STEPS, ImageSolver, Measured
from .shrinkage import Shrinkage, cosine_filters, learned_filters, noise_in

_LEVEL = 6.0  # the variance that the shrinkage assumes, over the noise's; the ridge is its inverse
_SEEN = 0.3  # the mean eigenvalue of A^H A, over its largest, above which the level falls
_MOST_LEVEL = 1000.0
_QUIET = 0.5  # the level is at least this times the noise's first deviation over its present one
_RELAXATION = 1.5
_DOUBT = 4.0  # the posterior's variance, over the noise's times the mean gain
_DECAY = 0.6  # the noise's variance keeps at least this share in a step
_HOT = 50.0  # how much higher the noise starts if samples are missing
_SETTLING = 10  # steps, after which it rises by only this share of what EM asks
_RISE = 0.3


@dataclass(frozen=True)
class Split(State):
    dual: Tensor
    noise: Tensor  # the variance of one measurement, for an A of norm one; [..., 1]
    first_noise: Tensor  # what the flat image leaves


class PatchSBL(ImageSolver):
    """Recover a whole grey image, with nothing to tune. It needs only products with A.

    Each DCT coefficient of each overlapping patch, except the mean, is normal with a variance of its own that is
    fitted to the coefficients around it. ADMM alternates a ridge solve with the Wiener shrinkage of that model, and EM
    learns the noise. It minimises no objective. y is ``[..., M]`` and x ``[..., height * width]``; colour goes in as a
    batch of channels. The measure is the change of the image and of ADMM's dual variable, relative to the image's
    contrast, or the noise's fall if that is larger. Extra: ``noise_std``, which also holds the detail that the model
    cannot explain, so it may exceed the sensor's. Its gradient is never implicit: the backward pass repeats the steps
    and backpropagates through them.

    Unrolled, each layer learns its levels ("threshold"), its ridge and relaxation ("step"), how neighbours share their
    variances ("coupling") and the filters ("matrices"). A net takes images of any size. With ``init="auto"`` the gain
    is smooth, and under "coupling" a strong frequency may also mask the others.

    Args:
        signal_shape: The height and the width, one of which may be -1. A call can give it too. None takes A's.
        patch: The side of a patch.
        noise_std: The noise's deviation, if it is known.
        real: Whether the image is real even if y and A are complex. The answer is then a real tensor.

    >>> import torch, torchsparse_bayes as tsb
    >>> ramp = torch.linspace(0, 1, 24).expand(16, 24).flatten()
    >>> A = tsb.operators.Masked(torch.arange(16 * 24) % 7 < 3)
    >>> bool((tsb.PatchSBL((16, 24))(A(ramp), A) - ramp).abs().mean() < 0.01)
    True
    """

    noise_std: Tensor | None
    default_max_iter = 500
    default_tol = (1e-3, 1e-3)
    matrices_fit_any_A = True

    def __init__(
        self,
        signal_shape: Sequence[int] | None = None,
        *,
        patch: int = 5,
        noise_std: Value | None = None,
        real: bool = True,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(signal_shape, real, **options)
        self.patch = check_count("patch", patch, 2)
        self.declare("noise_std", noise_std, "nonnegative", per="problem")

    def start(self, problem: Problem) -> Split:
        seen = self.measured(problem)
        flat = seen.flat_fit()
        # A warm start does not lower the noise: any image that fits y would then pass for the answer.
        noise = seen.misfit(flat) / (_LEVEL * seen.trace)
        x = self.first_image(problem, flat)
        # From a lower start, a hole whose surroundings are far from the mean would pass for detail, and stay.
        hot = noise if problem.plain else torch.where(seen.has_holes(), _HOT * noise, noise)
        least = self._least_noise(problem, seen)
        return Split(x, torch.zeros_like(x), torch.maximum(hot, least), torch.maximum(noise, least))

    def _least_noise(self, problem: Problem, seen: Measured) -> Tensor:
        rounding = (4 * eps(seen.y) * problem.y_norm).square() / seen.trace
        if self.noise_std is None:
            return rounding
        return torch.maximum(rounding, self.noise_std.square() / (seen.top * _parts(problem, seen)))

    def step(self, problem: Problem, state: Split, layer: Layer) -> Split:
        return self.advance(problem, state, layer, noise_in)

    def advance(self, problem: Problem, state: Split, layer: Layer, shrinkage: Shrinkage) -> Split:
        """One step, with this implementation of ``noise_in``."""
        seen, z, dual = self.measured(problem), state.x, state.dual * layer.get("dual")
        guess, (excess, trust, doubt) = z - dual, _adapted(problem, seen, state)
        move = quick_ridge(seen.A, seen.residual(guess), seen.top * (layer.get("ridge") / trust), CG_STEPS)
        noisy = z + dual + (move - dual) * (_RELAXATION * layer.step)

        if "filters" not in problem.cache:
            problem.cache["filters"] = cosine_filters(self.patch, problem.y)
        smooth = problem.plan is not None and problem.plan.init == "auto"
        filters = learned_filters(problem.cache["filters"], layer.values, smooth)
        level = (state.noise * (excess * layer.threshold)).sqrt()
        scaled, shape = noisy / level, self.image_shape(problem)
        parts = torch.stack([scaled.real, scaled.imag], -2) if z.is_complex() else scaled.unsqueeze(-2)
        removed, gain = shrinkage(parts.reshape(math.prod(problem.batch), parts.shape[-2], *shape), filters)
        removed = removed.reshape(parts.shape)
        dual = level * (torch.complex(*removed.unbind(-2)) if z.is_complex() else removed.squeeze(-2))

        z, doubt = noisy - dual, state.noise * gain.reshape(level.shape) * (doubt * layer.get("doubt"))
        noise = (seen.misfit(z) + seen.trace * doubt) / (seen.top * seen.n_live)
        if not problem.plain and layer.index >= _SETTLING:
            # On a texture the noise and the dual can chase each other for ever. Slow rises keep the fixed points.
            noise = torch.minimum(noise, state.noise.lerp(noise, _RISE))
        least = torch.maximum(state.noise * (_DECAY * layer.get("decay")), self._least_noise(problem, seen))
        return Split(z, dual, torch.maximum(noise, least), state.first_noise)

    def measure(self, problem: Problem, state: Split, previous: Split) -> Tensor:
        change = safe_sqrt(energy(state.x - previous.x) + energy(state.dual - previous.dual))
        # A blank image has no contrast, and changes by its rounding.
        rounding = 8 * eps(change) / max(problem.reachable_tol, 1e3 * eps(change)) * norm(state.x)
        change = change / nonzero(norm(state.x - state.x.mean(-1, keepdim=True)) + rounding)
        # While the noise is far too high, the image rests at a blurred copy.
        return torch.maximum(change, (previous.noise - state.noise) / nonzero(state.first_noise))

    def extras(self, problem: Problem, state: Split) -> dict[str, Tensor]:
        seen = self.measured(problem)
        blank = energy(problem.y) == 0
        return {"noise_std": (state.noise * seen.top * _parts(problem, seen)).sqrt().masked_fill(blank, 0).squeeze(-1)}

    def differentiate(self, problem: Problem, state: Split) -> Split:
        # The answer depends on the way there, as the noise is annealed, so the backward pass takes the steps again.
        quiet = problem.replace(history=False, iterates=False, progress=False)
        self.step(quiet, self.start(quiet), Layer())  # fills the caches, which a replay would find otherwise
        return checkpoint(precisely, problem.y, lambda: run_stages(self, quiet).state, use_reentrant=False)

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        bands = self.patch**2 - 1
        knobs = {
            "threshold": Knob("threshold", limit=100.0),
            "band_threshold": Knob("threshold", limit=100.0, shape=(bands,)),
            "doubt": Knob("threshold", limit=4.0, skip=(0, 1)),
            "step": Knob("step", limit=4.0),
            "ridge": Knob("step", limit=1000.0),
            "dual": Knob("step", limit=4.0, skip=(1, 0)),
        }
        square = Knob("coupling", 0.0, "shift", 20.0, (bands, bands))
        if "coupling" in plan.learn:
            knobs |= {"window": Knob("coupling", limit=100.0, shape=(bands, 9)), "mixing": square}
            knobs |= {"masking": square} if plan.init == "auto" else {}
        if "matrices" in plan.learn:
            knobs |= dict.fromkeys(("analysis", "synthesis"), replace(square, group="matrices"))
        return knobs


def _adapted(problem: Problem, seen: Measured, state: Split) -> tuple[Tensor | float, ...]:
    """The level, the inverse of the ridge, and the doubt. Counted steps keep the constants."""
    if problem.plain:
        return _LEVEL, _LEVEL, _DOUBT
    # Where A sees most of the image, so small a ridge would leave the noise in it, and such doubt would blur it.
    share = (_SEEN * seen.A.shape[-1] * seen.top / seen.trace).clamp(max=1)
    level = share * _LEVEL
    # In very little noise a blur would hardly move. But a few conjugate-gradient steps need a large ridge.
    if has_exact_ridge(seen.A):
        level = share * (_QUIET * (state.first_noise / state.noise).sqrt()).clamp(_LEVEL, _MOST_LEVEL)
    return level, level * share.sqrt(), share**0.9 * _DOUBT


def _parts(problem: Problem, seen: Measured) -> int:
    """How many of the solver's measurements one entry of y makes."""
    return seen.y.shape[-1] // problem.y.shape[-1]
