"""Which series are solved together."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .dictionary import is_small

_SHARED = 2**16  # samples and frequencies in a batch of series that share their times
_STACKED = 2**22  # matrix entries in a batch of series that do not
_MOST = 128  # series in a batch
_ENOUGH = 16  # series with the same times, which are then faster by themselves


class Batch(NamedTuple):
    """Rows, with their times and grids: one for each row, or one for all."""

    rows: Tensor
    times: list[Tensor]
    grids: list[Tensor]


def batches(times: Tensor, grid_of: Callable[[int, Tensor], Tensor], parts: int, pad: bool) -> Iterator[Batch]:
    """Share out the rows of ``times`` ``[B, N]``, in which missing samples are infinite and come last.

    ``grid_of`` takes a row's number and its times. Only with ``pad`` do series of different sizes share a batch.
    """
    patterns, which = times.unique(dim=0, return_inverse=True) if len(times) else (times, times)
    loose: list[tuple[int, Tensor, Tensor]] = []
    for number, pattern in enumerate(patterns):
        rows, known = (which == number).nonzero().squeeze(-1), pattern[pattern.isfinite()]
        grid = grid_of(int(rows[0]), known)
        if len(patterns) > 1 and len(rows) < _ENOUGH and is_small(parts * len(known), len(grid)):
            loose += [(row, known, grid) for row in rows.tolist()]
            continue
        for chunk in rows.split(min(max(_SHARED // (parts * len(known) + len(grid)), 1), _MOST)):
            yield Batch(chunk, [known], [grid])

    loose.sort(key=lambda series: (len(series[1]), len(series[2])))
    while loose:
        count, first, widest = 0, (len(loose[0][1]), len(loose[0][2])), 0
        for _, known, grid in loose[:_MOST]:
            widest = max(widest, len(grid))
            fits = (count + 1) * 2 * parts * len(known) * widest <= _STACKED
            if count and not (fits and (pad or (len(known), len(grid)) == first)):
                break
            count += 1
        (numbers, knowns, grids), loose = zip(*loose[:count], strict=True), loose[count:]
        yield Batch(torch.tensor(numbers, device=times.device), list(knowns), list(grids))
