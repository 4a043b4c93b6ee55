"""The LightningModule of every unrolled solver."""

from collections.abc import Callable
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from .._checks import check_choice, require
from .._tensors import abs2
from ..core.bound import Bound


def _log_error(estimate: Tensor, x: Tensor) -> Tensor:
    error = abs2(estimate - x).mean()
    return error.clamp(min=torch.finfo(error.dtype).tiny).log()


class UnrolledModule(LightningModule):
    """Train ``net`` on batches ``(y [B, M], x [B, N])``, by Adam with a cosine decay and gradients clipped at norm 1.

    Args:
        net: What ``solver.unroll`` returned.
        A: A matrix or an operator. An ``nn.Parameter`` is trained too.
        loss: "supervised", the logarithm of the last layer's mean squared error; or a function of the estimate and x.
        lr: The first learning rate.

    >>> import lightning, torchsparse_bayes as tsb
    >>> data = tsb.lightning.SyntheticData(shape=(20, 40), snr_db=30, n_test=8)
    >>> module = tsb.lightning.UnrolledModule(tsb.Lasso(0.1).unroll(4), data.A)
    >>> lightning.Trainer(max_steps=3, barebones=True).fit(module, data)
    """

    def __init__(
        self, net: nn.Module, A: Any, *, loss: str | Callable[[Tensor, Tensor], Tensor] = "supervised", lr: float = 0.03
    ) -> None:
        super().__init__()
        if not callable(loss):
            check_choice("loss", loss, ("supervised",))
        require(lr > 0, "lr", lr, "positive")
        self.layer, self.loss, self.lr = Bound(net, A), loss, lr
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise ValueError(f"This {type(net).__name__} has nothing to train; pass solver.unroll(n_layers).")

    @property
    def net(self) -> nn.Module:
        """The net, which training changes in place."""
        return self.layer.solver

    def forward(self, y: Tensor) -> Tensor:
        return self.layer(y)

    def training_step(self, batch: tuple[Tensor, Tensor], index: int) -> Tensor:
        y, x = batch
        loss = (self.loss if callable(self.loss) else _log_error)(self(y), x)
        self.log("train_loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: tuple[Tensor, Tensor], index: int) -> None:
        y, x = batch
        self._sums += torch.stack([abs2(self(y) - x).sum(), abs2(x).sum()])

    def on_validation_epoch_start(self) -> None:
        self._sums = torch.zeros(2, device=self.device)

    def on_validation_epoch_end(self) -> None:
        # NMSE is a ratio of sums, not a mean of ratios.
        error, power = self.trainer.strategy.reduce(self._sums, reduce_op="sum")
        name = "test_nmse_db" if self.trainer.testing else "val_nmse_db"
        self.log(name, 10 * (error / power).log10(), prog_bar=True, sync_dist=True)

    test_step = validation_step
    on_test_epoch_start = on_validation_epoch_start
    on_test_epoch_end = on_validation_epoch_end

    def predict_step(self, batch: Any, index: int) -> Tensor:
        return self(batch if isinstance(batch, Tensor) else batch[0])

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        self.clip_gradients(optimizer, 1.0 if gradient_clip_val is None else gradient_clip_val, gradient_clip_algorithm)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), lr=self.lr)
        steps = int(min(self.trainer.estimated_stepping_batches, 10**9))
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}
