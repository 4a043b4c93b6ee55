"""Which series are solved together."""

from collections.abc import Iterator, Sequence

import torch

from .dictionary import Design, Dictionary

_SHARED = 2**16  # samples and frequencies in a batch of series that share their times
_STACKED = 2**22  # matrix entries in a batch of series that do not
_MOST = 128  # series in a batch
_ENOUGH = 16  # series with the same times, which are then faster by themselves


def batches(designs: Sequence[Design], pad: bool, device: torch.device) -> Iterator[tuple[list[int], Dictionary]]:
    """Share out the series, by their numbers. Only with ``pad`` do those of different sizes share a batch."""
    alike: dict[tuple[bytes, ...], list[int]] = {}
    for row, design in enumerate(designs):
        alike.setdefault(design.key, []).append(row)
    loose: list[int] = []
    for rows in alike.values():
        design = designs[rows[0]]
        if len(alike) > 1 and len(rows) < _ENOUGH and design.is_small:
            loose += rows
            continue
        dictionary, size = Dictionary([design], device), min(max(_SHARED // sum(design.shape), 1), _MOST)
        for first in range(0, len(rows), size):
            yield rows[first : first + size], dictionary

    loose.sort(key=lambda row: designs[row].shape)
    while loose:
        count, widest = 0, 0
        for row in loose[:_MOST]:
            samples, frequencies = designs[row].shape
            widest = max(widest, frequencies)
            fits = (count + 1) * 2 * samples * widest <= _STACKED
            if count and not (fits and (pad or designs[row].shape == designs[loose[0]].shape)):
                break
            count += 1
        rows, loose = loose[:count], loose[count:]
        yield rows, Dictionary([designs[row] for row in rows], device)
