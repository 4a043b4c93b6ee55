"""The user's own signals: arrays, files of arrays, or a torch Dataset."""

import itertools
from collections.abc import Sized
from os import PathLike
from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from ...base.checks import check_choice, check_count, check_finite, require
from ...base.tensors import abs2, as_tensor, working_dtype
from ...operators import Operator, SubsampledDCT, Wavelet
from .base import Batch, InverseData, Split, stream
from .files import read_array

_ITEMS = {"x": ("x",), "x, label": ("x", "label"), "y, x": ("y", "x"), "y": ("y",)}
_MOST_HELD_OUT = 2048  # of a Dataset's items, which are then read into memory


class _Stored(InverseData):
    """Numbered examples, split at random into training, validation and test sets."""

    def _split(self, count: int, held_out: float, names: Any, most: int) -> None:
        if "y" in names and not (self.noise_std is None and self.snr_db is None):
            name = "snr_db" if self.noise_std is None else "noise_std"
            raise ValueError(f"{name} is for simulating y, which is given; drop it, or pass --data.{name} null.")
        require(0 < held_out < 0.5, "held_out", held_out, "a share between 0 and 0.5")
        size = min(max(round(held_out * count), 1), most)
        require(2 * size < count, "held_out", held_out, f"a share that leaves some of {count} signals")
        order = torch.randperm(count, generator=stream(self.seed, "matrix"))
        self._rows = {"test": order[:size], "validation": order[size : 2 * size], "train": order[2 * size :]}
        self.has_truth = "x" in names

    def _checked(self, name: str, array: Tensor) -> Tensor:
        """Flatten each example by rows, and hold it against A."""
        width = self.A.shape[-1 if name == "x" else -2]
        if array.ndim < 2 or array.shape[1:].numel() != width:
            hint = " Signals are rows: transpose it." if array.ndim == 2 and len(array) == width else ""
            raise ValueError(
                f"{name} must be of shape [count, {width}], to match A {list(self.A.shape)}, "
                f"got {list(array.shape)}.{hint}"
            )
        check_finite(name, array)
        if name == "x" and array.ndim > 2:
            self.shape_of_signal = tuple(size for size in array.shape[1:] if size > 1) or None
        return array.detach().flatten(1).to("cpu", working_dtype(array.dtype, self.dtype))

    def _examples(self, rows: Tensor, generator: torch.Generator) -> dict[str, Tensor]:
        raise NotImplementedError

    def draw_pairs(self, split: Split, count: int | None, generator: torch.Generator) -> Batch:
        rows = self._rows[split]
        rows = rows if count is None else rows[torch.randint(len(rows), (count,), generator=generator)]
        found = self._examples(rows, generator)
        if "y" not in found:
            return self.measured(found["x"], generator)
        return tuple(found[name] for name in ("y", "x") if name in found)


class ArrayData(_Stored):
    """Signals ``x`` ``[count, N]``, real or complex, split at random into training, validation and test sets.

    Each of x, A and y may name a ``.npy``, ``.npz``, ``.mat``, ``.csv``, ``.pt`` or safetensors file, and A may be
    sparse. Of several arrays in a file, it takes the one of its own name, or the one that ``"file:key"`` names.
    Images ``[count, H, W]`` are flattened by rows. A ``.mat`` file may hold its signals as columns.

    Args:
        x: None if there is no ground truth. Batches are then ``(y,)``, for the loss "held_out" or "objective".
        y: The measurements ``[count, M]``. None simulates them, with ``noise_std`` or ``snr_db``.
        basis: For signals that are sparse only after a transform: "dct", or a wavelet's name such as "db4". The nets
            then find coefficients: the attribute ``A`` includes the synthesis, and the sets hold x's coefficients.
        held_out: The share of the signals in the validation set, and in the test set.
        n_batches: Batches in an epoch.

    >>> import torch, torchsparse_bayes as tsb
    >>> data = tsb.lightning.ArrayData(torch.ones(50, 8), torch.eye(4, 8), noise_std=0.1)
    >>> data.test_set[0].shape
    torch.Size([5, 4])
    """

    def __init__(
        self,
        x: Any = None,
        A: Any = None,
        *,
        y: Any = None,
        basis: str | None = None,
        noise_std: float | None = None,
        snr_db: float | None = None,
        held_out: float = 0.1,
        batch_size: int = 64,
        n_batches: int = 100,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        if A is None or (x is None and y is None):
            raise ValueError("ArrayData needs A, and the signals x, their measurements y, or both.")
        super().__init__(A, noise_std, snr_db, batch_size, n_batches, seed, num_workers)
        given = {name: value for name, value in (("x", x), ("y", y)) if value is not None}
        self._arrays = {name: self._checked(name, array) for name, array in self._read(given).items()}
        counts = [len(array) for array in self._arrays.values()]
        require(counts[0] == counts[-1], "The number of rows of y", counts[-1], f"that of x, {counts[0]}")
        self._split(counts[0], held_out, given, counts[0])
        for name, value in given.items():
            self.note_source(name, value)
        if basis is not None:
            self.synthesis = synthesis = self._basis(basis)
            self.A, self.cpu_operator = self.A @ synthesis, self.cpu_operator @ synthesis
            self._arrays |= {"x": synthesis.adjoint(self._arrays["x"])} if self.has_truth else {}

    def _read(self, given: dict[str, Any]) -> dict[str, Tensor]:
        """Read x and y, and transpose those from MATLAB files if their signals can only be columns."""
        arrays = {name: read_array(value, name) for name, value in given.items()}
        widths = {"x": self.A.shape[-1], "y": self.A.shape[-2]}
        files = {name: str(value).lower() for name, value in given.items() if isinstance(value, str | PathLike)}
        matlab = [name for name, file in files.items() if file.endswith(".mat") or ".mat:" in file]
        # They are decided together, since one of the two may be square.
        as_columns = all(arrays[name].ndim == 2 and len(arrays[name]) == widths[name] for name in matlab)
        if as_columns and any(arrays[name].shape[1] != widths[name] for name in matlab):
            arrays |= {name: arrays[name].T.contiguous() for name in matlab}
        return arrays

    def _basis(self, name: str) -> Operator:
        shape = self.shape_of_signal or self.A.shape[-1]
        return SubsampledDCT(shape).H if name.lower() == "dct" else Wavelet(shape, name)

    def remarks(self) -> list[str]:
        if not self.has_truth or self.synthesis is not None:
            return []
        x = self._arrays["x"][:1024]
        given, cosines = (_top_share(values) for values in (x, self._basis("dct").adjoint(x)))
        if given > 0.9 and 1 - given < 10 * (1 - cosines):
            return []
        advice = f" In the DCT they hold {cosines:.1%}: try basis='dct' (--data.basis dct)." * (
            1 - cosines < (1 - given) / 2
        )
        return [f"x is not sparse as given: its largest fifth of entries hold {given:.1%} of its energy.{advice}"]

    def _examples(self, rows: Tensor, generator: torch.Generator) -> dict[str, Tensor]:
        return {name: array[rows] for name, array in self._arrays.items()}


def _top_share(x: Tensor) -> float:
    powers = abs2(x).double()
    return float(powers.topk(-(-x.shape[-1] // 5)).values.sum() / powers.sum()) if powers.any() else 1.0


class DatasetData(_Stored):
    """The items of any torch Dataset, split at random as :class:`ArrayData` splits its rows, and read when drawn.

    Transforms that use torch's random numbers are seeded. The validation and test sets hold at most 2048 items each.

    Args:
        items: What an item holds: a signal, a signal and a label to ignore, a pair, or measurements alone.
            Each array is flattened by rows.
        max_items: How many items of an ``IterableDataset`` are read, once, into memory.

    >>> import torch, torchsparse_bayes as tsb
    >>> pictures = torch.utils.data.TensorDataset(torch.rand(50, 4, 4), torch.zeros(50))
    >>> tsb.lightning.DatasetData(pictures, torch.eye(8, 16), items="x, label").test_set[1].shape
    torch.Size([5, 16])
    """

    def __init__(
        self,
        dataset: torch.utils.data.Dataset,
        A: Any,
        *,
        items: Literal["x", "x, label", "y, x", "y"] = "x",
        noise_std: float | None = None,
        snr_db: float | None = None,
        held_out: float = 0.1,
        max_items: int = 100_000,
        batch_size: int = 64,
        n_batches: int = 100,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(A, noise_std, snr_db, batch_size, n_batches, seed, num_workers)
        check_choice("items", items, tuple(_ITEMS))
        self.items = items
        self._dataset: Any = dataset
        if isinstance(dataset, IterableDataset):
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(seed)
                self._dataset = list(itertools.islice(dataset, check_count("max_items", max_items)))
        if not isinstance(self._dataset, Sized):
            raise TypeError(f"dataset must have a length or be an IterableDataset, got {type(dataset).__name__}.")
        self._split(len(self._dataset), held_out, _ITEMS[items], _MOST_HELD_OUT)
        self.draw_pairs("train", 1, stream(seed, "statistics"))  # refuse wrong items now, not in a worker

    def _examples(self, rows: Tensor, generator: torch.Generator) -> dict[str, Tensor]:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(torch.randint(2**62, (), generator=generator)))
            found = [self._item(row) for row in rows.tolist()]
        return {name: torch.cat([item[name] for item in found]) for name in found[0]}

    def _item(self, row: int) -> dict[str, Tensor]:
        item, names = self._dataset[row], _ITEMS[self.items]
        parts = item if isinstance(item, (tuple, list)) else (item,)
        if len(parts) != len(names):
            raise ValueError(
                f"items={self.items!r} expects {len(names)} values in an item, but item {row} has {len(parts)}; "
                f"set items to one of {', '.join(map(repr, _ITEMS))}."
            )
        try:
            pairs = zip(names, parts, strict=True)
            return {name: self._checked(name, as_tensor(part, name)[None]) for name, part in pairs if name != "label"}
        except ValueError as error:
            raise ValueError(f"In item {row} of the dataset: {error}") from None
