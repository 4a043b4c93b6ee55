"""Collecting what ``Trainer.predict`` computes on several processes."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.callbacks import BasePredictionWriter
from torch import Tensor


class PredictionWriter(BasePredictionWriter):
    """A callback that writes all the answers of ``Trainer.predict`` to one ``.npy`` file, in the dataset's order.

    Under DDP each process sees only its share of the signals. Each writes its batches beside ``path`` as they come,
    and the first merges them, so several nodes need a folder that they share. Memory holds one batch at a time, if
    ``predict`` is given ``return_predictions=False``. It takes one DataLoader, of a Dataset with a length.

    >>> import lightning, numpy, tempfile, torch, torchsparse_bayes as tsb
    >>> module = tsb.lightning.UnrolledModule(tsb.Lasso(0.1).unroll(2), torch.eye(3, 5))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     writer = tsb.lightning.PredictionWriter(f"{folder}/x.npy")
    ...     trainer = lightning.Trainer(callbacks=writer, barebones=True)
    ...     trainer.predict(module, torch.utils.data.DataLoader(torch.ones(7, 3), 2), return_predictions=False)
    ...     numpy.load(f"{folder}/x.npy").shape
    (7, 5)
    """

    def __init__(self, path: str | os.PathLike) -> None:
        super().__init__("batch")
        self.path = Path(path)
        self._parts = self.path.with_name(f"{self.path.name}.parts")

    def on_predict_start(self, trainer: Any, module: Any) -> None:
        if trainer.is_global_zero:
            shutil.rmtree(self._parts, ignore_errors=True)  # what a killed run left
            self._parts.mkdir(parents=True)
        trainer.strategy.barrier()

    def write_on_batch_end(
        self,
        trainer: Any,
        module: Any,
        prediction: Tensor,
        rows: Sequence[int] | None,
        batch: Any,
        index: int,
        loader: int,
    ) -> None:
        if loader > 0 or not rows or len(rows) != len(prediction):
            raise ValueError("PredictionWriter needs one DataLoader, with a batch_size, of a Dataset with a length.")
        self._parts.mkdir(parents=True, exist_ok=True)
        np.savez(self._parts / f"{trainer.global_rank}-{index}.npz", rows=rows, x=prediction.numpy(force=True))

    def on_predict_end(self, trainer: Any, module: Any) -> None:
        total = int(trainer.strategy.reduce(Tensor(trainer.num_predict_batches[:1]).to(module.device), reduce_op="sum"))
        trainer.strategy.barrier()
        if trainer.is_global_zero:
            self._merge(sorted(self._parts.glob("*.npz")), total)
        trainer.strategy.barrier()

    def _merge(self, parts: list[Path], total: int) -> None:
        if not parts or len(parts) != total:
            raise RuntimeError(
                f"{self._parts} holds {len(parts)} of {total} batches; use a folder that all nodes share."
            )
        rows = np.unique(np.concatenate([_read(part, "rows") for part in parts]))
        first, scratch = _read(parts[0], "x"), self._parts / "whole.npy"
        whole = np.lib.format.open_memmap(scratch, "w+", first.dtype, (len(rows), *first.shape[1:]))
        for part in parts:
            whole[rows.searchsorted(_read(part, "rows"))] = _read(part, "x")
        whole.flush()
        del whole
        os.replace(scratch, self.path)
        shutil.rmtree(self._parts)


def _read(path: Path, key: str) -> np.ndarray:
    with np.load(path) as part:
        return part[key]
