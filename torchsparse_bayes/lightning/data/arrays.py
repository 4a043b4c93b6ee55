"""The user's own signals."""

from typing import Any

import torch

from ..._checks import check_finite, require
from ..._tensors import as_tensor, working_dtype
from .base import InverseData, Pair, Split, stream


class ArrayData(InverseData):
    """Signals ``x`` ``[count, N]``, split at random into training, validation and test sets.

    Args:
        y: Their measurements ``[count, M]``. None simulates them, with ``noise_std`` or ``snr_db``.
        held_out: The share of the signals in the validation set, and in the test set.
        n_batches: Batches in an epoch.

    >>> import torch, torchsparse_bayes as tsb
    >>> data = tsb.lightning.ArrayData(torch.ones(50, 8), torch.eye(4, 8), noise_std=0.1)
    >>> data.test_set[0].shape
    torch.Size([5, 4])
    """

    def __init__(
        self,
        x: Any,
        A: Any,
        *,
        y: Any = None,
        noise_std: float | None = None,
        snr_db: float | None = None,
        held_out: float = 0.1,
        batch_size: int = 64,
        n_batches: int = 100,
        seed: int = 0,
    ) -> None:
        super().__init__(A, noise_std, snr_db, batch_size, n_batches, seed)
        self._arrays = {"x": as_tensor(x, "x")} | ({} if y is None else {"y": as_tensor(y, "y")})
        count = len(self._arrays["x"])
        for (name, array), width in zip(self._arrays.items(), self.A.shape[::-1], strict=False):
            require(array.shape == (count, width), name, list(array.shape), f"of shape [{count}, {width}], to match A")
            check_finite(name, array)
            self._arrays[name] = array.detach().to(working_dtype(array.dtype, self.dtype))
        require(y is None or (noise_std is None and snr_db is None), "y", "an array", "None when noise is simulated")
        size = max(round(held_out * count), 1)
        require(held_out > 0 and 2 * size < count, "held_out", held_out, f"a share that leaves some of {count} signals")
        order = torch.randperm(count, generator=stream(seed, "matrix"))
        self._rows = {"test": order[:size], "validation": order[size : 2 * size], "train": order[2 * size :]}

    def _choose(self, split: Split, count: int | None, generator: torch.Generator) -> torch.Tensor:
        rows = self._rows[split]
        return rows if count is None else rows[torch.randint(len(rows), (count,), generator=generator)]

    def _signals(self, split: Split, count: int | None, generator: torch.Generator) -> torch.Tensor:
        return self._arrays["x"][self._choose(split, count, generator)]

    def _pairs(self, split: Split, count: int | None, generator: torch.Generator) -> Pair:
        if "y" not in self._arrays:
            return super()._pairs(split, count, generator)
        rows = self._choose(split, count, generator)
        return self._arrays["y"][rows], self._arrays["x"][rows]
