"""The LightningModule of every unrolled solver."""

import math
from collections.abc import Callable
from typing import Any, Literal

import torch
from lightning import LightningModule
from torch import Tensor, nn

from ..base.checks import check_choice, check_count, require
from ..base.tensors import abs2
from ..core import Layer
from ..core.bound import Bound
from ..operators import Operator
from ..operators.base import around, as_operator
from ..operators.views import dtype_and_device
from ..solvers.ccm.ccm import CCM
from .data.base import InverseData, stream
from .trial import Trial, figure, held_out_trial, peak_trial, truth_trial

_LOSSES = ("supervised", "all_layers", "objective", "held_out", "peak", "psnr")
_SCHEDULES = ("end_to_end", "layer_by_layer")
_GOOD_ENOUGH = 1e-4  # a mean squared error, 40 dB, beyond which a picture counts for ever less
_LIKELIHOOD_WEIGHT = 10.0  # per coefficient; enough to outweigh the noise in the error's gradient


def _log(error: Tensor) -> Tensor:
    return error.clamp(min=torch.finfo(error.dtype).tiny).log()


class UnrolledModule(LightningModule):
    """Train ``net`` by Adam with a cosine decay and gradients clipped at norm 1.

    A batch is ``(y [B, M], x [B, N])``, or y alone where there is no ground truth, or ``(y, x, A)`` with its own
    operator. A loss or gradient that is not finite raises ``FloatingPointError`` before it reaches the weights.

    Args:
        net: What ``solver.unroll`` returned, or a learned baseline such as ``ALISTA``.
        A: A matrix or an operator. An ``nn.Parameter`` is trained too. A net that is bound to its A needs none.
        loss: "supervised" is the logarithm of the last layer's mean squared error, and "all_layers" its mean over
            the layers; "psnr" is the mean of each signal's own logarithm, for pictures from 0 to 1;
            or give a function of the estimate and x. The others need no x. "objective" is the solver's
            own. "held_out" hides random rows from the net, and scores its prediction of them. "peak" is the peak in dB
            once ``A x = y`` is restored, for an A with orthonormal rows.
        lr: The initial learning rate.
        schedule: "layer_by_layer" takes the loss at a depth that grows evenly from one layer to all of them over the
            first half of the steps.
        held_out: The share of the rows that the loss of that name hides.
        fit_prior: Whether the loss also has the likelihood of x under the prior that the net learns. Without it a wrong
            prior hardly changes, because the layers' thresholds compensate for it.
        warm_up: Steps over which the rate first rises to ``lr``.

    >>> import lightning, torchsparse_bayes as tsb
    >>> data = tsb.lightning.SyntheticData(shape=(20, 40), snr_db=30, n_test=8)
    >>> module = tsb.lightning.UnrolledModule(tsb.Lasso(0.1).unroll(4), data.A)
    >>> lightning.Trainer(max_steps=3, barebones=True).fit(module, data)
    """

    def __init__(
        self,
        net: nn.Module,
        A: Any = None,
        *,
        loss: str | Callable[[Tensor, Tensor], Tensor] = "supervised",
        lr: float = 0.03,
        schedule: Literal["end_to_end", "layer_by_layer"] = "end_to_end",
        held_out: float = 0.1,
        fit_prior: bool = False,
        warm_up: int = 0,
    ) -> None:
        super().__init__()
        if not callable(loss):
            check_choice("loss", loss, _LOSSES)
        check_choice("schedule", schedule, _SCHEDULES)
        require(lr is not None and 0 < lr < math.inf, "lr", lr, "positive")
        require(held_out is not None and 0 < held_out < 1, "held_out", held_out, "a share between 0 and 1")
        self.loss, self.lr, self.schedule, self.held_out = loss, lr, schedule, held_out
        self.fit_prior, self.warm_up = fit_prior, check_count("warm_up", warm_up, 0)
        self._came_bound = isinstance(net, Bound)
        if isinstance(net, Bound):
            check_same_map(net, A)
        elif A is None:
            raise ValueError("A is missing: pass the matrix or operator that measured y, such as data.A.")
        self.layer = net if isinstance(net, Bound) else Bound(net, A)
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise ValueError(f"This {type(net).__name__} has nothing to train; pass solver.unroll(n_layers).")
        self._check_loss()
        self._best: dict[str, Any] = {}  # the lowest validation figure so far, and the weights that gave it
        self._resumed: tuple[int, float] | None = None  # the step, and the rate there over the first

    def _check_loss(self) -> None:
        inner = self.layer.solver
        if self.schedule == "layer_by_layer" and not hasattr(inner, "n_layers"):
            raise ValueError(f"schedule='layer_by_layer' needs layers, and a {type(inner).__name__} has none.")
        if self.loss == "held_out" and "matrices" in getattr(getattr(inner, "plan", None), "learn", ()):
            raise ValueError("loss='held_out' takes rows out of A, so it cannot train a net that learns matrices.")
        if self.fit_prior and not any(name.startswith("raw_prior_") for name, _ in inner.named_parameters()):
            raise ValueError("fit_prior needs a CCM or VAMP net that was unrolled with 'prior' in learn.")
        if self.fit_prior and (inner.solver.prior is None or not inner.solver.prior.defines("log_prob")):
            raise ValueError("fit_prior needs a solver that was given a prior with log_prob.")
        if self.loss == "objective" and isinstance(getattr(inner, "solver", None), CCM):
            raise ValueError(
                "CCM's objective depends on the noise level that its net learns, so the net could lower it without "
                "a better x; use loss='held_out'."
            )

    @property
    def net(self) -> nn.Module:
        """The net, which training changes in place."""
        return self.layer if self._came_bound else self.layer.solver

    def forward(self, y: Tensor) -> Tensor:
        return self.layer(y)

    def _layer_for(self, batch: Any) -> Bound:
        return self.layer if (A := _own_operator(batch)) is None else Bound(self.layer.solver, A)

    def _answer(self, batch: Any) -> Tensor:
        return (self if _own_operator(batch) is None else self._layer_for(batch))(_unpack(batch)[0])

    def trial(self, batch: Any, number: int, hide: bool) -> Trial:
        y, x = _unpack(batch)
        A = _own_operator(batch) or (self.layer.A if isinstance(self.layer.A, Operator) else around(self.layer.A))
        if self.loss == "peak":
            return peak_trial(y, A)
        if hide or x is None:
            seed = getattr(getattr(self._trainer, "datamodule", None), "seed", 0)
            return held_out_trial(y, A, self.held_out, stream(seed, "rows", number))
        return truth_trial(y, A, x)

    def _steps(self) -> int:
        steps = self.trainer.estimated_stepping_batches
        if self.schedule == "layer_by_layer" and not 0 <= steps < math.inf:
            raise ValueError("schedule='layer_by_layer' needs to know the run's length: give the Trainer max_steps.")
        return max(int(steps), 1) if 0 <= steps < 10**9 else 10**9

    def _depth(self) -> int:
        """The layer whose output the loss takes, or zero for the last."""
        if self.schedule == "end_to_end":
            return 0
        n_layers = self.layer.solver.n_layers
        return min(2 * self.global_step * n_layers // self._steps() + 1, n_layers)

    def training_step(self, batch: Any, index: int) -> Tensor:
        loss = self._loss(batch)
        if self.fit_prior:
            loss = loss + _LIKELIHOOD_WEIGHT * self._surprise(_unpack(batch)[1])
        self._last_loss = loss.detach()
        self.log("train_loss", loss, prog_bar=True)
        return loss

    def _surprise(self, x: Tensor | None) -> Tensor:
        if x is None:
            raise ValueError("fit_prior needs batches (y, x), but these hold y alone; turn it off.")
        net = self.layer.solver
        offsets = {name: net.knob_values(name, knob, x)[0] for name, knob in net.knobs.items() if knob.shared}
        return -Layer(values=offsets).prior(net.solver.prior, x).log_prob(x).mean()

    def _loss(self, batch: Any) -> Tensor:
        (y, x), depth = _unpack(batch), self._depth()
        if self.loss == "objective":
            solution: Any = self._layer_for(batch).solve(y, history=depth > 0)
            if solution.objective is None:
                raise ValueError("loss='objective' needs a solver that has one, and this has none; use 'held_out'.")
            return (solution.history[depth - 1] if depth else solution.objective).mean()
        if x is None and self.loss not in ("held_out", "peak"):
            raise ValueError(f"loss={self.loss!r} needs batches (y, x), but these hold y alone; use loss='held_out'.")
        number = self.global_step * (self._trainer.world_size if self._trainer else 1) + self.global_rank
        trial = self.trial(batch, number, hide=self.loss == "held_out")
        if self.loss == "all_layers" or depth:
            layers = self.layer.solver.solve(trial.y, trial.A, iterates=True).iterates[: depth or None]
            estimate = layers[-1]
        else:
            estimate = self.layer.solver(trial.y, trial.A) if self.loss == "held_out" else self._answer(batch)
        if callable(self.loss):
            return self.loss(estimate, x)
        if self.loss == "all_layers":
            return _log(abs2(layers - x).flatten(1).mean(1)).mean()
        if self.loss == "supervised":
            return _log(abs2(estimate - x).mean())
        if self.loss == "psnr":
            return (abs2(estimate - x).mean(-1) + _GOOD_ENOUGH).log().mean()
        sums = trial.sums(estimate)
        return figure("peak_db", sums) if self.loss == "peak" else _log(sums[0] / y[..., 0].numel())

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        # A gradient scaler overflows on purpose, and skips those steps itself.
        scaled = getattr(self.trainer.precision_plugin, "scaler", None) is not None
        gradients = [] if scaled else [p.grad for p in self.parameters() if p.grad is not None]
        values = [getattr(self, "_last_loss", torch.zeros((), device=self.device)), *gradients]
        finite = bool(torch.stack([value.isfinite().all() for value in values]).all())
        if self.trainer.strategy.reduce_boolean_decision(finite, all=True):
            return
        kept = getattr(self.trainer.checkpoint_callback, "best_model_path", "") or self.trainer.ckpt_path
        where = f", and the last good checkpoint is {kept}" if kept else ""
        raise FloatingPointError(
            f"The loss or its gradient is not finite at step {self.global_step + 1}, so training stopped before that "
            f"update. The net keeps its last good weights{where}. Lower lr, or look for extreme values in the data."
        )

    def validation_step(self, batch: Any, index: int) -> None:
        trial = self.trial(batch, index, hide=False)
        self._metric = trial.metric
        self._sums += trial.sums(self.layer.solver(trial.y, trial.A) if trial.x is None else self._answer(batch))

    def on_validation_epoch_start(self) -> None:
        self._sums, self._metric = torch.zeros(2, device=self.device), "nmse_db"

    def on_validation_epoch_end(self) -> None:
        value = figure(self._metric, self.trainer.strategy.reduce(self._sums, reduce_op="sum"))
        self.log(f"{'test' if self.trainer.testing else 'val'}_{self._metric}", value, prog_bar=True, sync_dist=True)
        during_fit = self.trainer.state.fn == "fit" and not self.trainer.sanity_checking
        if during_fit and float(value) < self._best.get("figure", math.inf):
            self._best = {"figure": float(value), "weights": self._weights()}

    def _weights(self) -> dict[str, Tensor]:
        return {name: value.detach().cpu().clone() for name, value in self.named_parameters()}

    def restore_best(self) -> None:
        """Go back to the weights that did best on the validation set, unless the present ones do better there."""
        last, best = self._weights(), self._best.get("weights", {})
        if all(torch.equal(last[name], value) for name, value in best.items()):
            return
        # The last steps may have come after the last validation, and a resumed run may have other data than the best.
        error = self._validate()
        self.load_state_dict(best, strict=False)
        if error < self._validate():
            self.load_state_dict(last, strict=False)

    def _validate(self) -> float:
        """The figure on this process's validation batches, or NaN if it has none."""
        loader: Any = None if self._trainer is None else self._trainer.val_dataloaders
        if loader is None:
            return math.nan
        loader = loader[0] if isinstance(loader, list | tuple) and len(loader) == 1 else loader
        was_training, count = self.training, sum(self.trainer.num_val_batches)
        self.eval().on_validation_epoch_start()
        with torch.no_grad():
            for index, batch in enumerate(loader):
                if index >= count:
                    break
                self.validation_step(self.transfer_batch_to_device(batch, self.device, 0), index)
        self.train(was_training)
        return float(figure(self._metric, self._sums))

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("bf16-true", "16-true"):
            raise ValueError(
                f"precision={self.trainer.precision!r} would round A and the thresholds to half precision, while the "
                "solvers work in float32 anyway; use 'bf16-mixed' or '32-true'."
            )
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, InverseData) and data.synthesis is not None and not _same_map(self.layer.A, data.A):
            raise ValueError("These data have a basis, so the net finds coefficients: pass data.A, which includes it.")

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **keywords: Any) -> Any:
        """As Lightning's, given ``net=`` and ``A=`` built as they were for training."""
        if cls.__init__ is UnrolledModule.__init__ and "net" not in keywords:
            raise TypeError(
                "A checkpoint holds weights but not the net's design: pass net=solver.unroll(...) and A= as for "
                "training. To use a run's result, call tsb.load on its layer.safetensors or net.safetensors."
            )
        return super().load_from_checkpoint(checkpoint_path, *args, **keywords)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["best"] = self._best

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._best = checkpoint.get("best", {})
        own_schedule = type(self).configure_optimizers is UnrolledModule.configure_optimizers
        if own_schedule and checkpoint.get("optimizer_states"):
            # The rate follows from the step and from this run's lr and length, which may differ from the saved run's.
            (group,), checkpoint["lr_schedulers"] = checkpoint["optimizer_states"][0]["param_groups"], []
            self._resumed = checkpoint["global_step"], group["lr"] / group["initial_lr"]
            if group["initial_lr"] != self.lr:
                group["lr"], group["initial_lr"] = self.lr * self._resumed[1], self.lr

    test_step = validation_step
    on_test_epoch_start = on_validation_epoch_start
    on_test_epoch_end = on_validation_epoch_end

    def predict_step(self, batch: Any, index: int) -> Tensor:
        return self._answer(batch)

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        self.clip_gradients(optimizer, 1.0 if gradient_clip_val is None else gradient_clip_val, gradient_clip_algorithm)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), lr=self.lr)
        steps = self._steps()

        def planned(step: int) -> float:
            return min((step + 1) / max(self.warm_up, 1), 1) * (1 + math.cos(math.pi * step / steps)) / 2

        def share(_: int) -> float:
            step = self.global_step
            first, then = self._resumed or (0, math.inf)
            if step < first or then > 0.999 * planned(first) - 1e-12:
                return planned(step)
            # A run that was made longer has a higher rate planned here, and rises to it gradually.
            return min(planned(step), then + 4 * planned(first) * (step - first) / max(steps - first, 1))

        decay = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}


def _unpack(batch: Any) -> tuple[Tensor, Any]:
    return (batch, None) if isinstance(batch, Tensor) else (batch[0], batch[1] if len(batch) > 1 else None)


def _own_operator(batch: Any) -> Operator | None:
    return batch[2] if not isinstance(batch, Tensor) and len(batch) > 2 and isinstance(batch[2], Operator) else None


def check_same_map(net: Bound, A: Any) -> None:
    """Refuse an A other than the one that ``net`` is bound to."""
    if A is not None and not _same_map(net.A, A):
        raise ValueError(f"This {type(net).__name__} is bound to another A than the one given; build it from data.A.")


def _same_map(first: Any, second: Any) -> bool:
    if first is second:
        return True
    own, other = (as_operator(value, "A") for value in (first, second))
    if own.shape != other.shape:
        return False
    probe = torch.randn(own.shape[-1], generator=stream(0, "rows"))
    with torch.no_grad():
        ours, theirs = (map(probe.to(dtype_and_device(map)[1])).cpu() for map in (own, other))
    return bool((ours - theirs).norm() <= 1e-3 * ours.norm())
